//! Kernels, blocks and lists of outputs as the frames of version 2.

use super::bytes::{Reader, Writer, malformed};
use super::header::VERSION;
use advm_ir::block::{
    Block, Instruction, Kernels, MAX_BLOCK, MAX_KERNEL_STEPS, MapView, Pools, Sealer, Sites, Slots, Span,
};
use advm_ir::elemental::MAX_ARITY;
use advm_ir::kernel::{Carry, Column, Kernel, LANES, MAX_ROWS, MAX_STEPS, Output, Step, Target, Value};
use advm_ir::program::Structure;
use advm_ir::room::Room;
use advm_ir::{Error, Result, require};

const MAP: u8 = 0;
const NODE: u8 = 1;
const TARGETS: [Target; 3] = [Target::Last, Target::Consecutive, Target::Listed];
/// What a kernel can take for each of its steps, with its forms.
const STEP_BYTES: usize = 1024;

pub fn encode_list(list: &[Span]) -> Vec<u8> {
    let mut writer = Writer::default();
    writer.list(list, &Pools::default());
    writer.finish(&[])
}

pub fn decode_list(frame: &[u8], version: u32) -> Result<Vec<Span>> {
    let mut reader = Reader::new(frame, version)?;
    let list = reader.list()?;
    reader.finish().map(|()| list)
}

fn write_kernel(writer: &mut Writer, kernel: &Kernel) {
    writer.number(kernel.columns.len() as u32);
    for &column in &kernel.columns {
        match column {
            Column::Constant => writer.byte(0),
            Column::Constants => writer.byte(1),
            Column::Uniform => writer.byte(2),
            Column::Listed => writer.byte(3),
            Column::Strided(stride) => [4, stride as u8].into_iter().for_each(|byte| writer.byte(byte)),
            Column::Shifted { of, by } => {
                [5, by].into_iter().for_each(|byte| writer.byte(byte));
                writer.number(of.into());
            }
        }
    }
    writer.number(kernel.carries.len() as u32);
    for carry in &kernel.carries {
        writer.byte(carry.active.into());
        [carry.start, carry.next].into_iter().for_each(|number| writer.number(number.into()));
    }
    writer.number(kernel.steps.len() as u32);
    for step in &kernel.steps {
        [step.op as u8, step.active].into_iter().for_each(|byte| writer.byte(byte));
        for &operand in step.used_operands() {
            let (kind, number) = match operand {
                Value::Column(number) => (0, number),
                Value::Carry(number) => (1, number),
                Value::Step(number) => (2, number),
            };
            writer.number(3 * u32::from(number) + kind);
        }
    }
    writer.number(kernel.results.len() as u32);
    kernel.results.iter().for_each(|result| writer.number(3 * u32::from(result.step) + result.target as u32));
}

fn read_kernel(reader: &mut Reader<'_>) -> Result<Kernel> {
    const MOST: usize = (MAX_ARITY + 1) * MAX_STEPS;
    let index = |reader: &mut Reader<'_>| reader.count(MOST).map(|number| number as u16);
    let tagged =
        |reader: &mut Reader<'_>| reader.count(3 * MOST).map(|number| (number as usize % 3, (number / 3) as u16));
    let columns = reader.items(MOST, |reader| {
        Ok(match reader.byte()? {
            0 => Column::Constant,
            1 => Column::Constants,
            2 => Column::Uniform,
            3 => Column::Listed,
            4 => Column::Strided(reader.byte()? as i8),
            5 => Column::Shifted { by: reader.byte()?, of: index(reader)? },
            _ => return Err(Error::corrupt("a column is malformed")),
        })
    })?;
    let carries = reader
        .items(MOST, |reader| Ok(Carry { active: reader.byte()? != 0, start: index(reader)?, next: index(reader)? }))?;
    let steps = reader.items(MAX_STEPS, |reader| {
        let (op, active, mut operands) = (reader.op()?, reader.byte()?, [Value::Column(0); MAX_ARITY]);
        for k in 0..MAX_ARITY {
            operands[k] = if k >= op.arity() {
                operands[0]
            } else {
                tagged(reader).map(|(kind, number)| [Value::Column, Value::Carry, Value::Step][kind](number))?
            };
        }
        Ok(Step { op, active, operands })
    })?;
    let results =
        reader.items(MOST, |reader| tagged(reader).map(|(kind, step)| Output { step, target: TARGETS[kind] }))?;
    Ok(Kernel { columns, carries, steps, results })
}

pub fn encode_kernels(kernels: &Kernels) -> Vec<u8> {
    let mut writer = Writer::default();
    writer.number(kernels.len() as u32);
    kernels.iter().for_each(|kernel| write_kernel(&mut writer, kernel));
    writer.finish(&[])
}

pub fn decode_kernels(frame: &[u8], room: &mut Room) -> Result<Kernels> {
    let (mut reader, mut kernels) = (Reader::new(frame, VERSION)?, Kernels::default());
    for _ in 0..reader.count(MAX_KERNEL_STEPS)? {
        let kernel = read_kernel(&mut reader)?;
        room.take(STEP_BYTES * (1 + kernel.steps.len() / 4) + size_of_val(&kernels[..]) / 64)?;
        kernels.push(kernel)?;
    }
    reader.finish().map(|()| kernels)
}

fn write_map(writer: &mut Writer, view: MapView<'_>) {
    let MapView { map, kernel, .. } = view;
    let slots = |writer: &mut Writer, slots: Slots<'_>| {
        let rows = if matches!(slots, Slots::Listed { .. }) { view.rows() } else { 1 };
        (0..rows).for_each(|row| writer.slot(slots.get(row) as u32));
    };
    for number in [map.kernel, map.rows.into(), 2 * map.sites.first + u32::from(map.sites.per_row)] {
        writer.number(number);
    }
    writer.constant(map.constants);
    for (number, column) in kernel.columns.iter().enumerate() {
        match (column, view.column(number)) {
            (Column::Constants, _) => writer.constant(view.base(kernel.tables().columns[number])),
            (Column::Shifted { .. }, _) | (_, None) => {}
            (_, Some(own)) => slots(writer, own),
        }
    }
    (0..kernel.results.len()).for_each(|result| slots(writer, view.result(result)));
}

fn read_map(reader: &mut Reader<'_>, kernels: &Kernels, sealer: &mut Sealer, indices: &mut Vec<u32>) -> Result<()> {
    let (number, rows, sites) = (reader.number()?, reader.count(MAX_ROWS)? as usize, reader.number()?);
    let (kernel, constants) =
        (kernels.get(number as usize).ok_or_else(|| Error::corrupt("a map has no kernel"))?, reader.constant(0)?);
    require!(rows * kernel.steps.len() <= MAX_BLOCK, "a block has more than {MAX_BLOCK} operations");
    let (tables, bases, listed) =
        (kernel.tables(), usize::from(kernel.tables().bases), usize::from(kernel.tables().listed));
    indices.resize(bases + rows * listed, 0);
    let columns = kernel.columns.iter().copied().zip(&tables.columns);
    let as_column = |result: &Output| if result.target == Target::Listed { Column::Listed } else { Column::Uniform };
    for (column, &at) in columns.chain(kernel.results.iter().map(as_column).zip(&tables.results)) {
        let at = usize::from(at);
        match column {
            Column::Constant | Column::Shifted { .. } => {}
            Column::Constants => indices[at] = reader.constant(0)?,
            Column::Uniform | Column::Strided(_) => indices[at] = reader.slot()?,
            Column::Listed => {
                for row in 0..rows {
                    indices[bases + row * listed + at] = reader.slot()?;
                }
            }
        }
    }
    let (indices, sites) =
        (sealer.add_indices(indices.iter().copied()), Sites { first: sites / 2, per_row: sites % 2 != 0 });
    sealer.push_map(kernels, number, rows, [indices, constants], sites)
}

pub fn encode_block(block: &Block, kernels: &Kernels) -> Vec<u8> {
    let (mut writer, pools) = (Writer::default(), block.pools());
    writer.number(pools.sites.len() as u32);
    pools.sites.iter().for_each(|&site| writer.number(site));
    writer.number(block.instructions().len() as u32);
    for instruction in block.instructions() {
        match instruction {
            Instruction::Map(map) => {
                writer.byte(MAP);
                write_map(&mut writer, MapView { map, kernel: &kernels[map.kernel as usize], pools });
            }
            Instruction::Node(node) => {
                writer.byte(NODE);
                writer.node(node, pools);
            }
        }
    }
    // Sealing has padded them.
    writer.finish(&pools.constants[..pools.constants.len() - LANES])
}

pub fn decode_block(frame: &[u8], kernels: &Kernels, structures: &[Structure], sealer: &mut Sealer) -> Result<()> {
    let (mut reader, mut indices) = (Reader::new(frame, VERSION)?, Vec::new());
    sealer.add_constants(std::mem::take(&mut reader.constants));
    sealer.add_sites(reader.items(MAX_BLOCK, Reader::number)?);
    for _ in 0..reader.count(MAX_BLOCK)? {
        match reader.byte()? {
            MAP => read_map(&mut reader, kernels, sealer, &mut indices)?,
            NODE => reader.node(structures).and_then(|node| reader.push_node(node, sealer))?,
            _ => return Err(malformed()),
        }
    }
    reader.finish()
}
