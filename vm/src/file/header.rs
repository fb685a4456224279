//! A whole tape file: the preamble, the header, and the frames that the header announces.

use super::codec::{decode_block, decode_list, decode_numbers, encode_block, encode_list, encode_numbers};
use super::{Extent, Frames, Source, SpillFile, write_frame};
use crate::code::{Kind, MAX_SLOTS, Outline, Program, Scratch, Stored, Structure};
use crate::error::{Error, FileError, Result, require};
use crate::{Port, Signature, Site, Tape};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::io::Write;
use std::sync::Arc;

/// The high byte and the line ends show damage from a transfer as text.
pub const MAGIC: [u8; 8] = *b"\x89ADVM\r\n\x1a";
const VERSION: u32 = 1;
/// The magic number, the version, and the version with its bits flipped.
pub const PREAMBLE: usize = 16;
const NUMBERS_PER_FRAME: usize = 1 << 17;
/// A header is text-like, and takes several times its size once parsed.
const MAX_HEADER: usize = 1 << 26;

#[derive(Serialize, Deserialize)]
struct Header {
    inputs: Vec<Port>,
    parameters: Vec<Port>,
    outputs: Vec<Port>,
    /// Each after its bodies. The last is the tape's own.
    programs: Vec<ProgramHeader>,
}

#[derive(Serialize, Deserialize)]
struct ProgramHeader {
    outline: Outline,
    blocks: u64,
    sites: Vec<Site>,
    structures: Vec<StructureHeader>,
}

#[derive(Serialize, Deserialize)]
struct StructureHeader {
    kind: Kind,
    bodies: Vec<usize>,
    data: usize,
    site: u32,
}

pub fn write_preamble(out: &mut dyn Write) -> std::io::Result<()> {
    out.write_all(&[&MAGIC[..], &VERSION.to_le_bytes(), &(!VERSION).to_le_bytes()].concat())
}

pub fn write_tape(tape: &Tape, out: &mut dyn Write, failed: impl Fn(std::io::Error) -> Error) -> Result<()> {
    let family = tape.program().family();
    let numbers: HashMap<_, _> =
        family.iter().enumerate().map(|(number, &program)| (std::ptr::from_ref(program), number)).collect();
    let describe = |structure: &Structure| StructureHeader {
        kind: structure.kind.clone(),
        bodies: structure.bodies.iter().map(|body| numbers[&Arc::as_ptr(body)]).collect(),
        data: structure.data.len(),
        site: structure.site,
    };
    let programs = family.iter().map(|program| ProgramHeader {
        outline: program.outline.clone(),
        blocks: program.blocks.len() as u64,
        sites: program.sites.clone(),
        structures: program.structures.iter().map(describe).collect(),
    });
    let signatures = [tape.inputs(), tape.parameters(), tape.outputs()];
    let [inputs, parameters, outputs] = signatures.map(|signature| signature.ports().to_vec());
    let header = Header { inputs, parameters, outputs, programs: programs.collect() };
    let header = rmp_serde::to_vec_named(&header).expect("the header is plain data");
    if header.len() > MAX_HEADER {
        return Err(Error::Invalid(format!(
            "the tape's names, sites and structures take more than {MAX_HEADER} bytes"
        )));
    }

    write_preamble(out).map_err(&failed)?;
    let mut frame = |plain: &[u8]| write_frame(out, plain).map(drop).map_err(&failed);
    frame(&header)?;
    let data = family.iter().flat_map(|program| &program.structures).map(|structure| &structure.data[..]);
    for numbers in signatures.map(Signature::values).into_iter().chain(data) {
        numbers.chunks(NUMBERS_PER_FRAME).try_for_each(|numbers| frame(&encode_numbers(numbers)))?;
    }
    for program in family {
        frame(&encode_list(&program.outputs))?;
        for stored in &program.blocks {
            frame(&match stored {
                Stored::Resident(block) => encode_block(block),
                Stored::OnDisk(extent, _) => extent.bytes()?,
            })?;
        }
    }
    Ok(())
}

/// Keeps blocks in memory up to `resident_bytes`. The rest are read from the file when needed.
pub fn read_tape(source: Source<'_>, resident_bytes: u64) -> Result<Tape> {
    check_preamble(&source.read(0, source.len().min(PREAMBLE as u64) as usize)?)?;
    let mut loader = Loader {
        frames: Frames { source, offset: PREAMBLE as u64 },
        resident_bytes,
        scratch: Scratch::default(),
        spill: SpillFile::default(),
    };
    let header = loader.frames.read()?;
    require!(header.len() <= MAX_HEADER, "the header is larger than {MAX_HEADER} bytes");
    let mut parser = rmp_serde::Deserializer::from_read_ref(&header);
    parser.set_max_depth(16);
    let header = Header::deserialize(&mut parser).map_err(|error| {
        Error::corrupt(format!(
            "the header cannot be read: {:.200}",
            crate::site::Printable(&error.to_string()).to_string()
        ))
    })?;

    let [inputs, parameters, outputs] =
        [loader.signature(&header.inputs)?, loader.signature(&header.parameters)?, loader.signature(&header.outputs)?];
    let structures = header.programs.iter().flat_map(|program| &program.structures);
    let data: Vec<_> = structures.map(|structure| loader.numbers(structure.data)).collect::<Result<_>>()?;
    let (mut data, mut programs) = (data.into_iter(), Vec::new());
    for program in header.programs {
        let program = loader.program(program, &programs, &mut data)?;
        programs.push(Arc::new(program));
    }
    require!(loader.frames.offset == source.len(), "there are bytes after the end of the tape");
    let program = programs.pop().ok_or_else(|| Error::corrupt("there is no program"))?;
    Tape::new(program, inputs, parameters, outputs)
}

fn check_preamble(bytes: &[u8]) -> Result<()> {
    if bytes.is_empty() || !MAGIC.starts_with(&bytes[..bytes.len().min(MAGIC.len())]) {
        return Err(FileError::Foreign.into());
    }
    let &[_, _, version, flipped] = bytes.as_chunks().0 else { return Err(FileError::Truncated.into()) };
    match u32::from_le_bytes(version) {
        version if version > VERSION => Err(FileError::Newer { version }.into()),
        VERSION if u32::from_le_bytes(flipped) == !VERSION => Ok(()),
        _ => Err(Error::corrupt("the format version is damaged")),
    }
}

struct Loader<'a> {
    frames: Frames<'a>,
    resident_bytes: u64,
    scratch: Scratch,
    spill: SpillFile,
}

impl Loader<'_> {
    fn numbers(&mut self, count: usize) -> Result<Vec<f64>> {
        let mut numbers = Vec::new();
        while numbers.len() < count {
            let frame = self.frames.read()?;
            let part = decode_numbers(&frame)?;
            require!(part.len() == NUMBERS_PER_FRAME.min(count - numbers.len()), "an array has the wrong length");
            // Grows with what the file delivers, not with what it claims.
            if numbers.len() == numbers.capacity() {
                let more = (3 * numbers.len()).max(part.len()).min(count - numbers.len());
                numbers.try_reserve_exact(more).map_err(|error| Error::io("load the tape", error.into()))?;
            }
            numbers.extend(part);
        }
        Ok(numbers)
    }

    fn signature(&mut self, ports: &[Port]) -> Result<Signature> {
        let len = ports.iter().fold(0, |len, port| port.len().saturating_add(len));
        require!(len <= MAX_SLOTS as usize, "the ports claim {len} values");
        Signature::from_parts(ports, &self.numbers(len)?)
    }

    fn program(
        &mut self,
        header: ProgramHeader,
        earlier: &[Arc<Program>],
        data: &mut impl Iterator<Item = Vec<f64>>,
    ) -> Result<Program> {
        let structures = header.structures.into_iter().zip(data).map(|(structure, data)| {
            let bodies = structure.bodies.iter().map(|&body| earlier.get(body).cloned()).collect::<Option<_>>();
            let bodies = bodies.ok_or_else(|| Error::corrupt("a body does not come before its use"))?;
            Structure::new(structure.kind, bodies, Arc::new(data), structure.site)
        });
        let structures = structures.collect::<Result<_>>()?;
        let outputs = decode_list(&self.frames.read()?)?;
        let blocks = (0..header.blocks).map(|_| self.block(header.outline.slots)).collect::<Result<_>>()?;
        Program::new(header.outline, blocks, outputs, structures, header.sites)
    }

    fn block(&mut self, slots: u32) -> Result<Stored> {
        let offset = self.frames.offset;
        let bytes = self.frames.read()?;
        let block = decode_block(&bytes)?.seal(slots, &mut self.scratch)?;
        self.resident_bytes = self.resident_bytes.saturating_sub(block.summary.bytes);
        Ok(match self.frames.source {
            _ if self.resident_bytes > 0 => Stored::Resident(block),
            Source::File(file, _) => {
                Stored::OnDisk(Extent { file: file.clone(), bytes: offset..self.frames.offset }, block.summary)
            }
            Source::Memory(_) => Stored::OnDisk(self.spill.append(&bytes)?, block.summary),
        })
    }
}
