//! Writes a whole tape file.

use super::bytes::encode_numbers;
use super::codec::{encode_block, encode_kernels, encode_list};
use super::header::{
    Contents, Header, NUMBERS_PER_FRAME, ProgramHeader, StoredKind, StructureHeader, VERSION, write_preamble,
};
use super::write_frame;
use crate::signature::Signature;
use advm_ir::block::Sealer;
use advm_ir::program::Structure;
use advm_ir::{Error, Result};
use std::collections::HashMap;
use std::io::Write;
use std::sync::Arc;

pub fn write_tape(tape: &Contents, out: &mut dyn Write, failed: impl Fn(std::io::Error) -> Error) -> Result<()> {
    let family = tape.program.family();
    let numbers: HashMap<_, _> =
        family.iter().enumerate().map(|(number, &program)| (std::ptr::from_ref(program), number)).collect();
    let describe = |structure: &Structure| StructureHeader {
        kind: StoredKind::Current(structure.kind.clone()),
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
    let signatures = [&tape.inputs, &tape.parameters, &tape.outputs];
    let [inputs, parameters, outputs] = signatures.map(|signature| signature.ports().to_vec());
    let header = Header { inputs, parameters, outputs, programs: programs.collect() }.encode()?;

    write_preamble(out, VERSION).map_err(&failed)?;
    let mut frame = |plain: &[u8]| write_frame(out, plain).map(drop).map_err(&failed);
    frame(&header)?;
    let data = family.iter().flat_map(|program| &program.structures).map(|structure| &structure.data[..]);
    for numbers in signatures.map(Signature::values).into_iter().chain(data) {
        numbers.chunks(NUMBERS_PER_FRAME).try_for_each(|numbers| frame(&encode_numbers(numbers)))?;
    }
    let mut sealer = Sealer::default();
    for program in family {
        frame(&encode_list(&program.outputs))?;
        frame(&encode_kernels(&program.kernels))?;
        for number in 0..program.blocks.len() {
            frame(&encode_block(&*program.block(number, &mut sealer)?, &program.kernels))?;
        }
    }
    Ok(())
}
