//! Reads and validates a whole tape file. A frame can be 255 times its stored size, and its contents
//! dozens of times that once decoded, so each step first asks for the most that it can take.

use super::codec::{decode_block, decode_list, decode_numbers};
use super::header::{Header, MAX_HEADER, NUMBERS_PER_FRAME, PREAMBLE, ProgramHeader, check_preamble};
use super::{Extent, Frames, MAX_FRAME, Source, SpillFile};
use crate::code::{Draft, Instruction, MAX_SLOTS, Program, Scratch, Stored, Structure};
use crate::error::{Error, Result, require};
use crate::{Port, Signature, Tape};
use std::sync::Arc;

/// The most memory for a port, a program, a structure or a block, apart from its contents.
const RECORD_BYTES: usize = 512;
/// What sealing a block may take for each slot of its program, beside twice the block itself.
const SLOT_BYTES: usize = 20;

/// The most memory for the instructions or the list in a frame. Limits on their numbers cap it.
fn decoded_bytes(frame: &[u8]) -> usize {
    frame.len().saturating_mul(40).min(3 * frame.len() + (1 << 30))
}

/// Keeps blocks in memory up to `resident_bytes`. The rest are read from the file when needed.
pub fn read_tape(source: Source<'_>, resident_bytes: u64) -> Result<Tape> {
    check_preamble(&source.read(0, source.len().min(PREAMBLE as u64) as usize)?)?;
    let mut loader = Loader {
        frames: Frames::new(source, PREAMBLE as u64),
        resident_bytes,
        scratch: Scratch::default(),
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
    Tape::new(program, inputs, parameters, outputs)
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
            let bodies = structure.bodies.iter().map(|&body| earlier.get(body).cloned()).collect::<Option<_>>();
            let bodies = bodies.ok_or_else(|| Error::corrupt("a body does not come before its use"))?;
            Structure::new(structure.kind, bodies, Arc::new(data), structure.site)
        });
        let structures: Vec<_> = structures.collect::<Result<_>>()?;
        let outputs = decode_list(&self.code()?)?;
        let blocks =
            (0..header.blocks).map(|_| self.block(header.outline.slots, &structures)).collect::<Result<_>>()?;
        Program::new(header.outline, blocks, outputs, structures, header.sites)
    }

    /// The next frame, with room to decode it.
    fn code(&mut self) -> Result<Vec<u8>> {
        let frame = self.frames.read(MAX_FRAME)?;
        self.frames.room.take(RECORD_BYTES + decoded_bytes(&frame))?;
        Ok(frame)
    }

    fn block(&mut self, slots: u32, structures: &[Structure]) -> Result<Stored> {
        let offset = self.frames.offset;
        let bytes = self.code()?;
        let draft = decode_block(&bytes)?;
        require!(nodes_fit(&draft, structures), "an instruction does not fit its structure");
        self.frames.room.take(SLOT_BYTES * slots.min(MAX_SLOTS) as usize + 2 * decoded_bytes(&bytes))?;
        let block = draft.seal(slots, &mut self.scratch)?;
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

/// Sealing visits every slot that a node names, so a false claim is refused before that.
fn nodes_fit(draft: &Draft, structures: &[Structure]) -> bool {
    draft.instructions.iter().all(|instruction| {
        let Instruction::Node(node) = instruction else { return true };
        let arguments: u64 = node.arguments.iter().map(|span| u64::from(span.len)).sum();
        let claim = |structure: &Structure| (structure.arguments as u64, structure.results as u64);
        structures.get(node.structure as usize).map(claim) == Some((arguments, node.results.into()))
    })
}
