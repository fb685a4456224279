//! A loop whose trip count is decided at replay, with online checkpointing.
//!
//! The forward sweep keeps a snapshot every `stride` packs. When they fill their room it drops every other one and doubles
//! the stride. The reverse sweep takes each stretch binomially, as a counted loop.

use super::{Call, Demand, Rule, engine, needs};
use crate::build::Pack;
use crate::plan::{Chain, Goal, Scheme, Width};
use crate::runtime::{Engine, Packs, Trips};
use advm_backend::{Buffer, Stack};
use advm_ir::kernel::LANES;
use advm_ir::program::{Kind, Layout, Loop, Structure};
use advm_ir::{Error, Result};
use std::sync::Arc;

/// The most trips in a pack.
const ROWS: u64 = 256;

/// The arguments are the state, what the body captures, and what the condition captures.
pub struct While {
    limit: usize,
    /// With the condition in it, if it can be had, and without.
    packs: (Option<(Pack, Layout)>, (Pack, Layout)),
    condition: Engine,
    body: Option<Engine>,
    memory: Buffer,
}

fn limit(structure: &Structure) -> u64 {
    let Kind::While { limit } = structure.kind else { unreachable!("the rule was chosen by kind") };
    limit
}

fn packs(structure: &Structure) -> (Option<(Pack, Layout)>, (Pack, Layout)) {
    let (condition, body) = (&structure.bodies[0], &structure.bodies[1]);
    let own = Loop::repeat(limit(structure).min(ROWS), structure.results).layout(body).expect("the body fits");
    let both = Layout { shared: structure.arguments - own.state, ..own };
    (Pack::wide(body, Some(condition), both).map(|pack| (pack, both)), (Pack::single(body, own), own))
}

fn snapshot_count(structure: &Structure) -> usize {
    ((1 << 14) / structure.results.max(1)).clamp(8, 64).min(limit(structure) as usize).next_multiple_of(2).max(2)
}

/// The state, the results' adjoints, and the snapshots.
fn memory_parts(structure: &Structure, reverses: bool) -> [usize; 3] {
    [1, 1, if reverses { snapshot_count(structure) } else { 0 }].map(|count| count * structure.results)
}

fn own_words(structure: &Structure, reverses: bool) -> u64 {
    let binomial = if reverses { snapshot_count(structure) * (structure.results + 3 * LANES) } else { 0 };
    let memory = memory_parts(structure, reverses).iter().sum::<usize>() + binomial;
    needs(&structure.bodies[0]).roomy[0].saturating_add(memory as u64)
}

pub fn demand(structure: &Structure, reverses: bool) -> Demand {
    let (wide, single) = packs(structure);
    let [best, single] = [wide.as_ref().unwrap_or(&single), &single].map(|(pack, _)| needs(&pack.program));
    let at = usize::from(reverses);
    let [least, roomy] = [best.least[at].min(single.least[at]), best.roomy[at]]
        .map(|words| words.saturating_add(own_words(structure, reverses)));
    let kept = (snapshot_count(structure) * structure.results + structure.arguments + 4 * LANES) as u64;
    Demand { kept, least, roomy, borrowed: 0, repeats: 1.0 }
}

/// What both sweeps work with.
struct Parts<'a> {
    pack: &'a Pack,
    layout: Layout,
    condition: &'a mut Engine,
    body: &'a mut Engine,
    memory: [&'a mut [f64]; 3],
}

impl While {
    pub fn new(structure: &Structure) -> While {
        While {
            limit: usize::try_from(limit(structure)).unwrap_or(usize::MAX - 1),
            packs: packs(structure),
            condition: engine(&structure.bodies[0]),
            body: None,
            memory: Buffer::default(),
        }
    }

    fn prepare(&mut self, call: &Call<'_>) -> Result<Parts<'_>> {
        let (width, words) = (call.width(1), call.words - own_words(call.structure, call.reverses));
        let fits = |(pack, _): &&(Pack, Layout)| needs(&pack.program).least[usize::from(call.reverses)] <= words;
        let (pack, layout) = self.packs.0.as_ref().filter(fits).unwrap_or(&self.packs.1);
        self.body.take_if(|body| !Arc::ptr_eq(body.program(), &pack.program));
        let body = self.body.get_or_insert_with(|| engine(&pack.program));
        body.prepare(width, Goal::new(call.reverses, None).within(words, width))?;
        let memory =
            self.memory.divide(memory_parts(call.structure, call.reverses).map(|values| width.words(values)))?;
        Ok(Parts { pack, layout: *layout, condition: &mut self.condition, body, memory })
    }
}

/// How many trips of a step the condition allows, if not all. Otherwise the step has run.
fn run_step(trips: &mut Trips<'_>, step: u64, condition: &mut Engine, tested: &[f64]) -> Result<Option<usize>> {
    if trips.packs.rows > 1 {
        trips.load(step);
        let allowed = trips.packs.body.rows_before_end()?;
        if allowed.is_none() {
            trips.packs.read_state(trips.state, false);
        }
        return Ok(allowed);
    }
    condition.prepare(Width::SCALAR, Goal::new(false, None))?;
    let (state, captured) = condition.inputs(0).split_at_mut(trips.packs.layout.state);
    state.copy_from_slice(&trips.state[..state.len()]);
    captured.copy_from_slice(tested);
    let mut holds = [0.0];
    condition.sweep_forward(trips.packs.body.context, false, &mut holds)?;
    if holds == [0.0] {
        return Ok(Some(0));
    }
    if step + 1 < trips.count as u64 { trips.advance(step, false).map(|()| None) } else { Ok(None) }
}

impl Rule for While {
    fn forward(
        &mut self,
        call: &mut Call<'_>,
        arguments: &[f64],
        results: &mut [f64],
        memo: Option<&mut Stack>,
    ) -> Result<()> {
        let (limit, room, size) = (self.limit, snapshot_count(call.structure) as u64, results.len());
        let Parts { pack, layout, condition, body, memory: [state, _, snapshots] } = self.prepare(call)?;
        let tested = &arguments[layout.arguments()..call.structure.arguments];
        let packs = Packs::new(body.root(call.context), pack, Layout { trips: 1, ..layout }, &[], 1);
        let (mut trips, mut stride) = (Trips::new(packs, arguments, state, results), 1);
        // The condition is tested once more than the body runs.
        trips.count = limit + 1;
        for step in 0.. {
            if step == trips.steps() {
                return Err(Error::solver(format!("a while loop did not end within its limit of {limit} iterations")));
            }
            if memo.is_some() && step % stride == 0 {
                if step / stride == room {
                    (1..room as usize / 2)
                        .for_each(|k| snapshots.copy_within(2 * k * size..(2 * k + 1) * size, k * size));
                    stride *= 2;
                }
                snapshots[(step / stride) as usize * size..][..size].copy_from_slice(trips.state);
            }
            if let Some(allowed) = run_step(&mut trips, step, condition, tested)? {
                trips.count = step as usize * pack.rows + allowed;
                if allowed > 0 {
                    trips.advance(step, false)?;
                }
                break;
            }
        }
        trips.finish_forward();
        let Some(memo) = memo else { return Ok(()) };
        memo.push_copy(&snapshots[..trips.steps().div_ceil(stride) as usize * size])?;
        memo.push_copy(arguments)?;
        memo.push_copy(&[trips.count as f64, stride as f64])
    }

    fn reverse(&mut self, call: &mut Call<'_>, memo: &mut Stack, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        let Parts { pack, layout, body, memory: [state, results, _], .. } = self.prepare(call)?;
        let &mut [count, stride] = memo.pop(2) else { unreachable!("two words were popped") };
        let (layout, stride, size) = (Layout { trips: count as usize, ..layout }, stride as u64, weights.len());
        let steps = layout.trips.div_ceil(pack.rows) as u64;
        let (end, arguments) = (memo.top, memo.top - adjoints.len().next_multiple_of(LANES));
        memo.top = arguments - (steps.div_ceil(stride) as usize * size).next_multiple_of(LANES);
        let first = memo.top;
        let (snapshots, arguments) = memo.at(first, end - first).split_at(arguments - first);
        let scheme = Scheme::Binomial { snapshots: snapshot_count(call.structure) as u64 };
        results.copy_from_slice(weights);
        body.sweeping(call.context, true, |body| {
            let trips =
                Trips::new(Packs::new(body, pack, layout, &[], 1), &arguments[..adjoints.len()], state, results);
            trips.reverse(adjoints, |trips| {
                (0..steps.div_ceil(stride)).rev().try_for_each(|number| {
                    trips.state.copy_from_slice(&snapshots[number as usize * size..][..size]);
                    trips.reverse_span(number * stride..steps.min((number + 1) * stride), scheme)
                })
            })
        })
    }
}
