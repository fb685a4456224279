//! A short way through a program that is one block of maps, where the steps around the kernels would take longer than they do.

use super::code::Settings;
use super::list::{add_to_list, read_list};
use super::routine::NO_POOLS;
use super::{Context, Engine};
use advm_backend::{Compiled, Memory, Stop, Variant};
use advm_ir::derive::{Keep, Recipe, Sweep};
use advm_ir::program::Stored;
use std::num::NonZeroU16;
use std::sync::Arc;

/// Past this, the steps around the kernels do not count.
const MOST_WORK: u64 = 1 << 13;

/// The code that the current plan runs, at one point and with these settings.
pub(super) struct Shortcut {
    settings: Settings,
    forward: Arc<Compiled>,
    reverse: Option<Arc<Compiled>>,
}

impl Engine {
    /// Follows sweeps that have gone well, and so have compiled and allocated all that they need.
    pub fn find_shortcut(&mut self, context: &Context) {
        let (&(width, goal, _), settings) = (&self.plans[0], context.settings);
        let is_short = self.program().structures.is_empty()
            && self.planned_work() < MOST_WORK
            && matches!(self.program().blocks[..], [Stored::Resident(_)]);
        if !is_short || width.lanes > 1 || goal.repeatable {
            return;
        }
        let code = |sweep| {
            let recipe = Recipe { sweep, dual: width.planes == 2, absorbs: settings.absorbs };
            self.memories[0].code.settled(Variant::new(recipe, false), settings.native)
        };
        let (forward, reverse) = match goal.reverses {
            true => (code(Sweep::Forward(Keep::Values)), code(Sweep::Reverse(Keep::Values))),
            false => (code(Sweep::Primal), None),
        };
        let forward = forward.filter(|_| reverse.is_some() == goal.reverses);
        self.shortcut = forward.map(|forward| Shortcut { settings, forward, reverse });
    }

    #[inline]
    pub fn has_shortcut(&self, context: &Context) -> bool {
        self.shortcut.as_ref().is_some_and(|shortcut| shortcut.settings == context.settings) && !self.dirty
    }

    /// Runs the sweeps of the plan from the inputs that are in place. If a guard fails or an adjoint is NaN, that is left
    /// to the long way.
    #[inline(always)]
    pub fn take_shortcut(&mut self, outputs: &mut [f64], weights: &[f64], adjoints: &mut [f64]) -> bool {
        match self.shared.width.planes {
            1 => self.in_planes::<1>(outputs, weights, adjoints),
            _ => self.in_planes::<2>(outputs, weights, adjoints),
        }
    }

    #[inline(always)]
    fn in_planes<const PLANES: usize>(&mut self, outputs: &mut [f64], weights: &[f64], adjoints: &mut [f64]) -> bool {
        let (program, own, shared) = (&*self.tree.programs[0], &mut self.memories[0], &mut self.shared);
        let (Some(shortcut), [Stored::Resident(block)]) = (&self.shortcut, &program.blocks[..]) else { return false };
        let (plane, count, inputs) = (program.plane_words(1), program.output_count, program.inputs);
        let frame_words = if shortcut.reverse.is_some() { Compiled::frame_words(block, Keep::Values) } else { 0 };
        let (frame, scratch) = (shared.stack.at(0, PLANES * frame_words), &mut shared.scratch[..]);
        let (slots, all) = (&mut own.values[..PLANES * plane], 0..block.instructions().len());
        if !matches!(
            shortcut.forward.sweep(
                block,
                all.clone(),
                Memory { slots, lanes: 1, rows: NonZeroU16::MAX, frame, scratch }
            ),
            Stop::End
        ) {
            return false;
        }
        for number in 0..PLANES {
            let outputs = &mut outputs[number * count..];
            read_list(&program.outputs, &NO_POOLS, &slots[number * plane..], number == 1, 1, outputs);
        }
        let Some(reverse) = &shortcut.reverse else { return true };
        let slots = &mut own.adjoints[..PLANES * plane];
        for number in 0..PLANES {
            add_to_list(&program.outputs, &[], &mut slots[number * plane..], 1, &weights[number * count..]);
        }
        reverse.sweep(block, all, Memory { slots, lanes: 1, rows: NonZeroU16::MAX, frame, scratch });
        for number in 0..PLANES {
            // One by one: a vector load would wait for the stores that it spans.
            for (to, from) in adjoints[number * inputs..].iter_mut().zip(&mut slots[number * plane..][..inputs]) {
                *to = std::mem::take(from) + 0.0;
                if to.is_nan() {
                    self.dirty = true;
                    return false;
                }
            }
        }
        true
    }
}
