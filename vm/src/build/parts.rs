//! Loop distribution: deals the steps of a draft out to kernels, each of which then runs over all the rows.
//!
//! ```text
//! m = max(m, x[i]);  y[i] = exp(x[i] - m) * sqrt(a)      once     sqrt(a)
//!                                                        serial   m = max(m, x[i])
//!                                                        lanes    y[i] = exp(x[i] - m) * ..
//! ```
//!
//! Only a step that is part of a recurrence has to be serial. So the terms of a running sum, product, minimum or maximum are
//! computed in lanes, and combined in the order of the rows.

use super::draft::{Draft, Feed, Source};
use advm_ir::elemental::Op;
use advm_ir::kernel::MAX_STEPS;
use std::ops::{Range, RangeInclusive};

/// Steps in lanes are one kernel up to this many, and are otherwise cut into stages.
pub const LONGEST_KERNEL: usize = MAX_STEPS / 2;
/// The cost of a stage. A short one spends its time on loads and stores, and a long one waits for its own results.
const STAGE_COST: RangeInclusive<u32> = 48..=192;
/// With fewer rows, a further map costs more than it saves.
const FEWEST_ROWS: usize = 16;

/// Phase 0 is what no row changes. Odd phases run in lanes, and the others are serial.
type Phase = u8;
const MOST_PHASES: Phase = 8;

#[derive(Default)]
pub(super) struct Parts {
    /// The steps, part by part.
    pub order: Vec<u32>,
    /// Among those.
    pub ranges: Vec<Range<usize>>,
    /// The first so many are the same for all rows.
    pub prologue: usize,
    /// By step: the place in the order of its last reader, or its own.
    pub last_reads: Vec<u32>,
    /// The most values that pass from one part to later ones.
    pub most_alive: usize,
    /// For each copy that was appended to the draft, the step whose site it has.
    pub originals: Vec<u32>,
    phases: Vec<Phase>,
    /// By carry. A running sum has none, since its kernel folds it in lanes.
    carry_phases: Vec<Option<Phase>>,
}

fn sources(draft: &Draft, step: usize) -> impl Iterator<Item = usize> {
    let operands = draft.steps[step].used_operands().iter();
    operands.filter_map(|&operand| if let Source::Step(source) = operand { Some(source as usize) } else { None })
}

/// By carry: whether it is only a running sum.
fn sums(draft: &Draft) -> Vec<bool> {
    if draft.carries.is_empty() {
        return Vec::new();
    }
    let (mut step_reads, mut carry_reads) = (vec![0; draft.steps.len()], vec![0; draft.carries.len()]);
    for &operand in draft.steps.iter().flat_map(|step| step.used_operands()) {
        match operand {
            Source::Step(step) => step_reads[step as usize] += 1,
            Source::Carry(carry) => carry_reads[carry as usize] += 1,
            Source::Column(_) => {}
        }
    }
    let in_every_row = draft.outputs.iter().filter(|output| !matches!(output.target, Feed::Uniform(_)));
    let nexts = draft.carries.iter().map(|carry| carry.next);
    in_every_row.map(|output| output.step).chain(nexts).for_each(|step| step_reads[step as usize] += 1);
    let is_sum = |number: usize| {
        let next = draft.carries[number].next as usize;
        let (op, side) = (draft.steps[next].op, |k| draft.steps[next].operands[k] == Source::Carry(number as u32));
        let adds = (matches!(op, Op::Add | Op::Sub) && side(0)) || (op == Op::Add && side(1));
        adds && step_reads[next] == 1 && carry_reads[number] == 1
    };
    (0..draft.carries.len()).map(is_sum).collect()
}

/// By step: whether a later row's own value depends on it. Past 64 carries, some share a bit, which errs towards yes.
fn recurrent(draft: &Draft, sums: &[bool]) -> Vec<bool> {
    let (count, bit) = (draft.steps.len(), |carry: usize| if sums[carry] { 0 } else { 1u64 << (carry % 64) });
    let (mut reads, mut feeds) = (vec![0; count], vec![0; count]);
    for (at, step) in draft.steps.iter().enumerate() {
        reads[at] = step.used_operands().iter().fold(0, |all, &operand| match operand {
            Source::Step(source) => all | reads[source as usize],
            Source::Carry(carry) => all | bit(carry as usize),
            Source::Column(_) => all,
        });
    }
    // For each carry, those that it depends on through any number of rows, and itself.
    let mut earlier: [u64; 64] = std::array::from_fn(|carry| 1 << carry);
    for (number, carry) in draft.carries.iter().enumerate().filter(|&(number, _)| !sums[number]) {
        earlier[number % 64] |= reads[carry.next as usize];
        feeds[carry.next as usize] |= bit(number);
    }
    let used = draft.carries.len().min(64);
    for through in 0..used {
        (0..used).for_each(|carry| earlier[carry] |= earlier[through] * (earlier[carry] >> through & 1));
    }
    (0..count).rev().for_each(|at| sources(draft, at).for_each(|source| feeds[source] |= feeds[at]));
    let is_recurrent =
        |at: usize| (0..used).any(|carry| reads[at] >> carry & 1 != 0 && earlier[carry] & feeds[at] != 0);
    (0..count).map(|at| reads[at] != 0 && is_recurrent(at)).collect()
}

impl Parts {
    /// One part with all the steps.
    pub fn keep_whole(&mut self, draft: &Draft) {
        let count = draft.steps.len() as u32;
        self.order.clear();
        self.order.extend(0..count);
        self.ranges.clear();
        self.ranges.push(0..count as usize);
        self.last_reads.clear();
        self.last_reads.resize(count as usize, 0);
        self.originals.clear();
        (self.prologue, self.most_alive) = (0, 0);
    }

    /// May append copies to the draft. Returns whether every part fits in a kernel.
    pub fn distribute(&mut self, draft: &mut Draft) -> bool {
        if draft.rows < FEWEST_ROWS && draft.steps.len() <= LONGEST_KERNEL {
            self.keep_whole(draft);
            return true;
        }
        let sums = sums(draft);
        self.find_phases(draft, &sums);
        self.originals.clear();
        if sums.contains(&false) {
            self.merge_short_phases(draft);
            self.copy_carries(draft);
        }
        self.cut(draft);
        self.ranges.iter().all(|range| range.len() <= MAX_STEPS)
    }

    /// The steps that are not in lanes.
    pub fn serial_steps(&self) -> usize {
        self.phases.iter().filter(|&&phase| phase > 0 && phase % 2 == 0).count()
    }

    fn find_phases(&mut self, draft: &Draft, sums: &[bool]) {
        let Parts { phases, carry_phases, .. } = self;
        let recurrent = if sums.contains(&false) { recurrent(draft, sums) } else { Vec::new() };
        phases.clear();
        phases.resize(draft.steps.len(), 0);
        draft.outputs.iter().for_each(|output| phases[output.step as usize] = 1);
        carry_phases.clear();
        carry_phases.extend(sums.iter().map(|&is_sum| (!is_sum).then_some(2)));
        let mut is_settled = false;
        while !is_settled {
            for (at, step) in draft.steps.iter().enumerate() {
                let earliest = step.used_operands().iter().fold(phases[at], |latest, &operand| {
                    latest.max(match operand {
                        Source::Step(source) => phases[source as usize],
                        Source::Carry(carry) => carry_phases[carry as usize].unwrap_or(1),
                        Source::Column(column) => {
                            Phase::from(!matches!(draft.columns[column as usize], Feed::Constant(_) | Feed::Uniform(_)))
                        }
                    })
                });
                let is_serial = recurrent.get(at) == Some(&true);
                let suits = earliest == 0 || (earliest % 2 == 0) == is_serial;
                phases[at] = (earliest + Phase::from(!suits)).min(MOST_PHASES);
            }
            is_settled = true;
            for (phase, carry) in carry_phases.iter_mut().zip(&draft.carries) {
                let Some(phase) = phase.as_mut().filter(|phase| **phase < phases[carry.next as usize]) else {
                    continue;
                };
                (*phase, is_settled) = (phases[carry.next as usize].next_multiple_of(2), false);
            }
        }
    }

    /// Steps in lanes join a serial neighbour if they cost less than handing their values on would.
    fn merge_short_phases(&mut self, draft: &Draft) {
        const COUNT: usize = MOST_PHASES as usize + 1;
        let (mut costs, mut crossing, mut is_handed_on) = ([0; COUNT], [0; COUNT], vec![false; draft.steps.len()]);
        for (at, step) in draft.steps.iter().enumerate() {
            let own = usize::from(self.phases[at]);
            costs[own] += step.op.cost();
            for source in sources(draft, at) {
                let other = usize::from(self.phases[source]);
                if other != own && other > 0 && !std::mem::replace(&mut is_handed_on[source], true) {
                    [own, other].into_iter().for_each(|phase| crossing[phase] += 1);
                }
            }
        }
        let (mut merged, mut serial) = ([0; COUNT], 2);
        for phase in (1..COUNT).step_by(2) {
            let pays = 2 * costs[phase] >= 6 + 3 * crossing[phase];
            serial = if pays { phase as Phase + 1 } else { serial };
            (merged[phase], merged[phase + 1]) = (serial - Phase::from(pays), serial);
        }
        let all = self.phases.iter_mut().chain(self.carry_phases.iter_mut().flatten());
        all.for_each(|phase| *phase = merged[usize::from(*phase)]);
    }

    /// A carry lives in one kernel. Where its next value or a reader is in another, a copy stands between them.
    fn copy_carries(&mut self, draft: &mut Draft) {
        let (count, mut copies) = (draft.steps.len(), vec![None; draft.carries.len()]);
        let mut copy = |draft: &mut Draft, phases: &mut Vec<Phase>, carry: usize, phase: Phase, of: Source| {
            phases.push(phase);
            self.originals.push(draft.carries[carry].next);
            let is_active = draft.carries[carry].active || draft.steps[draft.carries[carry].next as usize].active != 0;
            draft.step(Op::Copy, is_active.into(), [of; 3])
        };
        for (at, k) in (0..count).flat_map(|at| (0..3).map(move |k| (at, k))) {
            let Source::Carry(carry) = draft.steps[at].operands[k] else { continue };
            let (number, source) = (carry as usize, Source::Carry(carry));
            if let Some(phase) = self.carry_phases[number].filter(|&phase| phase != self.phases[at]) {
                let step = *copies[number].get_or_insert_with(|| copy(draft, &mut self.phases, number, phase, source));
                draft.steps[at].operands[k] = Source::Step(step);
            }
        }
        for number in 0..draft.carries.len() {
            let next = draft.carries[number].next;
            if let Some(phase) = self.carry_phases[number].filter(|&phase| phase != self.phases[next as usize]) {
                let step = copy(draft, &mut self.phases, number, phase, Source::Step(next));
                let lasts = draft.outputs.iter_mut().filter(|output| matches!(output.target, Feed::Uniform(_)));
                lasts.filter(|output| output.step == next).for_each(|output| output.step = step);
                draft.carries[number].next = step;
            }
        }
    }

    fn cut(&mut self, draft: &Draft) {
        let Parts { order, ranges, last_reads, phases, .. } = self;
        order.clear();
        order.extend(0..draft.steps.len() as u32);
        order.sort_by_key(|&step| phases[step as usize]);
        last_reads.clear();
        last_reads.resize(order.len(), 0);
        for (place, &step) in (0..).zip(&*order) {
            sources(draft, step as usize).chain([step as usize]).for_each(|read| last_reads[read] = place);
        }
        // By place: the values of earlier steps that are still to be read there.
        let mut alive = vec![0i32; order.len() + 1];
        for (place, &step) in order.iter().enumerate().filter(|&(_, &step)| phases[step as usize] > 0) {
            alive[place + 1] += 1;
            alive[last_reads[step as usize] as usize + 1] -= 1;
        }
        (1..alive.len()).for_each(|place| alive[place] += alive[place - 1]);
        ranges.clear();
        let mut first = 0;
        for steps in order.chunk_by(|&a, &b| phases[a as usize] == phases[b as usize]) {
            let (phase, end) = (phases[steps[0] as usize], first + steps.len());
            let is_staged = steps.len() > LONGEST_KERNEL && (phase == 0 || phase % 2 == 1);
            while first < end {
                let next = if is_staged { end_of_stage(draft, order, &alive, first..end) } else { end };
                ranges.push(std::mem::replace(&mut first, next)..next);
            }
        }
        self.prologue = order.partition_point(|&step| phases[step as usize] == 0);
        self.most_alive = ranges.iter().map(|range| alive[range.end] as usize).max().unwrap_or(0);
    }
}

/// A stage ends where the fewest values are alive, and of such places at the last. So the trips of an inner loop give stages
/// that are alike, which share a kernel.
fn end_of_stage(draft: &Draft, order: &[u32], alive: &[i32], rest: Range<usize>) -> usize {
    let (mut cost, mut best) = (0, None);
    for end in rest.start + 1..=rest.end {
        cost += draft.steps[order[end - 1] as usize].op.cost();
        if cost > *STAGE_COST.end() {
            break;
        }
        if end == rest.end || (cost >= *STAGE_COST.start() && best.is_none_or(|best| alive[end] <= alive[best])) {
            best = Some(end);
        }
    }
    best.expect("no step costs more than the range of a stage")
}
