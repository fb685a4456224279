//! An engine with the dense arrays around one sweep: for one point, or for a pack of them in lanes.

use super::Mode;
use crate::plan::{Goal, Width};
use crate::runtime::{Context, Engine, Excused, undefined};
use crate::structures::excuse;
use advm_ir::Result;
use std::ops::Range;
use std::sync::Arc;

pub(crate) struct Workspace {
    pub engine: Engine,
    prepared: Option<(Width, Goal)>,
    lanes: usize,
    outputs: Vec<f64>,
    pub weights: Vec<f64>,
    /// Of the inputs and the parameters.
    adjoints: Vec<f64>,
    /// What the last linearization left out.
    excused: Option<Arc<Excused>>,
}

/// A call of `memcpy` takes longer than a few numbers do.
#[inline(always)]
fn copy(to: &mut [f64], from: &[f64]) {
    match (to, from) {
        ([to], [from]) => *to = *from,
        (to, from) => to.copy_from_slice(from),
    }
}

impl Workspace {
    pub fn new(engine: Engine) -> Workspace {
        let [outputs, weights, adjoints] = Default::default();
        Workspace { engine, prepared: None, lanes: 1, outputs, weights, adjoints, excused: None }
    }

    #[inline]
    pub fn prepare(&mut self, width: Width, goal: Goal) -> Result<()> {
        if self.prepared == Some((width, goal)) { Ok(()) } else { self.switch(width, goal) }
    }

    fn switch(&mut self, width: Width, goal: Goal) -> Result<()> {
        self.prepared = None;
        self.engine.prepare(width, goal)?;
        self.prepared = Some((width, goal));
        let program = self.engine.program();
        let (inputs, outputs) = (width.words(program.inputs), width.words(program.output_count));
        self.lanes = width.lanes;
        self.outputs.resize(outputs, 0.0);
        if goal.reverses {
            self.weights.resize(outputs, 0.0);
            self.adjoints.resize(inputs, 0.0);
        }
        Ok(())
    }

    /// For one lane.
    #[inline(always)]
    fn set_point(&mut self, mode: Mode, x: &[f64], parameters: &[f64], v: &[f64], w: &[f64]) {
        let (own, rest) = self.engine.inputs(0).split_at_mut(x.len());
        copy(own, x);
        if !rest.is_empty() {
            rest.copy_from_slice(parameters);
        }
        if mode.has_direction() {
            let (own, rest) = self.engine.inputs(1).split_at_mut(v.len());
            copy(own, v);
            rest.fill(0.0);
        }
        if mode.has_weights() {
            let (own, rest) = self.weights.split_at_mut(w.len());
            copy(own, w);
            if !rest.is_empty() {
                rest.fill(0.0);
            }
        }
    }

    #[inline]
    fn forward(&mut self, context: &mut Context, saving: bool) -> Result<()> {
        self.engine.sweep_forward(context, saving, &mut self.outputs)
    }

    /// Returns how many are NaN. As for adjoints, the sign of a zero means nothing.
    #[inline]
    fn finish_tangents(&mut self) -> usize {
        let tangents = &mut self.outputs[self.engine.program().output_count * self.lanes..];
        tangents.iter_mut().for_each(|tangent| *tangent += 0.0);
        undefined(tangents)
    }

    /// Returns how many adjoints are NaN.
    #[inline]
    fn reverse(&mut self, context: &mut Context) -> Result<usize> {
        self.engine.reverse(context, &self.weights, &mut self.adjoints).map(|()| undefined(&self.adjoints))
    }

    /// One of many reverse sweeps after one forward sweep.
    pub fn pull(&mut self, context: &mut Context, weights: &[f64]) -> Result<()> {
        self.weights.copy_from_slice(weights);
        context.excusing(self.excused.clone(), |context| context.with_zero_rule(|context| self.reverse(context)))
    }

    /// The forward sweep for [`pull`](Self::pull). Rules may take derivatives in it, which cannot be run again later.
    pub fn linearize(&mut self, context: &mut Context, x: &[f64], parameters: &[f64]) -> Result<()> {
        let absorbs = std::mem::replace(&mut context.settings.absorbs, true);
        let outcome = self.past_failures(Mode::Adjoint, context, [x, parameters], |this, context| {
            this.excused.clone_from(&context.excused);
            this.set_point(Mode::Primal, x, parameters, &[], &[]);
            this.forward(context, true)
        });
        context.settings.absorbs = absorbs;
        outcome
    }

    /// Runs sweeps at one point. If they fail where it does not matter, it runs them again without that.
    #[inline]
    fn past_failures(
        &mut self,
        mode: Mode,
        context: &mut Context,
        [x, parameters]: [&[f64]; 2],
        sweeps: impl Fn(&mut Workspace, &mut Context) -> Result<()>,
    ) -> Result<()> {
        sweeps(self, context).or_else(|error| {
            let excused =
                excuse(error, self.engine.program(), &[x, parameters].concat(), mode != Mode::Primal, context)?;
            context.excusing(Some(excused), |context| sweeps(self, context))
        })
    }

    /// Runs the sweeps of a mode, from the inputs and weights that `load` puts in place.
    #[inline]
    pub fn sweep(&mut self, mode: Mode, context: &mut Context, load: impl Fn(&mut Workspace)) -> Result<()> {
        context.with_zero_rule(|context| {
            load(self);
            self.forward(context, mode.has_weights())?;
            let tangents = self.finish_tangents();
            Ok(tangents + if mode.has_weights() { self.reverse(context)? } else { 0 })
        })
    }

    /// As [`run_point`](Self::run_point), if the program is short and nothing is amiss.
    #[inline(always)]
    pub fn run_short(&mut self, mode: Mode, context: &Context, [x, parameters, v, w]: [&[f64]; 4]) -> bool {
        if !self.engine.has_shortcut(context) {
            return false;
        }
        self.set_point(mode, x, parameters, v, w);
        self.engine.take_shortcut(&mut self.outputs, &self.weights, &mut self.adjoints)
            && (!mode.has_direction() || self.finish_tangents() == 0)
    }

    /// The vectors are the point, the parameters, the direction and the weights.
    #[inline(never)]
    pub fn run_point(
        &mut self,
        mode: Mode,
        context: &mut Context,
        members: Option<&Range<u64>>,
        vectors: [&[f64]; 4],
    ) -> Result<()> {
        let [x, parameters, v, w] = vectors;
        self.past_failures(mode, context, [x, parameters], |this, context| match members {
            None => this.sweep(mode, context, |this| this.set_point(mode, x, parameters, v, w)),
            Some(members) => this.sweep_members(mode, context, members, vectors),
        })
    }

    /// The outputs are affine in the ensemble's sum, and the part that starts at member 0 carries
    /// the offset. So any other part is the tape on its members less the tape on none.
    fn sweep_members(
        &mut self,
        mode: Mode,
        context: &mut Context,
        members: &Range<u64>,
        [x, parameters, v, w]: [&[f64]; 4],
    ) -> Result<()> {
        let mut sweep = |workspace: &mut Workspace, members: Range<u64>| {
            context.members = Some(members);
            let outcome = workspace.sweep(mode, context, |this| this.set_point(mode, x, parameters, v, w));
            context.members = None;
            outcome
        };
        if members.start == 0 && !members.is_empty() {
            return sweep(self, members.clone());
        }
        sweep(self, 0..0)?;
        let offsets = [&self.outputs[..], &self.adjoints].concat();
        sweep(self, members.clone())?;
        self.outputs.iter_mut().chain(&mut self.adjoints).zip(offsets).for_each(|(part, offset)| *part -= offset);
        Ok(())
    }

    /// The four results, of these lengths in each lane.
    #[inline]
    pub fn results(&self, lengths: [usize; 4]) -> [&[f64]; 4] {
        fn plane(all: &[f64], number: usize, len: usize) -> &[f64] {
            &all[number * (all.len() / 2)..][..len]
        }
        let [outputs, tangent, adjoint, second] = lengths.map(|len| len * self.lanes);
        [
            plane(&self.outputs, 0, outputs),
            plane(&self.outputs, 1, tangent),
            plane(&self.adjoints, 0, adjoint),
            plane(&self.adjoints, 1, second),
        ]
    }
}
