//! An engine with the dense arrays around one sweep: for one point, or for a pack of them in lanes.

use super::Mode;
use crate::engine::{Context, Engine, Goal};
use crate::error::Result;
use crate::sweep::Width;
use std::ops::Range;

pub(super) struct Packer {
    pub engine: Engine,
    lanes: usize,
    outputs: Vec<f64>,
    pub weights: Vec<f64>,
    /// Of the inputs and the parameters.
    adjoints: Vec<f64>,
}

impl Packer {
    pub fn new(engine: Engine) -> Packer {
        Packer { engine, lanes: 1, outputs: Vec::new(), weights: Vec::new(), adjoints: Vec::new() }
    }

    #[inline]
    pub fn prepare(&mut self, width: Width, goal: Goal) -> Result<()> {
        self.engine.prepare(width, goal)?;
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
    #[inline]
    pub fn set_point(&mut self, mode: Mode, x: &[f64], parameters: &[f64], v: &[f64], w: &[f64]) {
        let (own, rest) = self.engine.inputs(0).split_at_mut(x.len());
        own.copy_from_slice(x);
        if !rest.is_empty() {
            rest.copy_from_slice(parameters);
        }
        if mode.has_direction() {
            let (own, rest) = self.engine.inputs(1).split_at_mut(v.len());
            own.copy_from_slice(v);
            rest.fill(0.0);
        }
        if mode.has_weights() {
            let (own, rest) = self.weights.split_at_mut(w.len());
            own.copy_from_slice(w);
            rest.fill(0.0);
        }
    }

    #[inline]
    pub fn forward(&mut self, context: &mut Context, saving: bool) -> Result<()> {
        self.engine.sweep_forward(context, saving, &mut self.outputs)?;
        // As for adjoints, the sign of a zero tangent means nothing.
        let values = self.engine.program().output_count * self.lanes;
        self.outputs[values..].iter_mut().for_each(|tangent| *tangent += 0.0);
        Ok(())
    }

    #[inline]
    pub fn reverse(&mut self, context: &mut Context) -> Result<()> {
        self.engine.reverse(context, &self.weights, &mut self.adjoints)
    }

    #[inline]
    pub fn sweep(&mut self, mode: Mode, context: &mut Context) -> Result<()> {
        self.forward(context, mode.has_weights())?;
        if mode.has_weights() { self.reverse(context) } else { Ok(()) }
    }

    /// The outputs are affine in the ensemble's sum, and the part that starts at member 0 carries
    /// the offset. So any other part is the tape on its members less the tape on none.
    pub fn sweep_members(
        &mut self,
        mode: Mode,
        context: &mut Context,
        members: &Range<u64>,
        [x, parameters, v, w]: [&[f64]; 4],
    ) -> Result<()> {
        let mut sweep = |packer: &mut Packer, members: Range<u64>| {
            packer.set_point(mode, x, parameters, v, w);
            context.members = Some(members);
            let outcome = packer.sweep(mode, context);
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
