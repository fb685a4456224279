//! Emits code that is in no loop, as maps of one row.

use super::emit::{Generator, active};
use super::liveness::Uses;
use crate::window::{Position, Window};
use advm_ir::Result;
use advm_ir::elemental::MAX_ARITY;
use advm_ir::kernel::Value;
use std::ops::Range;

impl Generator {
    /// Kernels are cut before the lowest site of some that are far enough on, so that code which recurs is cut alike.
    pub fn straight(&mut self, window: &Window, uses: &Uses, steps: Range<usize>, is_in_order: bool) -> Result<()> {
        let live: Vec<usize> = steps.filter(|&at| uses.steps[at] != 0).collect();
        let mut rest = &live[..];
        while !rest.is_empty() {
            let longest = self.emitter.builder.kernels().straight_steps();
            let ends = (longest / 2 + 1..=longest).rev().filter(|_| rest.len() > longest);
            let len = ends.min_by_key(|&end| window.steps[rest[end]].code).unwrap_or(rest.len());
            self.straight_kernel(window, uses, rest.split_off(..len).expect("it is no longer"), is_in_order)?;
        }
        Ok(())
    }

    /// Where a value is, or would be, among those of the kernel. They have close positions, which need no hashing.
    #[inline(always)]
    fn entry(&mut self, position: Position) -> &mut Option<(Position, Value)> {
        let mask = self.values.len() - 1;
        let mut at = position as usize & mask;
        while self.values[at].is_some_and(|entry| entry.0 != position) {
            at = (5 * at + 1) & mask;
        }
        &mut self.values[at]
    }

    fn straight_kernel(&mut self, window: &Window, uses: &Uses, steps: &[usize], is_in_order: bool) -> Result<()> {
        self.emitter.builder.sketch.start(1, false);
        self.values.clear();
        self.values.resize(((MAX_ARITY + 1) * steps.len() + 1).next_power_of_two(), None);
        self.sites.clear();
        // By step: whether this kernel has its last use.
        let mut is_spent = vec![false; steps.len()];
        for &at in steps {
            let (step, mut operands) = (&window.steps[at], [Value::Step(0); MAX_ARITY]);
            for (operand, &reference) in operands.iter_mut().zip(&step.operands[..step.code.op().arity()]) {
                let (own, is_last) = (window.references[reference as usize], uses.last[reference as usize]);
                if let Some(index) = own.as_constant() {
                    *operand = Value::Column(self.emitter.builder.sketch.constant(window.constants[index]));
                    continue;
                }
                let position = window.position(own);
                *operand = match *self.entry(position) {
                    Some((_, Value::Step(source))) => {
                        is_spent[usize::from(source)] = is_last;
                        Value::Step(source)
                    }
                    Some((_, column)) => {
                        self.read(window, uses, reference as usize);
                        column
                    }
                    None => {
                        let slot = self.read(window, uses, reference as usize);
                        let column = Value::Column(self.emitter.builder.sketch.slots(&[slot]));
                        self.entry(position).insert((position, column)).1
                    }
                };
            }
            let value =
                Value::Step(self.emitter.builder.sketch.step(step.code.op(), active(step, uses.steps[at]), operands));
            let position = window.origin + Position::from(step.offset);
            *self.entry(position) = Some((position, value));
            self.sites.push(step.code.site());
        }
        self.release();
        for (own, &at) in (0..).zip(steps) {
            let step = &window.steps[at];
            if !is_spent[usize::from(own)] && !step.code.op().is_guard() {
                let slot = self.place_alone(window.origin + Position::from(step.offset), is_in_order);
                self.emitter.builder.sketch.result(own, &[slot]);
            }
        }
        self.emitter.builder.push_map(&self.sites)
    }
}
