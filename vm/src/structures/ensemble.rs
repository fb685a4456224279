//! One body over many members, which run across lanes and threads.
//!
//! Members are cut into shards by their count alone. A shard is summed in order, and so are the
//! shards, which makes the result independent of lanes and threads.

use super::{Call, Demand, Rule, pull_planes};
use crate::plan::{Goal, Width};
use crate::runtime::{Context, Engine, Rows, WAVE_WORK, gather, threads};
use crate::structures::{engine, needs};
use advm_backend::{Buffer, Stack};
use advm_ir::Result;
use advm_ir::kernel::LANES;
use advm_ir::program::{Kind, Program, Structure};
use std::ops::Range;
use std::sync::Arc;

/// Room, for each thread, for the results of shards that wait their turn to be summed.
const WAITING_WORDS: usize = 1 << 15;

/// The body's inputs are the member's number, its data, its values, and what all members share.
/// The arguments are the values of all members, then what they share.
#[derive(Clone, Copy)]
struct Shape<'a> {
    body: &'a Arc<Program>,
    members: u64,
    data: usize,
    values: usize,
    shared: usize,
    outputs: usize,
    collects: bool,
    shard: usize,
}

impl<'a> Shape<'a> {
    fn of(structure: &'a Structure) -> Shape<'a> {
        let Kind::Ensemble { members, data_columns: data, value_columns: values, collects } = structure.kind else {
            unreachable!("the rule was chosen by kind")
        };
        let body = &structure.bodies[0];
        let shard = (members.div_ceil(64).next_multiple_of(32).clamp(32, 4096).min(members.max(1))) as usize;
        Shape {
            body,
            members,
            data,
            values,
            shared: body.inputs - 1 - data - values,
            outputs: body.output_count,
            collects,
            shard,
        }
    }

    /// With one sum, the gradient is taken straight after each member's forward sweep, and kept.
    fn keeps_gradient(&self) -> bool {
        !self.collects && self.outputs == 1
    }

    /// One plane of a shard's outputs, of the adjoints of its values, and of those of what is shared.
    fn parts(&self) -> [usize; 3] {
        [self.outputs * if self.collects { self.shard } else { 1 }, self.values * self.shard, self.shared]
    }

    fn shard_words(&self) -> usize {
        self.parts().iter().sum::<usize>().max(1)
    }

    fn waiting_shards(&self) -> usize {
        (WAITING_WORDS / self.shard_words()).clamp(1, self.members.div_ceil(self.shard as u64).max(1) as usize)
    }

    /// A worker's dense arrays, for each lane.
    fn transfer_words(&self) -> u64 {
        2 * (self.body.inputs + self.outputs) as u64
    }

    fn lanes(&self, words: u64, room: u64) -> usize {
        if self.body.is_wide() { 1 } else { threads::lanes(words, self.shard as u64, room) }
    }
}

pub fn demand(structure: &Structure, reverses: bool) -> Demand {
    let (shape, needs) = (Shape::of(structure), needs(&structure.bodies[0]));
    let [least, roomy] =
        [needs.least, needs.roomy].map(|words| words[usize::from(reverses)].saturating_add(shape.transfer_words()));
    let pack = roomy.saturating_mul(shape.lanes(roomy, u64::MAX) as u64);
    let worker = pack.saturating_add((shape.shard_words() * shape.waiting_shards()) as u64);
    Demand {
        kept: structure.arguments as u64,
        least: least.saturating_add(shape.shard_words() as u64),
        roomy: worker.saturating_mul(threads::most(structure.work) as u64),
        borrowed: 0,
        repeats: if shape.keeps_gradient() { 0.0 } else { 1.0 },
    }
}

#[derive(Default)]
pub struct Ensemble {
    workers: Vec<Worker>,
    waiting: Buffer,
}

struct Worker {
    engine: Engine,
    transfer: Buffer,
}

/// What each member's outputs are weighted with.
#[derive(Clone, Copy)]
enum Weights<'a> {
    None,
    One,
    Given(&'a [f64]),
}

struct Job<'a> {
    shape: Shape<'a>,
    width: Width,
    goal: Goal,
    data: &'a [f64],
    arguments: &'a [f64],
    weights: Weights<'a>,
}

impl Job<'_> {
    fn load(&self, engine: &mut Engine, members: &Range<usize>) {
        let (Shape { data, values, shared, .. }, Width { lanes, planes }) = (self.shape, self.width);
        for plane in 0..planes {
            let len = self.arguments.len() / planes;
            let (rows, common) = self.arguments[plane * len..][..len].split_at(len - shared);
            let (passive, active) = engine.inputs(plane).split_at_mut((1 + data) * lanes);
            if plane == 0 {
                let (first, last) = (members.start as f64, members.len() as i32 - 1);
                passive[..lanes]
                    .iter_mut()
                    .zip(0..)
                    .for_each(|(index, lane)| *index = first + f64::from(last.min(lane)));
                Rows::packed(self.data, data).spread(members, lanes, &mut passive[lanes..]);
            }
            Rows::repeated(common).spread(members, lanes, Rows::packed(rows, values).spread(members, lanes, active));
        }
    }

    fn weigh(&self, members: &Range<usize>, dense: &mut [f64]) {
        let (Shape { outputs, collects, .. }, Width { lanes, planes }) = (self.shape, self.width);
        for (row, dense) in dense.chunks_exact_mut(lanes).enumerate() {
            let (plane, output) = (row / outputs, row % outputs);
            let (own, spare) = dense.split_at_mut(members.len());
            spare.fill(0.0);
            match self.weights {
                Weights::None | Weights::One => own.fill(if plane == 0 { 1.0 } else { 0.0 }),
                Weights::Given(weights) if collects => {
                    let weights = &weights[plane * weights.len() / planes..];
                    own.iter_mut()
                        .zip(members.clone())
                        .for_each(|(lane, member)| *lane = weights[member * outputs + output]);
                }
                Weights::Given(weights) => own.fill(weights[row]),
            }
        }
    }

    fn run_shard(
        &self,
        worker: &mut Worker,
        context: &mut Context,
        members: Range<usize>,
        shard: &mut [f64],
    ) -> Result<()> {
        let (shape, width @ Width { lanes, planes }) = (self.shape, self.width);
        let Worker { engine, transfer } = worker;
        engine.prepare(width, self.goal)?;
        let transfer = transfer.cover(width.words(shape.transfer_words() as usize))?;
        let (outputs, transfer) = transfer.split_at_mut(width.words(shape.outputs));
        let (weights, transfer) = transfer.split_at_mut(outputs.len());
        let (adjoints, totals) = transfer.split_at_mut(width.words(shape.body.inputs));
        let (reverses, [output_part, value_part, _]) = (!matches!(self.weights, Weights::None), shape.parts());
        let shared_len = shape.shared * lanes;
        shard.fill(0.0);
        totals[..planes * shared_len].fill(0.0);
        for first in members.clone().step_by(lanes) {
            let (pack, done) = (first..members.end.min(first + lanes), first - members.start);
            self.load(engine, &pack);
            engine.sweep_forward(context, reverses, outputs)?;
            if reverses {
                self.weigh(&pack, weights);
                engine.reverse(context, weights, adjoints)?;
            }
            for (plane, shard) in shard.chunks_exact_mut(shape.shard_words()).enumerate() {
                let outputs = &outputs[plane * shape.outputs * lanes..][..shape.outputs * lanes];
                if shape.collects {
                    gather(
                        outputs,
                        shape.outputs,
                        lanes,
                        &mut shard[done * shape.outputs..][..pack.len() * shape.outputs],
                    );
                } else {
                    for (sum, lanes) in shard.iter_mut().zip(outputs.chunks_exact(lanes)) {
                        *sum = lanes[..pack.len()].iter().fold(*sum, |sum, output| sum + output);
                    }
                }
                if reverses {
                    let (own, shared) =
                        adjoints[(plane * shape.body.inputs + 1 + shape.data) * lanes..].split_at(shape.values * lanes);
                    gather(
                        own,
                        shape.values,
                        lanes,
                        &mut shard[output_part + done * shape.values..][..pack.len() * shape.values],
                    );
                    totals[plane * shared_len..][..shared_len]
                        .iter_mut()
                        .zip(shared)
                        .for_each(|(total, adjoint)| *total += adjoint);
                }
            }
        }
        for (plane, shard) in shard.chunks_exact_mut(shape.shard_words()).enumerate().filter(|_| reverses) {
            let totals = totals[plane * shared_len..][..shared_len].chunks_exact(lanes);
            shard[output_part + value_part..].iter_mut().zip(totals).for_each(|(sum, lanes)| *sum = lanes.iter().sum());
        }
        Ok(())
    }

    /// Adds a finished shard to the results and to the adjoints, where these are not empty.
    fn merge(&self, members: Range<usize>, shard: &[f64], results: &mut [f64], adjoints: &mut [f64]) {
        let (shape, planes, [output_part, value_part, shared]) = (self.shape, self.width.planes, self.shape.parts());
        let add =
            |totals: &mut [f64], terms: &[f64]| totals.iter_mut().zip(terms).for_each(|(total, term)| *total += term);
        let copy = |all: &mut [f64], own: &[f64], columns: usize| {
            all[members.start * columns..members.end * columns].copy_from_slice(&own[..members.len() * columns]);
        };
        let shards = shard.chunks_exact(shape.shard_words());
        for (shard, results) in shards.clone().zip(results.chunks_mut((results.len() / planes).max(1))) {
            if shape.collects { copy(results, shard, shape.outputs) } else { add(results, shard) }
        }
        for (shard, adjoints) in shards.zip(adjoints.chunks_mut((adjoints.len() / planes).max(1))) {
            let (values, common) = adjoints.split_at_mut(adjoints.len() - shared);
            copy(values, &shard[output_part..], shape.values);
            add(common, &shard[output_part + value_part..]);
        }
    }
}

impl Ensemble {
    fn run(
        &mut self,
        call: &mut Call<'_>,
        arguments: &[f64],
        weights: Weights<'_>,
        results: &mut [f64],
        adjoints: &mut [f64],
    ) -> Result<()> {
        // An ensemble inside this one runs whole.
        let chosen = call.context.members.take();
        let members = chosen.clone().unwrap_or(0..Shape::of(call.structure).members);
        let outcome = self.run_members(
            call,
            members.start as usize..members.end as usize,
            arguments,
            weights,
            [results, adjoints],
        );
        call.context.members = chosen;
        outcome
    }

    fn run_members(
        &mut self,
        call: &mut Call<'_>,
        members: Range<usize>,
        arguments: &[f64],
        weights: Weights<'_>,
        [results, adjoints]: [&mut [f64]; 2],
    ) -> Result<()> {
        let (shape, reverses) = (Shape::of(call.structure), call.reverses);
        let (needs, transfer, shard_words) = (needs(shape.body), shape.transfer_words(), shape.shard_words() as u64);
        let [least, roomy] =
            [needs.least, needs.roomy].map(|words| words[usize::from(reverses)].saturating_add(transfer));
        // The lanes do not depend on the threads, since they set the order of the adjoints' sum.
        let room = call.words - shard_words;
        let lanes = shape.lanes(roomy, (room / roomy).max((room / least).min(LANES as u64)));
        let lane_words = roomy.min(room / lanes as u64);
        let pack_words = lane_words * lanes as u64;
        let workers = threads::count(call.context.threads, call.structure.work)
            .min((call.words / (pack_words + shard_words)) as usize);
        let waiting = ((call.words / workers as u64 - pack_words) / shard_words).min(shape.waiting_shards() as u64);
        let shard_work = (call.structure.work / shape.members.max(1) + 1)
            * shape.shard as u64
            * if matches!(weights, Weights::None) { 1 } else { 2 };
        let wave_len = (WAVE_WORK / shard_work).clamp(1, waiting) as usize * workers;

        let width = call.width(lanes);
        let goal = Goal::new(reverses, None).within(lane_words - transfer, width);
        let job = Job { shape, width, goal, data: &call.structure.data, arguments, weights };
        let worker = || Worker { engine: engine(shape.body), transfer: Buffer::default() };
        self.workers.resize_with(workers.max(self.workers.len()), worker);
        let shard_len = shape.shard_words() * width.planes;
        let waiting = self.waiting.cover(wave_len * shard_len)?;
        results.fill(0.0);
        adjoints.fill(0.0);
        for start in members.clone().step_by(wave_len * shape.shard) {
            let end = members.end.min(start + wave_len * shape.shard);
            let shards = (start..end).step_by(shape.shard).map(|first| first..end.min(first + shape.shard));
            let (tasks, work) =
                (shards.clone().zip(waiting.chunks_exact_mut(shard_len)), shard_work * shards.len() as u64);
            threads::share_out(
                &mut self.workers[..workers],
                tasks,
                call.context,
                work,
                |worker, context, (members, shard)| job.run_shard(worker, context, members, shard),
            )?;
            shards
                .zip(waiting.chunks_exact(shard_len))
                .for_each(|(members, shard)| job.merge(members, shard, results, adjoints));
        }
        Ok(())
    }
}

impl Rule for Ensemble {
    fn forward(
        &mut self,
        call: &mut Call<'_>,
        arguments: &[f64],
        results: &mut [f64],
        memo: Option<&mut Stack>,
    ) -> Result<()> {
        match memo {
            Some(memo) if Shape::of(call.structure).keeps_gradient() => {
                self.run(call, arguments, Weights::One, results, memo.push(arguments.len())?)
            }
            _ => {
                memo.map_or(Ok(()), |memo| memo.push_copy(arguments))?;
                self.run(call, arguments, Weights::None, results, &mut [])
            }
        }
    }

    fn reverse(&mut self, call: &mut Call<'_>, memo: &mut Stack, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        let kept = memo.pop(adjoints.len());
        if Shape::of(call.structure).keeps_gradient() {
            adjoints.fill(0.0);
            pull_planes(call, kept, (weights, 0..call.structure.results), (adjoints, 0..call.structure.arguments));
            return Ok(());
        }
        self.run(call, kept, Weights::Given(weights), &mut [], adjoints)
    }
}
