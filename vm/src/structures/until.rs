//! A loop whose trip count is decided at replay, with online checkpointing.
//!
//! The forward sweep keeps a snapshot every `stride` trips. When they fill their room it drops every
//! other one and doubles the stride. The reverse sweep takes each stretch binomially.

use super::{Call, Demand, Rule};
use crate::plan::{Chain, Goal, Scheme, Width};
use crate::runtime::{Engine, Loop};
use crate::structures::{engine, needs};
use advm_backend::{Buffer, Stack};
use advm_ir::kernel::LANES;
use advm_ir::program::{Kind, Structure};
use advm_ir::{Error, Result};

/// The arguments are the state, what the body captures, and what the condition captures.
pub struct While {
    limit: u64,
    condition: Engine,
    body: Engine,
    memory: Buffer,
}

fn snapshot_count(structure: &Structure) -> usize {
    let Kind::While { limit } = structure.kind else { unreachable!("the rule was chosen by kind") };
    ((1 << 14) / structure.results.max(1)).clamp(8, 64).min(limit as usize).next_multiple_of(2).max(2)
}

/// The loop's spare memory, the body's arguments, and the snapshots with one more for the current state.
fn memory_parts(structure: &Structure, reverses: bool) -> [usize; 3] {
    let inputs = structure.bodies[1].inputs;
    [
        crate::plan::spare_values(inputs),
        inputs - 1,
        (if reverses { snapshot_count(structure) } else { 0 } + 1) * structure.results,
    ]
}

fn own_words(structure: &Structure, reverses: bool) -> u64 {
    let binomial = if reverses { snapshot_count(structure) * (structure.results + 3 * LANES) } else { 0 };
    let memory = memory_parts(structure, reverses).iter().sum::<usize>() + binomial;
    needs(&structure.bodies[0]).roomy[0].saturating_add(memory as u64)
}

pub fn demand(structure: &Structure, reverses: bool) -> Demand {
    let needs = needs(&structure.bodies[1]);
    let [least, roomy] = [needs.least, needs.roomy]
        .map(|words| words[usize::from(reverses)].saturating_add(own_words(structure, reverses)));
    let kept = (snapshot_count(structure) * structure.results + structure.arguments + 4 * LANES) as u64;
    Demand { kept, least, roomy, borrowed: 0, repeats: 1.0 }
}

impl While {
    pub fn new(structure: &Structure, limit: u64) -> While {
        While {
            limit,
            condition: engine(&structure.bodies[0]),
            body: engine(&structure.bodies[1]),
            memory: Buffer::default(),
        }
    }
}

fn prepare<'a>(call: &Call<'_>, body: &mut Engine, memory: &'a mut Buffer) -> Result<[&'a mut [f64]; 3]> {
    let width = call.width(1);
    body.prepare(
        width,
        Goal::new(call.reverses, None).within(call.words - own_words(call.structure, call.reverses), width),
    )?;
    memory.divide(memory_parts(call.structure, call.reverses).map(|values| width.words(values)))
}

impl Rule for While {
    fn forward(
        &mut self,
        call: &mut Call<'_>,
        arguments: &[f64],
        state: &mut [f64],
        memo: Option<&mut Stack>,
    ) -> Result<()> {
        let [spare, own, snapshots] = prepare(call, &mut self.body, &mut self.memory)?;
        let (all, len, size) = (call.structure.arguments, own.len() / call.planes, call.structure.results);
        (0..call.planes).for_each(|plane| own[plane * len..][..len].copy_from_slice(&arguments[plane * all..][..len]));
        self.condition.prepare(Width::SCALAR, Goal::new(false, None))?;
        let mut trips = Loop::new(self.body.root(call.context), spare);
        trips.set_arguments(own);
        let (room, mut count, mut stride) = (snapshot_count(call.structure) as u64, 0, 1);
        loop {
            trips.read_state(state);
            let (current, captured) = self.condition.inputs(0).split_at_mut(size);
            current.copy_from_slice(&state[..size]);
            captured.copy_from_slice(&arguments[len..all]);
            let mut holds = [0.0];
            self.condition.sweep_forward(trips.context(), false, &mut holds)?;
            if holds == [0.0] {
                break;
            }
            if count == self.limit {
                return Err(Error::solver(format!("a while loop did not end within its limit of {count} iterations")));
            }
            if memo.is_some() && count % stride == 0 {
                if count / stride == room {
                    (1..room as usize / 2).for_each(|k| {
                        snapshots.copy_within(2 * k * state.len()..(2 * k + 1) * state.len(), k * state.len())
                    });
                    stride *= 2;
                }
                snapshots[(count / stride) as usize * state.len()..][..state.len()].copy_from_slice(state);
            }
            trips.advance(count, false)?;
            count += 1;
        }
        let Some(memo) = memo else { return Ok(()) };
        memo.push_copy(&snapshots[..count.div_ceil(stride) as usize * state.len()])?;
        memo.push_copy(own)?;
        memo.push_copy(&[count as f64, stride as f64])
    }

    fn reverse(&mut self, call: &mut Call<'_>, memo: &mut Stack, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        let [spare, own, _] = prepare(call, &mut self.body, &mut self.memory)?;
        let &mut [count, stride] = memo.pop(2) else { unreachable!("two words were popped") };
        let (count, stride) = (count as u64, stride as u64);
        own.copy_from_slice(memo.pop(own.len()));
        let snapshots = memo.pop(count.div_ceil(stride) as usize * weights.len());
        let scheme = Scheme::Binomial { snapshots: snapshot_count(call.structure) as u64 };
        self.body.reversing(call.context, |body| {
            let mut trips = Loop::new(body, spare);
            trips.set_arguments(own);
            trips.set_weights(weights);
            for number in (0..count.div_ceil(stride)).rev() {
                trips.set_state(&snapshots[number as usize * weights.len()..]);
                trips.reverse_span(number * stride, stride.min(count - number * stride), scheme)?;
            }
            trips.read_adjoints(own);
            Ok(())
        })?;
        let (all, len) = (call.structure.arguments, own.len() / call.planes);
        adjoints.fill(0.0);
        (0..call.planes).for_each(|plane| adjoints[plane * all..][..len].copy_from_slice(&own[plane * len..][..len]));
        Ok(())
    }
}
