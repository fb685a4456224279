//! Rolls unrolled loops back up, by putting operations of one class next to each other.
//!
//! The oldest operation that is left is always ready. With it go those of its class that follow it
//! and are ready too, or that each add to the one before. Where that finds too few, as in one of many
//! serial paths, its *twins* go with it instead: those of its class at the same depth.
//!
//! Where a long run ends is the *horizon* of those after it, so that all classes of a loop cover the same trips.

use super::graph::{Graph, Group, LIVE, Values};
use crate::trace::{Id, Operation, Reference, Window};
use advm_vm::internal::Op;
use rustc_hash::FxHashMap;

const LONGEST_RUN: usize = 512;
/// Fewer operations than this run faster one by one.
pub(super) const SHORTEST_RUN: usize = 4;
/// Shorter sums do better side by side, as runs.
const SHORTEST_SUM: usize = 12;
/// A run at least this long is taken without looking for twins.
const AMPLE_RUN: usize = 12;
/// A run at least this long sets the horizon, and keeps to it.
const LONG_RUN: usize = 32;
/// How many operations that cannot join a run are passed over before it ends.
const PATIENCE: usize = 8;
/// In a window up to this size, twins are cheap enough to link on speculation.
const SMALL_WINDOW: usize = 1 << 14;
const NONE: u32 = u32::MAX;

pub(super) fn keep_order(window: &Window, graph: &mut Graph) {
    let live = (0..).zip(&window.flags[..graph.values.operations]).filter(|(_, flags)| *flags & LIVE != 0);
    graph.order.clear();
    graph.order.extend(live.map(|(at, _)| at));
    graph.groups = vec![Group::Singles(graph.order.len() as u32)];
}

/// Of one class.
#[derive(Clone, Copy)]
struct Queues {
    /// By rank.
    lasts: [u32; SHORTEST_SUM],
    has_long_chains: bool,
}

#[derive(Default)]
pub(super) struct Scheduler {
    done: Vec<bool>,
    next_in_class: Vec<u32>,
    /// How many operations of its own site lead up to each, through the left operand.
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
    fn take_ready(
        &self,
        mut at: u32,
        next: &[u32],
        passes_waiting: bool,
        mut horizon: u32,
        taken: &mut Vec<u32>,
    ) -> u32 {
        let (start, mut passed) = (taken.len(), 0);
        while at != NONE && taken.len() < start + LONGEST_RUN && passed <= PATIENCE {
            if at >= horizon {
                if taken.len() >= start + LONG_RUN {
                    break;
                }
                horizon = NONE;
            }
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

#[inline(always)]
fn first_false(flags: &[bool]) -> Option<usize> {
    let whole = flags.as_chunks::<8>().0.iter().take_while(|&chunk| *chunk == [true; 8]).count() * 8;
    flags[whole..].iter().position(|&flag| !flag).map(|rest| whole + rest)
}

fn find_depths(window: &Window, depths: &mut Vec<u32>, import_depth: impl Fn(Id) -> u32) {
    let values = Values::new(window);
    depths.resize(values.operations, 0);
    depths.extend(window.imports.iter().map(|&id| import_depth(id)));
    for (at, operation) in window.operations.iter().enumerate() {
        let mut depth = 0;
        operation.each_recorded(|_, operand| depth = depth.max(depths[values.recorded(operand)]));
        depths[at] = depth.wrapping_add(1);
    }
}

impl Scheduler {
    pub fn schedule(&mut self, window: &Window, graph: &mut Graph, sites: &[u32], import_depth: impl Fn(Id) -> u32) {
        let Graph { values, depths, order, groups, .. } = graph;
        let (operations, values) = (&window.operations[..], *values);
        self.link_classes(operations, &window.flags, sites);
        self.next_twin.clear();
        self.twin_pause = self.twin_pause.saturating_sub(1);
        let eager = self.twins_paid || operations.len() <= SMALL_WINDOW;
        let (mut short_runs, mut twinned) = (0, 0);
        order.clear();
        groups.clear();
        let (mut oldest, mut horizon) = (0, NONE);
        while let Some(skipped) = first_false(&self.done[oldest as usize..]) {
            oldest += skipped as u32;
            let start = order.len();
            let view = View { operations, values, done: &self.done };
            horizon = if oldest < horizon { horizon } else { NONE };
            let blocked = view.take_ready(oldest, &self.next_in_class, false, horizon, order);
            let at_horizon = blocked >= horizon && order[order.len() - 1] < horizon;
            let len = if at_horizon { order.len() - start } else { whole_rows(&order[start..], blocked) };
            if len >= LONG_RUN {
                horizon = horizon.min(order.get(start + len).copied().unwrap_or(blocked));
            }
            order.truncate(start + len);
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
                    find_depths(window, depths, &import_depth);
                    // What has gone ahead alone would stay ahead of its twins.
                    order.drain(..).for_each(|at| self.done[at as usize] = false);
                    groups.clear();
                    self.link_twins(operations, depths);
                    (oldest, horizon) = (0, NONE);
                    continue;
                }
                if self.next_twin.get(oldest as usize).is_some_and(|&twin| twin != NONE) {
                    self.twins.clear();
                    View { operations, values, done: &self.done }.take_ready(
                        oldest,
                        &self.next_twin,
                        true,
                        NONE,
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

    /// In `(a + b) * c + d` all operations have one site. So where those of a site form only short chains,
    /// each place in the chain gets a queue of its own.
    fn link_classes(&mut self, operations: &[Operation], flags: &[u8], sites: &[u32]) {
        self.done.clear();
        self.done.extend(flags[..operations.len()].iter().map(|flags| flags & LIVE == 0));
        self.done.resize(flags.len(), true);
        self.next_in_class.resize(operations.len(), NONE);
        self.ranks.resize(operations.len(), 0);
        self.queues.resize(sites.len(), Queues { lasts: [NONE; SHORTEST_SUM], has_long_chains: false });
        while self.link(operations, sites) {}
    }

    /// Returns whether it found a long chain in a class that it has already split.
    fn link(&mut self, operations: &[Operation], sites: &[u32]) -> bool {
        let (ranks, queues) = (&mut self.ranks[..operations.len()], &mut self.queues[..sites.len()]);
        let (next, done) = (&mut self.next_in_class[..operations.len()], &self.done[..operations.len()]);
        let mut was_wrong = false;
        for (at, operation) in operations.iter().enumerate().filter(|&(at, _)| !done[at]) {
            let (left, class) = (operation.operands[0], operation.class.number());
            let (queues, mut rank) = (&mut queues[class], 0);
            if !left.is_outside() && sites[operations[left.index()].class.number()] == sites[class] {
                rank = ranks[left.index()].saturating_add(1);
                if usize::from(rank) + 1 >= SHORTEST_SUM {
                    was_wrong |= !std::mem::replace(&mut queues.has_long_chains, true);
                }
            }
            (ranks[at], next[at]) = (rank, NONE);
            let last = &mut queues.lasts[if queues.has_long_chains { 0 } else { rank.into() }];
            if let Some(link) = next.get_mut(std::mem::replace(last, at as u32) as usize) {
                *link = at as u32;
            }
        }
        if queues.len() < operations.len() {
            queues.iter_mut().for_each(|queues| queues.lasts.fill(NONE));
        } else {
            operations.iter().for_each(|operation| queues[operation.class.number()].lasts.fill(NONE));
        }
        was_wrong
    }

    fn link_twins(&mut self, operations: &[Operation], depths: &[u32]) {
        self.next_twin.resize(operations.len(), NONE);
        if self.first_twin.capacity() > 8 * operations.len() {
            self.first_twin = FxHashMap::default();
        }
        self.first_twin.clear();
        for at in (0..operations.len()).rev().filter(|&at| !self.done[at]) {
            self.next_twin[at] =
                self.first_twin.insert((operations[at].class.0, depths[at]), at as u32).unwrap_or(NONE);
        }
    }
}
