//! Many points of one tape, across SIMD lanes and threads.

use super::workspace::Workspace;
use super::{Evaluation, Mode, Vm};
use crate::plan::{DEFAULT_BUDGET, Goal};
use crate::runtime::{Context, Rows, WAVE_WORK, gather, threads};
use crate::structures::{engine, needs};
use advm_ir::{Error, Result};
use std::ops::Range;

/// The points of a [`Vm::batch`]. Each array is row-major, with one row for all points or one for each.
///
/// ```
/// use advm::{Batch, Mode};
///
/// let tape = advm::record(&[1.0], |x| vec![if x[0] > 0.0 { x[0] * x[0] } else { x[0] }])?;
/// let results = tape.vm().batch(Mode::Adjoint, &Batch::new(3, &[2.0, -1.0, 3.0]))?;
/// assert_eq!(results.get(2).unwrap().adjoint, [6.0]);
/// assert!(matches!(results.failures(), [(1, advm::Error::Guard(_))]));
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Batch<'a> {
    count: usize,
    points: &'a [f64],
    directions: &'a [f64],
    weights: Option<&'a [f64]>,
    parameters: Option<&'a [f64]>,
}

impl<'a> Batch<'a> {
    /// A batch of `count` points.
    pub fn new(count: usize, points: &'a [f64]) -> Batch<'a> {
        Batch { count, points, directions: &[], weights: None, parameters: None }
    }

    /// The directions, for the modes that take one.
    pub fn directions(self, directions: &'a [f64]) -> Batch<'a> {
        Batch { directions, ..self }
    }

    /// The weights, in place of ones.
    pub fn weights(self, weights: &'a [f64]) -> Batch<'a> {
        Batch { weights: Some(weights), ..self }
    }

    /// The parameters, in place of the VM's.
    pub fn parameters(self, parameters: &'a [f64]) -> Batch<'a> {
        Batch { parameters: Some(parameters), ..self }
    }
}

/// The results of a batch, in the order of its points.
#[derive(Clone, Debug)]
pub struct BatchResults {
    count: usize,
    lengths: [usize; 4],
    pub(super) arrays: [Vec<f64>; 4],
    pub(super) failures: Vec<(usize, Error)>,
}

impl BatchResults {
    /// The number of points.
    pub fn len(&self) -> usize {
        self.count
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The results at one point, or why it has none.
    ///
    /// # Panics
    /// If `point` is not below [`len`](Self::len).
    pub fn get(&self, point: usize) -> Result<Evaluation<'_>, &Error> {
        assert!(point < self.count, "point {point} of {}", self.count);
        match self.failures.binary_search_by_key(&point, |failure| failure.0) {
            Ok(failure) => Err(&self.failures[failure].1),
            Err(_) => {
                Ok(Evaluation::new([0, 1, 2, 3].map(|k| &self.arrays[k][point * self.lengths[k]..][..self.lengths[k]])))
            }
        }
    }

    /// The results of all points, a row for each. The rows of points that failed are NaN.
    pub fn all(&self) -> Evaluation<'_> {
        Evaluation::new(self.arrays.each_ref().map(Vec::as_slice))
    }

    /// The points at which a guard or a solver failed, in order.
    pub fn failures(&self) -> &[(usize, Error)] {
        &self.failures
    }
}

/// One row for all points, or one for each.
fn rows<'a>(what: &'static str, numbers: &'a [f64], len: usize, count: usize) -> Result<Rows<'a>> {
    if numbers.len() == len {
        return Ok(Rows::repeated(numbers));
    }
    Error::check_length(what, len.saturating_mul(count), numbers.len()).map(|()| Rows::packed(numbers, len))
}

struct Job<'a> {
    mode: Mode,
    goal: Goal,
    lanes: usize,
    lengths: [usize; 4],
    members: Option<&'a Range<u64>>,
    /// Points, parameters, directions and weights.
    rows: [Rows<'a>; 4],
}

/// Some points, and the rows of their results.
struct Share<'a> {
    points: Range<usize>,
    arrays: [&'a mut [f64]; 4],
    failures: Vec<(usize, Error)>,
}

impl Job<'_> {
    fn run(&self, workspace: &mut Workspace, context: &mut Context, share: &mut Share<'_>) -> Result<()> {
        for first in share.points.clone().step_by(self.lanes) {
            let points = first..share.points.end.min(first + self.lanes);
            let packed = self.lanes > 1 && failure(self.run_pack(workspace, context, &points))?.is_none();
            if packed {
                self.store(workspace, self.lanes, &points, share);
                continue;
            }
            // One failure spoils its pack, whose points then run alone.
            for point in points {
                match failure(self.run_point(workspace, context, point))? {
                    None => self.store(workspace, 1, &(point..point + 1), share),
                    Some(error) => {
                        for (array, len) in share.arrays.iter_mut().zip(self.lengths) {
                            array[(point - share.points.start) * len..][..len].fill(f64::NAN);
                        }
                        share.failures.push((point, error));
                    }
                }
            }
        }
        Ok(())
    }

    fn run_point(&self, workspace: &mut Workspace, context: &mut Context, point: usize) -> Result<()> {
        workspace.prepare(self.mode.width(1), self.goal)?;
        workspace.run_point(self.mode, context, self.members, self.rows.map(|rows| rows.row(point)))
    }

    fn run_pack(&self, workspace: &mut Workspace, context: &mut Context, points: &Range<usize>) -> Result<()> {
        let ([x, parameters, v, w], lanes) = (self.rows, self.lanes);
        workspace.prepare(self.mode.width(lanes), self.goal)?;
        workspace.sweep(self.mode, context, |workspace| {
            parameters.spread(points, lanes, x.spread(points, lanes, workspace.engine.inputs(0)));
            if self.mode.has_direction() {
                v.spread(points, lanes, workspace.engine.inputs(1)).fill(0.0);
            }
            if self.mode.has_weights() {
                w.spread(points, lanes, &mut workspace.weights).fill(0.0);
            }
        })
    }

    fn store(&self, workspace: &Workspace, lanes: usize, points: &Range<usize>, share: &mut Share<'_>) {
        for ((dense, array), len) in
            workspace.results(self.lengths).into_iter().zip(&mut share.arrays).zip(self.lengths)
        {
            gather(dense, len, lanes, &mut array[(points.start - share.points.start) * len..][..points.len() * len]);
        }
    }
}

/// Tells what is wrong with one point from what stops the whole batch.
fn failure(outcome: Result<()>) -> Result<Option<Error>> {
    match outcome {
        Err(error @ (Error::Guard(_) | Error::Solver { .. })) => Ok(Some(error)),
        other => other.map(|()| None),
    }
}

impl Vm {
    /// Replays many points, with the same bits as one call for each. A guard or a solver that fails
    /// at one point does not disturb the others. For more points than fit in memory, call it on one
    /// chunk after another.
    pub fn batch(&mut self, mode: Mode, batch: &Batch<'_>) -> Result<BatchResults> {
        self.batch_keeping(mode, batch, mode.lengths(&self.tape))
    }

    /// A result whose length is given as 0 is not kept.
    pub(super) fn batch_keeping(&mut self, mode: Mode, batch: &Batch<'_>, lengths: [usize; 4]) -> Result<BatchResults> {
        let (count, inputs, outputs) = (batch.count, self.tape.inputs().len(), self.tape.outputs().len());
        let ones = vec![1.0; outputs];
        let unused = Rows::repeated(&[]);
        let rows = [
            rows("the points", batch.points, inputs, count)?,
            rows("the parameters", batch.parameters.unwrap_or(&self.parameters), self.parameters.len(), count)?,
            if mode.has_direction() { rows("the directions", batch.directions, inputs, count)? } else { unused },
            if mode.has_weights() {
                rows("the weights", batch.weights.unwrap_or(&ones), outputs, count)?
            } else {
                unused
            },
        ];
        let (lanes, workers, goal) = self.divide(mode, count);
        let job = Job { mode, goal, lanes, lengths, members: self.members.as_ref(), rows };
        let mut results =
            BatchResults { count, lengths: job.lengths, arrays: Default::default(), failures: Vec::new() };
        for (array, len) in results.arrays.iter_mut().zip(job.lengths) {
            *array = threads::zeros(len.saturating_mul(count))?;
        }

        let work = (self.tape.program().work + 1) * if mode.has_weights() { 2 } else { 1 };
        let share_len = (WAVE_WORK / 16 / work).clamp(1, count.div_ceil(4 * workers).max(1) as u64) as usize;
        let share_len = share_len.next_multiple_of(lanes);
        let mut rest = results.arrays.each_mut().map(Vec::as_mut_slice);
        let mut shares = (0..count).step_by(share_len).map(|first| {
            let points = first..count.min(first + share_len);
            let arrays = [0, 1, 2, 3]
                .map(|k| rest[k].split_off_mut(..points.len() * job.lengths[k]).expect("each point has a row"));
            Share { points, arrays, failures: Vec::new() }
        });
        self.workspaces.resize_with(workers.max(self.workspaces.len()), || Workspace::new(engine(self.tape.program())));
        self.context.watch.start(work.saturating_mul(count as u64));
        let wave_len = (WAVE_WORK / work / share_len as u64).max(1) as usize * workers;
        loop {
            let mut wave: Vec<Share<'_>> = shares.by_ref().take(wave_len).collect();
            if wave.is_empty() {
                return Ok(results);
            }
            let work = work.saturating_mul((wave.len() * share_len) as u64);
            threads::share_out(
                &mut self.workspaces[..workers],
                wave.iter_mut(),
                &mut self.context,
                work,
                |workspace, context, share| job.run(workspace, context, share),
            )?;
            results.failures.extend(wave.into_iter().flat_map(|share| share.failures));
        }
    }

    /// The lanes, the threads, and each thread's goal.
    fn divide(&self, mode: Mode, count: usize) -> (usize, usize, Goal) {
        let (program, reverses) = (self.tape.program(), mode.has_weights());
        let words = needs(program).roomy[usize::from(reverses)].saturating_mul(mode.width(1).planes as u64).max(1);
        let copies = self.budget.unwrap_or(DEFAULT_BUDGET) / size_of::<f64>() as u64 / words;
        let workers = threads::count(self.context.threads, program.work.saturating_mul(count as u64));
        let workers = workers.min(count).min(usize::try_from(copies).unwrap_or(usize::MAX)).max(1);
        let lanes = if self.members.is_some() || program.is_wide() {
            1
        } else {
            threads::lanes(words, count.div_ceil(workers) as u64, copies / workers as u64)
        };
        (lanes, workers, Goal::new(reverses, self.budget.map(|budget| budget / workers as u64)))
    }
}
