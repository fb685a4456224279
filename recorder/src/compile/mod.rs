//! From a trace to a program. One pass goes backwards, to find what is needed and to give each followed loop a body. One goes
//! forwards, to give out slots and emit instructions. Both take time in proportion to groups and rows.

mod emit;
mod liveness;
mod loops;
mod rows;
mod straight;
mod tables;

use crate::sites::MOST_SITES;
use crate::trace::{Item, Role, Trace};
use crate::value::{Id, Var};
use crate::window::{Position, StoredWindow};
use advm_ir::block::{MAX_SLOTS, Operand};
use advm_ir::program::{Outline, Program};
use advm_vm::internal::{Allocator, Builder, Emitter, Watch};
use advm_vm::{Error, Schedule};
use emit::Generator;
use liveness::{Liveness, Uses};
use tables::{Marks, Slots};

/// The ring of `Schedule::Fast`: long enough for the temporaries of a statement.
const FAST_RING: usize = 8;
/// Registers are reused as soon as they are free, so no longer ring can save more than this one slot.
const COMPACT_RING: usize = 1;

enum Piece {
    Window(Box<StoredWindow>, Uses),
    /// Values of a followed loop, each with the result of its node that stands for it.
    Results(Vec<[Position; 2]>),
}

fn check(trace: &mut Trace) -> Result<(), Error> {
    trace.end_window();
    trace.error.take().or_else(|| trace.numbering.alarm()).map_or(Ok(()), Err)
}

/// Returns the pieces of the program, last first.
fn find_uses(trace: &mut Trace, liveness: &mut Liveness, watch: &mut Watch) -> Result<Vec<Piece>, Error> {
    let mut pieces = Vec::new();
    while let Some(item) = trace.items.pop() {
        match item {
            Item::Window(stored) => {
                let (uses, operations) = stored.visit(|window| (liveness.of(window), window.operations))?;
                pieces.push(Piece::Window(stored, uses));
                watch.count(operations)?;
            }
            Item::Run(run) => {
                let results = loops::record(trace, *run, &liveness.marks)?;
                for &[value, result] in &results {
                    liveness.want(result, liveness.marks.of(value).useful != 0);
                }
                pieces.push(Piece::Results(results));
                check(trace)?;
            }
        }
    }
    Ok(pieces)
}

/// No output may be a constant. What a body captures comes after `inputs`, and is returned too.
pub(crate) fn compile(mut trace: Trace, inputs: &[Id], outputs: &[Var]) -> Result<(Program, Vec<Var>), Error> {
    trace.flush();
    trace.release_buffer();
    outputs.iter().for_each(|&output| trace.admit(output, None));
    check(&mut trace)?;
    // A followed loop has not yet been written.
    trace.foreign.iter().for_each(|&id| _ = trace.writer.position(id, None));
    let with_value = |&id: &Id| Var { value: trace.foreign_values.get(&id).copied().unwrap_or(f64::NAN), id };
    let captured: Vec<Var> = trace.writer.captured.iter().flatten().map(with_value).collect();
    let ids = inputs.iter().copied().chain(captured.iter().map(|var| var.id));
    let inputs: Vec<Position> = ids.map(|id| trace.writer.position(id, None)).collect();
    if trace.writer.sites.list.len() >= MOST_SITES || inputs.len().max(outputs.len()) >= MAX_SLOTS as usize {
        return Err(Error::recording("the program has too many inputs, outputs or source locations for a tape", None));
    }
    let (options, count, lowest) = (trace.options.clone(), trace.numbering.count(), -(captured.len() as Position));
    let (fast, recorded, mut watch) =
        (options.schedule == Schedule::Fast, count + trace.merged, Watch::new(options.monitor));
    watch.start(2 * count);

    let ring = options.ring.unwrap_or(if fast { FAST_RING } else { COMPACT_RING }).min(MAX_SLOTS as usize / 2) as u64;
    let ring = ring.min(count.saturating_sub((inputs.len() - captured.len()) as u64) / if fast { 2 } else { 1 });
    let mut liveness = Liveness {
        marks: Marks::new(lowest),
        operations: 0,
        ring: ring as Position,
        is_compact: !fast,
        rows: Vec::new(),
        places: Vec::new(),
    };
    let results: Vec<Position> = outputs.iter().map(|output| trace.writer.position(output.id, None)).collect();
    results.iter().for_each(|&result| liveness.want(result, true));
    let pieces = find_uses(&mut trace, &mut liveness, &mut watch)?;

    // A ring with a slot for every operation never comes round.
    let ring = ring.min(liveness.operations) as u32;
    let mut allocator = Allocator::new(inputs.len() as u32, ring, fast);
    allocator.pinned = if fast && matches!(trace.role, Role::Trip { .. }) { inputs.len() as u32 } else { 0 };
    let emitter = Emitter::new(Builder::new(options.schedule, options.block, options.resident_bytes as u64), allocator);
    let slots = Slots::new(lowest..trace.numbering.count() as Position);
    let mut generator = Generator::new(emitter, liveness.marks, slots, !fast);
    generator.keeps_order = trace.role.gives_lanes_to_trips();
    inputs.iter().zip(0..).for_each(|(&input, slot)| generator.define(input, slot));
    for piece in pieces.into_iter().rev() {
        match piece {
            Piece::Window(stored, uses) => stored
                .visit(|window| watch.count(window.operations).and_then(|()| generator.window(window, &uses)))??,
            Piece::Results(results) => results.into_iter().for_each(|[value, result]| {
                let slot = generator.slots.read(result, true);
                generator.slots.insert(value, slot);
            }),
        }
    }

    let slot = |(&result, output): (&Position, &Var)| {
        (Operand::Slots { first: generator.slots.read(result, false), stride: 1 }, output.id.is_active())
    };
    let outputs = emit::spans(results.iter().zip(outputs).map(slot));
    let (Emitter { builder, allocator, .. }, longest_edge) = (generator.emitter, trace.writer.longest_edge);
    let outline = Outline {
        inputs: inputs.len(),
        slots: allocator.slots,
        ring,
        schedule: options.schedule,
        recorded,
        longest_edge,
    };
    Ok((builder.finish(outline, outputs, trace.structures, trace.writer.sites.list)?, captured))
}
