//! Compiles a loop into its body. A *pack* is the program that runs some trips of a loop at once, each as a row of its maps.
//!
//! Inner loops are unrolled for that, so the lanes go to the outermost loop. A pack has the inputs and the outputs of the
//! body, but those that differ from trip to trip have a slot for each row.

use super::allocate::Allocator;
use super::builder::Builder;
use super::draft::{Carry, Draft, Feed, Output, Source};
use super::emit::Emitter;
use super::join::{Joined, join};
use advm_ir::Result;
use advm_ir::block::{Operand, Span};
use advm_ir::elemental::{MAX_ARITY, Op};
use advm_ir::kernel::{LANES, MAX_STEPS};
use advm_ir::program::{Interpreter, Layout, Operation, Order, Outline, Program, Schedule, Structure};
use std::sync::{Arc, Mutex, PoisonError};

/// The site of the guard that ends a `while` loop.
pub(crate) const END_OF_LOOP: u32 = u32::MAX;
/// The most operations in a body that is unrolled.
const MOST_STEPS: u64 = 1 << 17;
/// A pack has about this many operations and values between its maps, so that it stays in the cache.
const OPERATIONS: usize = 1 << 21;
const MOST_ALIVE: usize = 1 << 13;
/// Columns that are a whole page apart would compete for the same lines of the cache.
const ROWS: std::ops::RangeInclusive<usize> = 4 * LANES..=55 * LANES;
/// A file could use one body in any number of ways.
const MOST_PACKS: usize = 16;

#[derive(Clone)]
pub(crate) struct Pack {
    pub program: Arc<Program>,
    /// With one, the program is the body itself.
    pub rows: usize,
    pub reads_index: bool,
    /// Whether what the trips share stays in its slots, and its adjoint too.
    pub keeps_shared: bool,
    /// Where the state is after an even row, and after an odd one.
    pub states: [Arc<[Span]>; 2],
    /// If the trips are [joined](super::join) and no rows of maps: the instructions of each.
    pub trip_instructions: Option<usize>,
    /// For each span of the outputs: how many come before it. Of one that has a slot for each row, only the first counts.
    spans: Arc<[(usize, Span)]>,
    state_len: usize,
}

/// The packs of one body.
#[derive(Default)]
struct Known(Mutex<Vec<(Use, Option<Pack>)>>);

/// With its condition.
type Use = (Layout, Option<Arc<Program>>);

#[derive(Default)]
struct KnownJoined(Known);

impl Known {
    fn find(
        &self,
        layout: Layout,
        condition: Option<&Arc<Program>>,
        make: impl FnOnce() -> Result<Option<Pack>>,
    ) -> Option<Pack> {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let is_same = |other: &Option<Arc<Program>>| other.as_ref().map(Arc::as_ptr) == condition.map(Arc::as_ptr);
        if let Some((_, pack)) = known.iter().find(|((own, other), _)| *own == layout && is_same(other)) {
            return pack.clone();
        }
        if known.len() == MOST_PACKS {
            return None;
        }
        // What cannot be built, as when a limit is passed, runs one trip at a time.
        let pack = make().ok().flatten();
        known.push(((layout, condition.cloned()), pack.clone()));
        pack
    }
}

#[derive(Clone, Copy)]
enum Value {
    /// Each use gets a column, since constants are equal by chance.
    Constant(f64),
    /// With whether it has a derivative.
    Computed(Source, bool),
}

/// Spells programs out as the steps of a draft.
struct Unrolling<'a> {
    draft: &'a mut Draft,
    /// Where the sites of each program start among those of the pack.
    first_sites: Vec<(*const Program, u32)>,
    sites: Vec<advm_ir::site::Site>,
}

impl Unrolling<'_> {
    fn step(&mut self, op: Op, active: u8, operands: [Value; MAX_ARITY], site: u32) -> u32 {
        let (mut sources, mut bits) = ([Source::Step(0); MAX_ARITY], 0);
        for (k, operand) in operands.into_iter().enumerate().take(op.arity()) {
            (sources[k], bits) = match operand {
                Value::Constant(value) => (self.draft.column(Feed::Constant(value)), bits),
                Value::Computed(source, is_active) => (source, bits | u8::from(is_active) << k),
            };
        }
        self.draft.sites.push(site);
        self.draft.step(op, active & bits, sources)
    }

    /// A step that has the value, and its derivative just if the value has it.
    fn as_step(&mut self, value: Value) -> u32 {
        match value {
            Value::Computed(Source::Step(step), is_active) if is_active == self.is_active(step) => step,
            _ => self.step(Op::Copy, 1, [value; MAX_ARITY], END_OF_LOOP - 1),
        }
    }

    fn is_active(&self, step: u32) -> bool {
        self.draft.steps[step as usize].active != 0
    }
}

impl Interpreter for Unrolling<'_> {
    type Value = Value;

    fn constant(&mut self, value: f64) -> Value {
        Value::Constant(value)
    }

    fn passive(&mut self, value: Value) -> Value {
        if let Value::Computed(source, _) = value { Value::Computed(source, false) } else { value }
    }

    fn apply(&mut self, program: &Program, operation: Operation, operands: [Value; MAX_ARITY]) -> Result<Value> {
        let known = self.first_sites.iter().rev().find(|known| std::ptr::eq(known.0, program)).map(|known| known.1);
        let first = known.unwrap_or_else(|| {
            self.first_sites.push((program, self.sites.len() as u32));
            self.sites.extend_from_slice(&program.sites);
            (self.sites.len() - program.sites.len()) as u32
        });
        let site = program.site(operation.site).map_or(END_OF_LOOP - 1, |_| first + operation.site);
        let step = self.step(operation.op, operation.active, operands, site);
        Ok(Value::Computed(Source::Step(step), self.is_active(step)))
    }

    fn structure(&mut self, _: &Program, _: &Structure, _: u32, _: u32, _: Vec<Value>) -> Result<Vec<Value>> {
        unreachable!("only plain code is unrolled")
    }
}

fn numbered(spans: impl Iterator<Item = Span>) -> Arc<[(usize, Span)]> {
    spans.scan(0, |count, span| Some((std::mem::replace(count, *count + span.len as usize), span))).collect()
}

/// As few packs as `most` rows allow, all about as full.
fn even_rows(trips: usize, most: usize) -> usize {
    trips.div_ceil(trips.div_ceil(most / LANES * LANES)).next_multiple_of(LANES)
}

impl Pack {
    /// Runs the body as it is, one trip at a time.
    pub fn single(body: &Arc<Program>, layout: Layout) -> Pack {
        let spans = numbered(body.outputs.iter().copied());
        let of_state = spans.iter().take_while(|own| own.0 < layout.state);
        let state: Arc<[Span]> =
            of_state.map(|&(first, span)| Span { len: span.len.min((layout.state - first) as u32), ..span }).collect();
        let (program, keeps_shared) = (body.clone(), body.keeps_inputs());
        let (states, state_len) = ([state.clone(), state], layout.state);
        Pack { program, rows: 1, reads_index: true, keeps_shared, states, trip_instructions: None, spans, state_len }
    }

    /// For a loop with a state that has no wide pack.
    pub fn joined(body: &Arc<Program>, layout: Layout) -> Option<Pack> {
        let pack = |Joined { program, trips, states }| {
            let columns = program.outputs[states[0].len()..].iter().map(|&span| Span { len: 1, ..span });
            Pack {
                rows: trips,
                reads_index: true,
                keeps_shared: true,
                trip_instructions: Some(
                    program.summaries().map(|block| block.instructions as usize).sum::<usize>() / trips,
                ),
                spans: numbered(states[0].iter().copied().chain(columns)),
                states: states.map(Arc::from),
                state_len: layout.state,
                program: Arc::new(program),
            }
        };
        body.attachment(KnownJoined::default).0.find(layout, None, || Ok(join(body, layout)?.map(pack)))
    }

    /// Whether each trip is a row of its maps.
    #[inline]
    pub fn has_rows(&self) -> bool {
        self.rows > 1 && self.trip_instructions.is_none()
    }

    /// The first slot of an output that is collected or summed, and whether it is differentiated.
    #[inline]
    pub fn column(&self, column: usize) -> (usize, bool) {
        let output = self.state_len + column;
        let (first, span) = self.spans[self.spans.partition_point(|own| own.0 <= output) - 1];
        (span.operand.slots(&[]).map_or(0, |slots| slots.get(output - first)), span.active)
    }

    /// Nothing where one trip at a time is as quick. With a condition, the first row that fails it ends the loop. It reads the
    /// state and the last of what is shared, which the body does not have.
    pub fn wide(body: &Arc<Program>, condition: Option<&Arc<Program>>, layout: Layout) -> Option<Pack> {
        let programs = || [body].into_iter().chain(condition);
        let most = if condition.is_some() { MAX_STEPS as u64 / 2 } else { MOST_STEPS };
        let size: u64 = programs().map(|program| program.work + program.inputs as u64).sum();
        let is_plain = programs().all(|program| program.is_plain() && program.schedule().allows_lanes());
        if layout.trips < LANES || size > most || layout.state > MAX_STEPS / 4 || !is_plain {
            return None;
        }
        // A condition that is the body itself would keep it alive for ever.
        if condition.is_some_and(|condition| Arc::ptr_eq(condition, body)) {
            return None;
        }
        body.attachment(Known::default).find(layout, condition, || build(body, condition.map(|own| &**own), layout))
    }
}

fn build(body: &Program, condition: Option<&Program>, layout: Layout) -> Result<Option<Pack>> {
    let per_trip = 1 + layout.data + layout.values;
    let mut emitter = Emitter::new(Builder::new(Schedule::Fast, usize::MAX, u64::MAX), Allocator::new(0, 0, true));
    let draft = &mut emitter.draft;
    draft.start(*ROWS.end());
    // The slots are filled in once the rows are known.
    let mut inputs: Vec<Value> =
        (0..per_trip).map(|column| Value::Computed(draft.column(Feed::Run(0)), column > layout.data)).collect();
    let carry = Carry { start: Feed::Uniform(0), active: true, next: 0 };
    inputs.extend((0..layout.state).map(|_| Value::Computed(draft.carry(carry), true)));
    inputs.extend((0..layout.shared).map(|_| Value::Computed(draft.column(Feed::Uniform(0)), true)));
    let mut unrolling = Unrolling { draft, first_sites: Vec::new(), sites: Vec::new() };
    if let Some(condition) = condition {
        let tested = inputs[per_trip..][..layout.state].iter().chain(&inputs[body.inputs..]);
        let tested = tested.map(|&value| unrolling.passive(value)).collect();
        let holds = condition.walk(&mut unrolling, tested)?[0];
        unrolling.step(Op::GuardNotEqual, 0, [holds, Value::Constant(0.0), holds], END_OF_LOOP);
    }
    inputs.truncate(body.inputs);
    let outputs = body.walk(&mut unrolling, inputs)?;
    let outputs: Vec<(u32, bool)> = outputs
        .into_iter()
        .map(|output| {
            let step = unrolling.as_step(output);
            (step, unrolling.is_active(step))
        })
        .collect();
    let Unrolling { draft, sites, .. } = unrolling;
    draft.carries.iter_mut().zip(&outputs).for_each(|(carry, output)| carry.next = output.0);
    let target = |number| if number < layout.state { Feed::Uniform(0) } else { Feed::Run(0) };
    draft.outputs.extend(outputs.iter().enumerate().map(|(at, &(step, _))| Output { step, target: target(at) }));
    let reads_index = draft.steps.iter().any(|step| step.operands.contains(&Source::Column(0)));

    let Emitter { draft, parts, .. } = &mut emitter;
    if condition.is_some() {
        parts.keep_whole(draft);
    } else {
        let wide: u64 = body.summaries().map(|block| u64::from(block.wide_operations)).sum();
        if !parts.distribute(draft) || (2 * wide > body.work && 2 * parts.serial_steps() > draft.steps.len()) {
            return Ok(None);
        }
    }
    let most = (OPERATIONS / draft.steps.len().max(1)).min(MOST_ALIVE / parts.most_alive.max(1));
    let (most, shard) = (most.clamp(*ROWS.start(), *ROWS.end()), layout.shard());
    let rows = match layout.order {
        Order::Shards if shard > most => even_rows(shard, most),
        Order::Shards => (most / shard * shard).min(layout.trips.next_multiple_of(LANES)),
        Order::Strict => even_rows(layout.trips, most),
    };

    let (first_state, inputs) = (per_trip * rows, per_trip * rows + layout.state + layout.shared);
    draft.rows = rows;
    let runs = (0..first_state as u32).step_by(rows).map(Feed::Run);
    let shared = (first_state + layout.state..inputs).map(|slot| Feed::Uniform(slot as u32));
    draft.columns.iter_mut().zip(runs.chain(shared)).for_each(|(column, feed)| *column = feed);
    draft.carries.iter_mut().zip(first_state as u32..).for_each(|(carry, slot)| carry.start = Feed::Uniform(slot));
    emitter.allocator = Allocator::new(inputs as u32, 0, true);
    let state = if layout.state > 0 { emitter.allocator.run(layout.state as u32) } else { 0 };
    let mut spans = Vec::new();
    for (number, output) in emitter.draft.outputs.iter_mut().enumerate() {
        let (first, len) =
            if number < layout.state { (state + number as u32, 1) } else { (emitter.allocator.run(rows as u32), rows) };
        output.target = if number < layout.state { Feed::Uniform(first) } else { Feed::Run(first) };
        spans.push(Span { operand: Operand::Slots { first, stride: 1 }, len: len as u32, active: outputs[number].1 });
    }
    if !emitter.draft.steps.is_empty() {
        emitter.emit_distributed()?;
    }
    let firsts = numbered(spans.iter().map(|&span| Span { len: 1, ..span }));
    let state: Arc<[Span]> = match &spans[..layout.state] {
        all @ [head, ..] if all.iter().all(|span| span.active) => [Span { len: all.len() as u32, ..*head }].into(),
        each => each.into(),
    };
    let outline = Outline { inputs, slots: emitter.allocator.slots, ..Outline::default() };
    let program = Arc::new(emitter.builder.finish(outline, spans, Vec::new(), sites)?);
    let (states, state_len) = ([state.clone(), state], layout.state);
    Ok(Some(Pack {
        program,
        rows,
        reads_index,
        keeps_shared: true,
        states,
        trip_instructions: None,
        spans: firsts,
        state_len,
    }))
}
