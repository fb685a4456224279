//! From a trace to a program: drop dead code, schedule, allocate and emit, one window at a time.

mod allocate;
mod emit;
mod graph;
mod groups;
mod needs;
mod schedule;

use crate::Var;
use crate::trace::{Id, Trace};
use advm_vm::internal::{Builder, MAX_SLOTS, Outline, Program, Watch};
use advm_vm::{Error, Schedule};
use allocate::Allocator;
use emit::Emitter;
use graph::Graph;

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
    let needs = needs::find(trace, outputs, &mut watch)?;

    let (options, fast) = (&trace.options, trace.options.schedule == Schedule::Fast);
    let ring = options.ring.unwrap_or(if fast { FAST_RING } else { COMPACT_RING });
    let ring = (ring as u64).min(needs.operations / if fast { 2 } else { 1 }).min(u64::from(MAX_SLOTS / 2)) as u32;
    let allocator = Allocator::new(inputs.len() as u32, ring, fast);
    let builder = Builder::new(options.block, options.resident_bytes as u64);
    let mut emitter = Emitter::new(builder, allocator, &trace.classes.class_sites);
    emitter.define(inputs.iter().copied(), 0, |id| needs.inputs.contains_key(&id));

    let (mut graph, mut scheduler) = (Graph::default(), schedule::Scheduler::default());
    for (number, boundary) in needs.boundaries.into_iter().rev().enumerate() {
        trace.shelf.visit(number, false, |window| {
            if let Some(node) = &window.node {
                return emitter.node(node, &boundary);
            }
            if window.flags.is_empty() {
                graph::mark(window, &boundary.exports);
            }
            graph.start(window);
            if fast {
                scheduler.schedule(window, &mut graph, &trace.classes.class_sites, |id| emitter.depth(id));
            } else {
                schedule::keep_order(window, &mut graph);
            }
            graph.find_last_uses(window, &boundary);
            emitter.window(window, &graph, &boundary)?;
            watch.count(window.operations.len() as u64)
        })??;
    }

    let (builder, slots, outputs) = emitter.finish(outputs);
    let (recorded, longest_edge) = (trace.numbering.count() + trace.merged, needs.longest_edge);
    let outline = Outline { inputs: inputs.len(), slots, ring, schedule: options.schedule, recorded, longest_edge };
    builder.finish(outline, outputs, std::mem::take(&mut trace.structures), std::mem::take(&mut trace.classes.sites))
}
