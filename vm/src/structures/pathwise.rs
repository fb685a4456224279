//! A loop without a state, whose trips run across lanes and threads. Each pack of them is reversed straight after its
//! forward sweep.
//!
//! The trips are cut into tasks by the tape alone, and the tasks are merged in their order. So no thread changes a bit.

use super::{Call, Demand, Rule, engine, needs, pull_planes};
use crate::build::Pack;
use crate::plan::{Goal, Width};
use crate::runtime::threads::Tray;
use crate::runtime::{Context, Engine, Packs, WAVE_WORK, add, plane_of, plane_of_mut, threads};
use advm_backend::{Buffer, Stack};
use advm_ir::Result;
use advm_ir::kernel::LANES;
use advm_ir::program::{Kind, Layout, Loop, Order, Origin, Structure};
use std::ops::Range;
use std::sync::Arc;

/// A task has about this many operations, unless its results would then be more than so many numbers.
const TASK_WORK: usize = 1 << 16;
const TASK_WORDS: usize = 1 << 12;

/// One way to run the loop.
struct Way {
    layout: Layout,
    pack: Pack,
    /// The trips in a task.
    task: usize,
}

impl Way {
    /// The quick way if there is one, and the one that needs least memory.
    fn both(structure: &Structure) -> (Option<Way>, Way) {
        let (body, layout) = (&structure.bodies[0], structure.layout().expect("the rule was chosen by kind"));
        let way = |pack: Pack| {
            let trips = (TASK_WORK / (body.work as usize + 1))
                .min(TASK_WORDS / (1 + layout.values + layout.collected + layout.sums))
                .max(1);
            let task = match layout.order {
                Order::Strict if pack.rows > 1 || body.is_wide() => trips.next_multiple_of(pack.rows),
                _ => layout.shard().max(pack.rows),
            };
            Way { layout, pack, task: task.min(layout.trips.max(1)) }
        };
        (Pack::wide(body, None, layout).map(way), way(Pack::single(body, layout)))
    }

    /// For each sum of a task: its terms, or those of its shards.
    fn terms(&self) -> usize {
        if self.layout.order == Order::Strict { self.task } else { self.task.div_ceil(self.layout.shard()) }
    }

    /// One plane of a task's collected rows, of its terms, and of the adjoints of its values and of what is shared.
    fn parts(&self) -> [usize; 4] {
        let Layout { collected, sums, values, shared, .. } = self.layout;
        [collected * self.task, sums * self.terms(), values * self.task, shared]
    }

    fn task_words(&self) -> u64 {
        self.parts().iter().sum::<usize>() as u64
    }

    /// The least and the most words of use to one lane.
    fn lane_words(&self, reverses: bool) -> [u64; 2] {
        let needs = needs(&self.pack.program);
        [needs.least, needs.roomy].map(|words| words[usize::from(reverses)].max(1))
    }

    /// A body that cannot be packed gets a trip in each lane, if `room` of them fit.
    fn lanes(&self, words: u64, room: u64) -> usize {
        if self.pack.rows > 1 || self.pack.program.is_wide() {
            1
        } else {
            threads::lanes(words, self.task as u64, room)
        }
    }
}

/// With one sum, the gradient is taken in the forward sweep, and kept.
fn keeps_gradient(layout: Layout) -> bool {
    (layout.collected, layout.sums) == (0, 1)
}

pub fn demand(structure: &Structure, reverses: bool) -> Demand {
    let (quick, small) = Way::both(structure);
    let best = quick.as_ref().unwrap_or(&small);
    let roomy = best.lane_words(reverses)[1];
    let worker = roomy.saturating_mul(best.lanes(roomy, u64::MAX) as u64).saturating_add(2 * best.task_words());
    Demand {
        kept: structure.arguments as u64,
        least: [best, &small]
            .map(|way| way.lane_words(reverses)[0].saturating_add(way.task_words()))
            .into_iter()
            .min()
            .unwrap_or(0),
        roomy: worker.saturating_mul(threads::most(structure.work) as u64),
        borrowed: 0,
        repeats: if keeps_gradient(small.layout) { 0.0 } else { 1.0 },
    }
}

pub struct Pathwise {
    ways: (Option<Way>, Way),
    workers: Vec<Engine>,
    trays: Vec<Tray>,
}

/// What each trip's outputs are weighted with.
#[derive(Clone, Copy)]
enum Weights<'a> {
    None,
    One,
    Given(&'a [f64]),
}

struct Job<'a> {
    way: &'a Way,
    width: Width,
    goal: Goal,
    data: &'a [f64],
    arguments: &'a [f64],
    weights: Weights<'a>,
}

impl Job<'_> {
    fn parts<'b>(&self, task: &'b mut [f64], plane: usize) -> [&'b mut [f64]; 4] {
        let mut rest = &mut task[plane * self.way.task_words() as usize..];
        self.way.parts().map(|len| rest.split_off_mut(..len).expect("the buffer covers its parts"))
    }

    /// The pack's trips are these rows of the task.
    fn read_outputs(&self, packs: &mut Packs<'_>, plane: usize, rows: Range<usize>, task: &mut [f64]) {
        let (layout, [collected, sums, ..]) = (self.way.layout, self.parts(task, plane));
        packs.collect(plane, false, &mut collected[rows.start * layout.collected..rows.end * layout.collected]);
        for (own, column) in sums.chunks_exact_mut(self.way.terms()).zip(layout.collected..) {
            let Some(mut terms) = packs.column(column, plane, false) else { continue };
            if layout.order == Order::Strict {
                own[rows.clone()].copy_from_slice(terms);
                continue;
            }
            while !terms.is_empty() {
                let (row, shard) = (rows.end - terms.len(), layout.shard());
                let (now, later) = terms.split_at(terms.len().min(shard - row % shard));
                (own[row / shard], terms) = (now.iter().fold(own[row / shard], |sum, term| sum + term), later);
            }
        }
    }

    fn run(&self, engine: &mut Engine, context: &mut Context, trips: Range<usize>, task: &mut Buffer) -> Result<()> {
        let (layout, pack, planes) = (self.way.layout, &self.way.pack, self.width.planes);
        let reverses = !matches!(self.weights, Weights::None);
        engine.prepare(self.width, self.goal)?;
        let task = task.cover(planes * self.way.task_words() as usize)?;
        task.fill(0.0);
        engine.sweeping(context, reverses, |body| {
            let mut packs = Packs::new(body, pack, layout, self.data, 1);
            packs.bind(self.arguments, layout.trips);
            for first in trips.clone().step_by(packs.rows) {
                let own = first..trips.end.min(first + packs.rows);
                let rows = own.start - trips.start..own.end - trips.start;
                packs.load(own.clone(), self.arguments, &[], false);
                packs.body.forward(reverses)?;
                for plane in 0..planes {
                    match self.weights {
                        Weights::None => {}
                        Weights::One => packs.weigh(plane, [&[], &[], &[f64::from(plane == 0)]]),
                        Weights::Given(weights) => {
                            let weights = plane_of(weights, plane, planes);
                            let collected = &weights[layout.collected_results(own.clone())];
                            packs.weigh(plane, [&[], collected, &weights[layout.sum_results()]]);
                            continue;
                        }
                    }
                    self.read_outputs(&mut packs, plane, rows.clone(), task);
                }
                if reverses {
                    packs.body.reverse_blocks()?;
                }
                for plane in (0..planes).filter(|_| reverses) {
                    let [.., values, shared] = self.parts(task, plane);
                    packs.unload(plane, [&mut values[layout.value_arguments(rows.clone())], &mut [], shared]);
                }
            }
            (0..planes).filter(|_| reverses).for_each(|plane| packs.unbind(plane, self.parts(task, plane)[3]));
            Ok(())
        })
    }

    /// Adds a finished task to the results and to the adjoints, where these are not empty.
    fn merge(&self, trips: Range<usize>, task: &mut [f64], results: &mut [f64], adjoints: &mut [f64]) {
        let (layout, planes) = (self.way.layout, self.width.planes);
        let count = if layout.order == Order::Strict { trips.len() } else { trips.len().div_ceil(layout.shard()) };
        for plane in 0..planes {
            let [collected, terms, values, shared] = self.parts(task, plane);
            if !results.is_empty() {
                let results = plane_of_mut(results, plane, planes);
                results[layout.collected_results(trips.clone())]
                    .copy_from_slice(&collected[..trips.len() * layout.collected]);
                for (sum, terms) in results[layout.sum_results()].iter_mut().zip(terms.chunks_exact(self.way.terms())) {
                    *sum = terms[..count].iter().fold(*sum, |sum, term| sum + term);
                }
            }
            if !adjoints.is_empty() {
                let adjoints = plane_of_mut(adjoints, plane, planes);
                adjoints[layout.value_arguments(trips.clone())].copy_from_slice(&values[..trips.len() * layout.values]);
                add(&mut adjoints[layout.shared_arguments()], shared);
            }
        }
    }

    /// The sums start at their arguments, whose adjoints are the weights.
    fn start(&self, results: &mut [f64], adjoints: &mut [f64]) {
        let (layout, planes) = (self.way.layout, self.width.planes);
        results.fill(0.0);
        adjoints.fill(0.0);
        for plane in (0..planes).filter(|_| layout.order == Order::Strict) {
            if !results.is_empty() {
                let starts = &plane_of(self.arguments, plane, planes)[layout.start_arguments()];
                plane_of_mut(results, plane, planes)[layout.sum_results()].copy_from_slice(starts);
            }
            let starts = plane_of_mut(adjoints, plane, planes).get_mut(layout.start_arguments()).unwrap_or_default();
            match self.weights {
                Weights::Given(weights) => {
                    starts.copy_from_slice(&plane_of(weights, plane, planes)[layout.sum_results()])
                }
                _ => starts.fill(f64::from(plane == 0)),
            }
        }
    }
}

impl Pathwise {
    pub fn new(structure: &Structure) -> Pathwise {
        Pathwise { ways: Way::both(structure), workers: Vec::new(), trays: Vec::new() }
    }

    fn run(
        &mut self,
        call: &mut Call<'_>,
        arguments: &[f64],
        weights: Weights<'_>,
        ends: [&mut [f64]; 2],
    ) -> Result<()> {
        // An ensemble inside this one runs whole.
        let chosen = call.context.members.take();
        let is_ensemble = matches!(call.structure.kind, Kind::Loop(Loop { origin: Origin::Ensemble, .. }));
        let members =
            chosen.as_ref().filter(|_| is_ensemble).map(|members| members.start as usize..members.end as usize);
        let outcome = self.run_trips(call, members.unwrap_or(0..self.ways.1.layout.trips), arguments, weights, ends);
        call.context.members = chosen;
        outcome
    }

    fn run_trips(
        &mut self,
        call: &mut Call<'_>,
        trips: Range<usize>,
        arguments: &[f64],
        weights: Weights<'_>,
        [results, adjoints]: [&mut [f64]; 2],
    ) -> Result<()> {
        let fits = |way: &&Way| way.lane_words(call.reverses)[0].saturating_add(way.task_words()) <= call.words;
        let way = self.ways.0.as_ref().filter(fits).unwrap_or(&self.ways.1);
        // The lanes do not depend on the threads, since they set the order of the adjoints' sum.
        let ([least, roomy], room) = (way.lane_words(call.reverses), call.words - way.task_words());
        let lanes = way.lanes(roomy, (room / roomy).max((room / least).min(LANES as u64)));
        let lane_words = roomy.min(room / lanes as u64);
        let workers = threads::count(call.context.threads, call.structure.work)
            .min((call.words / (lane_words * lanes as u64 + 2 * way.task_words())).max(1) as usize);
        self.workers.retain(|worker| Arc::ptr_eq(worker.program(), &way.pack.program));
        self.workers.resize_with(workers.max(self.workers.len()), || engine(&way.pack.program));
        self.trays.resize_with(threads::trays(workers).max(self.trays.len()), Tray::default);

        let width = call.width(lanes);
        let goal = Goal::new(call.reverses, None).within(lane_words, width);
        let job = Job { way, width, goal, data: &call.structure.data, arguments, weights };
        job.start(results, adjoints);
        let sweeps = if matches!(weights, Weights::None) { 1 } else { 2 };
        let task_work = (call.structure.work / way.layout.trips.max(1) as u64 + 1) * way.task as u64 * sweeps;
        let wave = (WAVE_WORK / task_work).max(1) as usize * workers * way.task;
        for start in trips.clone().step_by(wave) {
            let end = trips.end.min(start + wave);
            let tasks = (end - start).div_ceil(way.task);
            let trips = |task: usize| start + task * way.task..end.min(start + (task + 1) * way.task);
            threads::share_in_order(
                (&mut self.workers[..workers], &mut self.trays[..threads::trays(workers)]),
                tasks,
                (call.context, task_work * tasks as u64),
                |worker, context, task, tray| job.run(worker, context, trips(task), tray),
                |task, tray| job.merge(trips(task), tray, results, adjoints),
            )?;
        }
        Ok(())
    }
}

impl Rule for Pathwise {
    fn forward(
        &mut self,
        call: &mut Call<'_>,
        arguments: &[f64],
        results: &mut [f64],
        memo: Option<&mut Stack>,
    ) -> Result<()> {
        match memo {
            Some(memo) if keeps_gradient(self.ways.1.layout) => {
                self.run(call, arguments, Weights::One, [results, memo.push(arguments.len())?])
            }
            _ => {
                memo.map_or(Ok(()), |memo| memo.push_copy(arguments))?;
                self.run(call, arguments, Weights::None, [results, &mut []])
            }
        }
    }

    fn reverse(&mut self, call: &mut Call<'_>, memo: &mut Stack, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        let kept = memo.pop(adjoints.len());
        if keeps_gradient(self.ways.1.layout) {
            adjoints.fill(0.0);
            pull_planes(call, kept, (weights, 0..call.structure.results), (adjoints, 0..call.structure.arguments));
            return Ok(());
        }
        self.run(call, kept, Weights::Given(weights), [&mut [], adjoints])
    }
}
