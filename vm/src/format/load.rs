//! Reads and validates a whole tape file. A frame can be 255 times its stored size, and its contents
//! dozens of times that once decoded, so each step first asks for the most that it can take.

use super::bytes::decode_numbers;
use super::codec::{decode_block, decode_kernels, decode_list};
use super::header::{Contents, Header, MAX_HEADER, NUMBERS_PER_FRAME, PREAMBLE, ProgramHeader, check_preamble};
use super::stream::Archived;
use super::version1::{Allowance, Converter, Decoded};
use super::{Extent, Frames, MAX_FRAME, Source, SpillFile};
use crate::signature::{Port, Signature};
use advm_ir::block::{Kernels, MAX_SLOTS, Sealer, Table};
use advm_ir::program::{Outline, Program, Stored, Structure};
use advm_ir::{Error, Result, require};
use std::sync::Arc;

/// The most memory for a port, a program, a structure or a block, apart from its contents.
const RECORD_BYTES: usize = 512;

/// The most memory for the instructions or the list in a frame. Instructions are limited in number, but spans are not.
fn decoded_bytes(frame: &[u8]) -> usize {
    frame.len().saturating_mul(40).min(frame.len().saturating_mul(12).saturating_add(1 << 30))
}

/// Keeps blocks in memory up to `resident_bytes`. The rest are read from the file when needed.
pub fn read_tape(source: Source<'_>, resident_bytes: u64) -> Result<Contents> {
    let version = check_preamble(&source.read(0, source.len().min(PREAMBLE as u64) as usize)?)?;
    let mut loader = Loader {
        frames: Frames::new(source, PREAMBLE as u64),
        resident_bytes,
        version,
        sealer: Sealer::default(),
        converter: Converter::default(),
        spill: SpillFile::default(),
    };
    let header = Header::decode(&loader.frames.read(MAX_HEADER)?, &mut loader.frames.room)?;

    let [inputs, parameters, outputs] =
        [loader.signature(header.inputs)?, loader.signature(header.parameters)?, loader.signature(header.outputs)?];
    let structures = || header.programs.iter().flat_map(|program| &program.structures);
    loader.frames.room.take(2 * size_of::<Vec<f64>>() * structures().count())?;
    let data: Vec<_> = structures().map(|structure| loader.numbers(structure.data)).collect::<Result<_>>()?;
    let (mut data, mut programs) = (data.into_iter(), Vec::new());
    for program in header.programs {
        let program = loader.program(program, &programs, &mut data)?;
        programs.push(Arc::new(program));
    }
    require!(loader.frames.offset == source.len(), "there are bytes after the end of the tape");
    let program = programs.pop().ok_or_else(|| Error::corrupt("there is no program"))?;
    Ok(Contents { program, inputs, parameters, outputs })
}

struct Loader<'a> {
    frames: Frames<'a>,
    resident_bytes: u64,
    version: u32,
    sealer: Sealer,
    converter: Converter,
    spill: SpillFile,
}

impl Loader<'_> {
    fn numbers(&mut self, count: usize) -> Result<Vec<f64>> {
        let mut numbers = Vec::new();
        while numbers.len() < count {
            let frame = self.frames.read(NUMBERS_PER_FRAME * size_of::<f64>())?;
            let part = decode_numbers(&frame)?;
            require!(part.len() == NUMBERS_PER_FRAME.min(count - numbers.len()), "an array has the wrong length");
            // Grows with what the file delivers, not with what it claims.
            if numbers.len() == numbers.capacity() {
                let more = (3 * numbers.len()).max(part.len()).min(count - numbers.len());
                self.frames.room.take(more * size_of::<f64>())?;
                numbers.reserve_exact(more);
            }
            numbers.extend(part);
        }
        Ok(numbers)
    }

    fn signature(&mut self, ports: Vec<Port>) -> Result<Signature> {
        let len = ports.iter().fold(0, |len, port| port.len().saturating_add(len));
        require!(len <= MAX_SLOTS as usize, "the ports claim {len} values");
        let values = self.numbers(len)?;
        self.frames.room.take(ports.iter().map(|port| RECORD_BYTES / 2 + port.name().len()).sum())?;
        Signature::from_parts(ports, values).map_err(Error::corrupt)
    }

    fn program(
        &mut self,
        header: ProgramHeader,
        earlier: &[Arc<Program>],
        data: &mut impl Iterator<Item = Vec<f64>>,
    ) -> Result<Program> {
        let bodies = header.structures.iter().map(|structure| 2 * size_of_val(&structure.bodies[..]));
        self.frames.room.take(RECORD_BYTES * (1 + header.structures.len()) + bodies.sum::<usize>())?;
        let structures = header.structures.into_iter().zip(data).map(|(structure, data)| {
            let bodies = structure.bodies.iter().map(|&body| earlier.get(body).cloned()).collect::<Option<Vec<_>>>();
            let bodies = bodies.ok_or_else(|| Error::corrupt("a body does not come before its use"))?;
            Structure::new(structure.kind.with_bodies(&bodies), bodies, Arc::new(data), structure.site)
        });
        let structures: Vec<_> = structures.collect::<Result<_>>()?;
        let outputs = decode_list(&self.code()?, self.version)?;
        let mut kernels =
            if self.version == 1 { Kernels::default() } else { decode_kernels(&self.code()?, &mut self.frames.room)? };
        let mut blocks = Vec::new();
        (0..header.blocks).try_for_each(|_| self.blocks(&header.outline, &mut kernels, &structures, &mut blocks))?;
        Program::new(header.outline, kernels, blocks, outputs, structures, header.sites)
    }

    /// The next frame, with room to decode it.
    fn code(&mut self) -> Result<Vec<u8>> {
        let frame = self.frames.read(MAX_FRAME)?;
        self.frames.room.take(RECORD_BYTES + decoded_bytes(&frame))?;
        Ok(frame)
    }

    /// Reads a frame, which in version 1 may give several blocks.
    fn blocks(
        &mut self,
        outline: &Outline,
        kernels: &mut Kernels,
        structures: &[Structure],
        blocks: &mut Vec<Stored>,
    ) -> Result<()> {
        let (offset, mut extent) = (self.frames.offset, None);
        let bytes = self.code()?;
        self.frames.room.take(2 * decoded_bytes(&bytes))?;
        let (mut old, mut next) = ((self.version == 1).then(|| Decoded::new(&bytes, structures)).transpose()?, Some(0));
        while let Some(first) = next {
            let (known, allowance) = (kernels.bytes(), Allowance::new(kernels, first));
            self.sealer.start(kernels, outline.slots, outline.schedule.allows_lanes());
            next = match &mut old {
                Some(old) => self.converter.convert(old, allowance, Table::Growing(kernels), &mut self.sealer)?,
                None => decode_block(&bytes, kernels, structures, &mut self.sealer).map(|()| None)?,
            };
            let block = self.sealer.finish();
            let summary = block.summary();
            // A conversion can list slots for which the frame had only a stride.
            self.frames.room.take(RECORD_BYTES + summary.bytes as usize + 4 * (kernels.bytes() - known))?;
            self.resident_bytes = self.resident_bytes.saturating_sub(summary.bytes);
            if self.resident_bytes > 0 {
                blocks.push(Stored::Resident(block));
                continue;
            }
            let own = match (extent.take(), self.frames.source) {
                (Some(extent), _) => extent,
                (None, Source::File(file, _)) => Extent { file: file.clone(), bytes: offset..self.frames.offset },
                (None, Source::Memory(_)) => self.spill.append(&bytes)?,
            };
            let archived =
                Archived { extent: extent.insert(own).clone(), conversion: old.is_some().then_some(allowance) };
            blocks.push(Stored::OnDisk(Box::new(archived), summary.clone()));
        }
        Ok(())
    }
}
