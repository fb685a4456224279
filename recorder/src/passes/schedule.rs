//! Rolls unrolled loops back up, by putting operations of one class next to each other.
//!
//! The oldest operation that is left is always ready. With it go those of its class that follow it
//! and are ready too, or that each add to the one before. Where that finds too few, as in one of many
//! serial paths, its *twins* go with it instead: those of its class at the same depth.

use super::graph::{Graph, Group, LIVE, Values};
use crate::trace::{Operation, Reference, Window};
use advm_vm::internal::Op;
use rustc_hash::FxHashMap;

const LONGEST_RUN: usize = 512;
/// Fewer operations than this run faster one by one.
pub(super) const SHORTEST_RUN: usize = 4;
/// Shorter sums do better side by side, as runs.
const SHORTEST_SUM: usize = 12;
/// A run at least this long is taken without looking for twins.
const AMPLE_RUN: usize = 12;
/// How many operations that cannot join a run are passed over before it ends.
const PATIENCE: usize = 8;
/// In a window up to this size, twins are cheap enough to link on speculation.
const SMALL_WINDOW: usize = 1 << 14;
const NONE: u32 = u32::MAX;

pub(super) fn keep_order(graph: &mut Graph) {
    let live = (0..).zip(&graph.flags[..graph.values.operations]).filter(|(_, flags)| *flags & LIVE != 0);
    graph.order.clear();
    graph.order.extend(live.map(|(at, _)| at));
    graph.groups = vec![Group::Singles(graph.order.len() as u32)];
}

/// Of one class.
#[derive(Clone, Copy)]
struct Queues {
    /// By rank.
    firsts: [u32; SHORTEST_SUM],
    has_long_chains: bool,
}

#[derive(Default)]
pub(super) struct Scheduler {
    done: Vec<bool>,
    next_in_class: Vec<u32>,
    /// How many operations of its own class lead up to each, through the left operand.
    ranks: Vec<u8>,
    queues: Vec<Queues>,
    /// Empty until twins are needed.
    next_twin: Vec<u32>,
    first_twin: FxHashMap<(u32, u32), u32>,
    twins: Vec<u32>,
    /// Whether twins gained anything in the last window that had them.
    twins_paid: bool,
    /// Windows to go before twins that did not pay are tried again.
    twin_pause: u32,
}

#[derive(Clone, Copy)]
struct View<'a> {
    operations: &'a [Operation],
    values: Values,
    done: &'a [bool],
}

impl View<'_> {
    #[inline(always)]
    fn is_ready(&self, at: u32) -> bool {
        let is_done = |operand: Reference| operand.is_outside() || self.done[operand.index()];
        let [a, b, c] = self.operations[at as usize].operands;
        is_done(a) && is_done(b) && is_done(c)
    }

    /// Appends what is ready along a list, from `at` on, and returns the first that is not.
    #[inline(always)]
    fn take_ready(&self, mut at: u32, next: &[u32], passes_waiting: bool, taken: &mut Vec<u32>) -> u32 {
        let (limit, mut passed) = (taken.len() + LONGEST_RUN, 0);
        while at != NONE && taken.len() < limit && passed <= PATIENCE {
            if self.done[at as usize] {
                passed += 1;
            } else if self.is_ready(at) {
                taken.push(at);
            } else if passes_waiting {
                passed += 1;
            } else {
                break;
            }
            at = next[at as usize];
        }
        at
    }

    /// Whether `at` adds something that is ready to `before`, as its operand `side`.
    #[inline(always)]
    fn continues(&self, at: u32, before: u32, side: usize) -> bool {
        let operands = self.operations[at as usize].operands;
        self.values.of(operands[side]) == before as usize && self.done[self.values.of(operands[1 - side])]
    }

    /// Appends the running sums that follow each other from `at` on.
    fn take_sums(&self, mut at: u32, next: &[u32], order: &mut Vec<u32>, groups: &mut Vec<Group>) {
        let (limit, subtracts) = (order.len() + LONGEST_RUN, self.operations[at as usize].class.op() == Op::Sub);
        while order.len() < limit
            && at != NONE
            && next[at as usize] != NONE
            && !self.done[at as usize]
            && self.is_ready(at)
        {
            let (start, side) = (order.len(), usize::from(!subtracts && !self.continues(next[at as usize], at, 0)));
            loop {
                order.push(at);
                let before = std::mem::replace(&mut at, next[order[order.len() - 1] as usize]);
                if at == NONE || order.len() - start == LONGEST_RUN || !self.continues(at, before, side) {
                    break;
                }
            }
            if order.len() - start < SHORTEST_SUM {
                return order.truncate(start);
            }
            groups.push(Group::Sum((order.len() - start) as u32, side as u8));
        }
    }
}

/// How much of a run to keep so that it does not end inside a row, which is a stretch of evenly spaced
/// operations. The rest of that row would lag behind, and so would all that depends on it, for good.
fn whole_rows(run: &[u32], next: u32) -> usize {
    let (Some(&last), true) = (run.last(), next != NONE && run.len() > SHORTEST_RUN) else { return run.len() };
    let oddness = |at: usize| (run[at] - run[at - 1]).abs_diff(next - last);
    match (SHORTEST_RUN..run.len()).rev().find(|&at| oddness(at) > 0) {
        // The ends of a row are often spaced a little differently too.
        Some(odd) if odd + 1 < run.len() => (odd - 2..=odd).max_by_key(|&at| oddness(at)).unwrap_or(odd),
        _ => run.len(),
    }
}

impl Scheduler {
    pub fn schedule(&mut self, window: &Window, graph: &mut Graph, classes: usize) {
        let Graph { values, flags, depths, order, groups, .. } = graph;
        let (operations, values) = (&window.operations[..], *values);
        self.link_classes(operations, flags, values, classes);
        self.next_twin.clear();
        self.twin_pause = self.twin_pause.saturating_sub(1);
        let eager = self.twins_paid || operations.len() <= SMALL_WINDOW;
        let (mut short_runs, mut twinned) = (0, 0);
        order.clear();
        groups.clear();
        for oldest in 0..operations.len() as u32 {
            if self.done[oldest as usize] {
                continue;
            }
            let start = order.len();
            let view = View { operations, values, done: &self.done };
            let blocked = view.take_ready(oldest, &self.next_in_class, false, order);
            order.truncate(start + whole_rows(&order[start..], blocked));
            let mut summed = false;
            if order.len() == start + 1
                && blocked != NONE
                && matches!(operations[oldest as usize].class.op(), Op::Add | Op::Sub)
            {
                order.pop();
                view.take_sums(oldest, &self.next_in_class, order, groups);
                summed = order.len() > start;
                order.extend((!summed).then_some(oldest));
            }
            if !summed && order.len() - start < AMPLE_RUN && blocked != NONE {
                short_runs += 1;
                let worthwhile = self.twin_pause == 0 && short_runs > 256 && 24 * short_runs > start;
                if self.next_twin.is_empty() && (eager || worthwhile) {
                    self.link_twins(operations, depths, oldest);
                }
                if self.next_twin.get(oldest as usize).is_some_and(|&twin| twin != NONE) {
                    self.twins.clear();
                    View { operations, values, done: &self.done }.take_ready(
                        oldest,
                        &self.next_twin,
                        true,
                        &mut self.twins,
                    );
                    if self.twins.len() > order.len() - start {
                        order.truncate(start);
                        order.extend(&self.twins);
                        twinned += self.twins.len();
                    }
                }
            }
            let len = order.len() - start;
            if !summed && len >= SHORTEST_RUN {
                groups.push(Group::Run(len as u32));
            } else if !summed {
                // The others may yet find a run of their own.
                order.truncate(start + 1);
                match groups.last_mut() {
                    Some(Group::Singles(count)) => *count += 1,
                    _ => groups.push(Group::Singles(1)),
                }
            }
            order[start..].iter().for_each(|&at| self.done[at as usize] = true);
        }
        if !self.next_twin.is_empty() {
            self.twins_paid = 16 * twinned > order.len();
            self.twin_pause = if self.twins_paid || operations.len() <= SMALL_WINDOW { 0 } else { 8 };
        }
    }

    /// In `a * b * c` both products have one site. So where a class forms only short chains, each
    /// place in the chain gets a queue of its own.
    fn link_classes(&mut self, operations: &[Operation], flags: &[u8], values: Values, classes: usize) {
        self.done.clear();
        self.done.extend(flags[..operations.len()].iter().map(|flags| flags & LIVE == 0));
        self.done.resize(values.count(), true);
        self.next_in_class.resize(operations.len(), NONE);
        self.ranks.resize(operations.len(), 0);
        self.queues.resize(classes, Queues { firsts: [NONE; SHORTEST_SUM], has_long_chains: false });
        for (at, operation) in operations.iter().enumerate().filter(|&(at, _)| !self.done[at]) {
            let left = operation.operands[0];
            let chained = !left.is_outside() && operations[left.index()].class == operation.class;
            self.ranks[at] = if chained { self.ranks[left.index()].saturating_add(1) } else { 0 };
            if usize::from(self.ranks[at]) + 1 >= SHORTEST_SUM {
                self.queues[operation.class.number()].has_long_chains = true;
            }
        }
        for (at, operation) in operations.iter().enumerate().rev().filter(|&(at, _)| !self.done[at]) {
            let queues = &mut self.queues[operation.class.number()];
            let rank = if queues.has_long_chains { 0 } else { self.ranks[at].into() };
            self.next_in_class[at] = std::mem::replace(&mut queues.firsts[rank], at as u32);
        }
        if classes < operations.len() {
            self.queues.iter_mut().for_each(|queues| queues.firsts.fill(NONE));
        } else {
            operations.iter().for_each(|operation| self.queues[operation.class.number()].firsts.fill(NONE));
        }
    }

    fn link_twins(&mut self, operations: &[Operation], depths: &[u32], oldest: u32) {
        self.next_twin.resize(operations.len(), NONE);
        if self.first_twin.capacity() > 8 * operations.len() {
            self.first_twin = FxHashMap::default();
        }
        self.first_twin.clear();
        for at in (oldest as usize..operations.len()).rev().filter(|&at| !self.done[at]) {
            self.next_twin[at] =
                self.first_twin.insert((operations[at].class.0, depths[at]), at as u32).unwrap_or(NONE);
        }
    }
}
