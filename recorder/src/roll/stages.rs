//! Independent trips that are too long for one kernel, such as the paths of a simulation. They are cut into *stages*, and
//! each stage is a map over all the trips. The stages of an inner loop are alike, so they share a kernel, and the code stays
//! in the cache.

use super::emit::Emitter;
use super::graph::Graph;
use advm_ir::Result;
use advm_ir::kernel::LANES;
use std::ops::{Range, RangeInclusive};

/// The cost of a stage. A short one spends its time on loads and stores, and a long one waits for its own results.
const COST: RangeInclusive<u32> = 48..=192;
/// The most values between stages for all trips together, which bounds the slots.
const MOST_ALIVE: usize = 1 << 13;

/// For the place before each step: how many values of the steps before it are alive there.
fn alive(graph: &Graph, start: u32, steps: &[u32]) -> Vec<i32> {
    let mut alive = vec![0; steps.len() + 1];
    for (position, &step) in steps.iter().enumerate() {
        let last = graph.last_use(start + step).saturating_sub(start);
        if last > step {
            alive[position + 1] += 1;
            alive.get_mut(steps.partition_point(|&other| other < last) + 1).into_iter().for_each(|count| *count -= 1);
        }
    }
    (1..alive.len()).for_each(|at| alive[at] += alive[at - 1]);
    alive
}

/// Each stage ends where the fewest values are alive, and of such places at the last.
fn cut(graph: &Graph, start: u32, steps: &[u32], alive: &[i32]) -> Vec<Range<usize>> {
    let (mut stages, mut first) = (Vec::new(), 0);
    while first < steps.len() {
        let (mut cost, mut best) = (0, None);
        for end in first + 1..=steps.len() {
            cost += graph.cost(start + steps[end - 1]);
            if cost > *COST.end() {
                break;
            }
            if end == steps.len() || (cost >= *COST.start() && best.is_none_or(|best| alive[end] <= alive[best])) {
                best = Some(end);
            }
        }
        let end = best.expect("no step costs more than the range of a stage");
        stages.push(std::mem::replace(&mut first, end)..end);
    }
    stages
}

/// The trips start at `starts`, are alike, and do not depend on each other in these steps.
pub(super) fn emit(emitter: &mut Emitter<'_>, starts: &[u32], steps: &[u32]) -> Result<()> {
    let alive = alive(&emitter.graph, starts[0], steps);
    let stages = cut(&emitter.graph, starts[0], steps, &alive);
    let most_alive = stages.iter().map(|stage| alive[stage.end] as usize).max().unwrap_or(0);
    let most_rows = (MOST_ALIVE / most_alive.max(1)).clamp(4 * LANES, 32 * LANES);
    let rows = starts.len().div_ceil(starts.len().div_ceil(most_rows)).next_multiple_of(LANES);
    starts
        .chunks(rows)
        .try_for_each(|starts| stages.iter().try_for_each(|stage| emitter.rows(starts, &steps[stage.clone()])))
}
