//! From a trace to a program: drops dead code, and rolls one window after another.

use crate::allocate::Allocator;
use crate::roll::{Roller, liveness};
use crate::trace::Trace;
use crate::value::{Id, Var};
use advm_ir::block::MAX_SLOTS;
use advm_ir::program::{Outline, Program};
use advm_vm::internal::{Builder, Watch};
use advm_vm::{Error, Schedule};

/// The ring of `Schedule::Fast`: long enough for the temporaries of a statement.
const FAST_RING: usize = 8;
/// Registers are reused as soon as they are free, so no longer ring can save more than this one slot.
const COMPACT_RING: usize = 1;

/// No output may be a constant. What a body captures comes after `inputs`.
pub(crate) fn compile(trace: &mut Trace, inputs: &[Id], outputs: &[Var]) -> Result<Program, Error> {
    trace.end_window();
    if let Some(error) = trace.error.take().or_else(|| trace.numbering.alarm()) {
        return Err(error);
    }
    let captured = trace.captured.iter().flatten().map(|var| var.id);
    let inputs: Vec<Id> = inputs.iter().copied().chain(captured).collect();
    if trace.classes.overflowed || inputs.len().max(outputs.len()) >= MAX_SLOTS as usize {
        return Err(Error::recording("the program has too many inputs, outputs or source locations for a tape", None));
    }
    let mut watch = Watch::new(trace.options.monitor.clone());
    watch.start(2 * trace.numbering.count());
    let liveness = liveness::find(trace, outputs, &mut watch)?;

    let (options, fast) = (&trace.options, trace.options.schedule == Schedule::Fast);
    let ring = options.ring.unwrap_or(if fast { FAST_RING } else { COMPACT_RING });
    let ring = (ring as u64).min(liveness.operations / if fast { 2 } else { 1 }).min(u64::from(MAX_SLOTS / 2)) as u32;
    let allocator = Allocator::new(inputs.len() as u32, ring, fast);
    let builder = Builder::new(options.schedule, options.block, options.resident_bytes as u64);
    let mut roller = Roller::new(builder, allocator, &trace.classes.class_sites, !fast);
    roller.define(inputs.iter().copied(), 0, |id| liveness.inputs.contains_key(&id));

    for (number, boundary) in liveness.boundaries.into_iter().rev().enumerate() {
        trace.windows.visit(number, false, |window| match &window.node {
            Some(node) => roller.node(node, &boundary),
            None => watch.count(window.operations.len() as u64).and_then(|()| roller.window(window, &boundary)),
        })??;
    }

    let (builder, slots, outputs) = roller.finish(outputs);
    let (recorded, longest_edge) = (trace.numbering.count() + trace.merged, liveness.longest_edge);
    let outline = Outline { inputs: inputs.len(), slots, ring, schedule: options.schedule, recorded, longest_edge };
    builder.finish(outline, outputs, std::mem::take(&mut trace.structures), std::mem::take(&mut trace.classes.sites))
}
