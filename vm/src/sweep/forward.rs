//! The forward sweep: values, their tangents, and the slopes for the reverse sweep.

use super::{Reached, Sweep};
use crate::code::Operand;
use crate::code::script::{Address, Application, Space, Task, part};
use crate::elemental::{MAX_ARITY, Op};
use crate::kernel::{CODE_AHEAD, Map, Stream, prefetch};
use std::ops::Range;
use std::ptr::null_mut;

/// A guard that failed.
pub struct Violation {
    pub op: Op,
    pub site: u32,
    pub values: [f64; 2],
}

impl Sweep<'_> {
    /// Runs tasks from number `from` up to the next node.
    #[inline]
    pub fn forward(&mut self, from: usize) -> Result<Reached, Violation> {
        let script = &self.block.forward;
        if from == 0 {
            self.prefetch(script, true);
        }
        for (number, task) in (from..).zip(&script.tasks[from..]) {
            prefetch(task, CODE_AHEAD);
            match *task {
                Task::Chain { len, ref steps, ref closings } => self.chain(script, len, steps, closings),
                Task::Apply(ref application) => self.apply(application)?,
                Task::Singles { ref range, saved } => self.forward_singles(range, saved)?,
                Task::Gather { from, len, active, row } => {
                    (0..if active { self.planes } else { 1 }).for_each(|plane| _ = self.gather(from, len, plane, row));
                }
                Task::Sums(ref range) => self.forward_sums(part(&script.sums, range)),
                Task::Node(node) => return Ok(Some((number, node))),
                Task::Scatter { .. } | Task::Unsum { .. } => unreachable!("it belongs to the reverse sweep"),
            }
        }
        Ok(None)
    }

    #[inline(always)]
    fn forward_singles(&self, range: &Range<u32>, saved: u32) -> Result<(), Violation> {
        if self.lanes() > 1 {
            return self.forward_singles_in_lanes(range, saved);
        }
        let singles = self.block.singles_in(range);
        let kernel = self.kernels.singles[usize::from(self.planes == 2)][usize::from(self.saves())];
        // SAFETY: `Sweep::new` checked the files against the block.
        match unsafe { kernel(singles, self.files(saved)) } {
            None => Ok(()),
            Some(position) => {
                let site = self.block.single_sites[range.start as usize + position];
                Err(self.violation(&singles[position].as_application(0, site)))
            }
        }
    }

    #[inline(always)]
    pub(super) fn apply(&self, run: &Application) -> Result<(), Violation> {
        let dual = self.planes == 2 && run.active;
        // SAFETY: `Sweep::new` checked the files against the block, with room to round a run up
        // to whole vectors, and validation rules out overlaps.
        let failed =
            unsafe { self.kernels.maps.get_unchecked(run.op as usize)[usize::from(dual)](&self.map(run, dual)) };
        if failed { Err(self.violation(run)) } else { Ok(()) }
    }

    #[inline(always)]
    fn map(&self, run: &Application, dual: bool) -> Map {
        let mut map = Map {
            len: usize::from(run.len) * self.lanes(),
            values: [Stream::ZEROS; MAX_ARITY],
            result: self.slot(run.result, 0),
            slopes: [null_mut(); MAX_ARITY],
            tangents: [Stream::ZEROS; MAX_ARITY],
            result_plane: self.slot_plane,
            slope_plane: self.frame_plane,
        };
        for (k, operand) in run.operands.into_iter().enumerate().take(run.op.arity()) {
            map.values[k] = self.stream(operand, run.len.into(), 0, k);
            if dual && operand.is_active() {
                map.tangents[k] = self.stream(operand, run.len.into(), 1, k);
            }
            if run.slopes[k] < self.memory.saved_below {
                map.slopes[k] = self.at(Space::Frame, run.slopes[k], 0);
            }
        }
        map
    }

    /// An operand as the kernel of an elemental reads it.
    #[inline(always)]
    fn stream(&self, operand: Address, len: u32, plane: usize, row: usize) -> Stream {
        if self.lanes() > 1 && operand.is_uniform() != (operand.space() == Space::Constants) {
            return Stream { start: self.spread(operand, len, plane, self.row(row)), repeats: false };
        }
        Stream { start: self.memory.pointer(operand, plane), repeats: operand.is_uniform() }
    }

    /// Writes out one slot for each element, or each element's constant for each lane.
    #[inline(never)]
    fn spread(&self, operand: Address, len: u32, plane: usize, row: u32) -> *const f64 {
        if operand.is_uniform() {
            return self.gather(Operand::Slots { first: operand.at(), stride: 0 }, len, plane, row);
        }
        let row = self.at(Space::Scratch, row, plane);
        // SAFETY: a row holds the longest run.
        let words = unsafe { std::slice::from_raw_parts_mut(row, len as usize * self.lanes()) };
        let constants = &self.block.constants[operand.at() as usize..];
        words.chunks_exact_mut(self.lanes()).zip(constants).for_each(|(lanes, &constant)| lanes.fill(constant));
        row
    }

    #[cold]
    fn violation(&self, guard: &Application) -> Violation {
        let map = self.map(guard, false);
        // SAFETY: a guard has two operands, which are valid for its length.
        let read = |stream: Stream, at: usize| unsafe { *stream.start.add(if stream.repeats { 0 } else { at }) };
        let mut pairs = (0..map.len).map(|at| [0, 1].map(|k| read(map.values[k], at)));
        let values = pairs.find(|&[a, b]| guard.op.evaluate([a, b, b]) != 0.0).expect("one element failed");
        Violation { op: guard.op, site: guard.result, values }
    }
}
