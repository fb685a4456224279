//! Runs one structure on its own, with the same bits as in any replay.

use super::{demand, engine, for_structure};
use crate::build::alone;
use crate::plan::{Goal, Width, is_inline};
use crate::runtime::{Call, Context, Engine, Rule, zeros};
use advm_backend::{Buffer, Stack};
use advm_ir::Result;
use advm_ir::block::{Operand, Span};
use advm_ir::program::Structure;

#[derive(Default)]
pub struct Evaluator {
    rule: Option<Box<dyn Rule>>,
    engine: Option<Engine>,
}

impl Evaluator {
    /// A rule that `differentiates` also fails where its result has no derivative.
    pub fn run(
        &mut self,
        structure: &Structure,
        arguments: &[f64],
        differentiates: bool,
        context: &mut Context,
    ) -> Result<Vec<f64>> {
        let mut results = zeros(structure.results)?;
        if is_inline(structure) {
            let engine = match &mut self.engine {
                Some(engine) => engine,
                none => none.insert(engine(&alone(structure)?)),
            };
            engine.prepare(Width::SCALAR, Goal::new(false, None))?;
            engine.forward(context, false, arguments, &mut results)?;
            return Ok(results);
        }
        // Laid out as in a replay, in case a library's order of summation depends on alignment.
        let mut memory = Buffer::zeros(arguments.len() + results.len())?;
        let (own_arguments, own_results) = memory.split_at_mut(arguments.len());
        own_arguments.copy_from_slice(arguments);
        let (words, operand) = (demand(structure, differentiates).roomy, Operand::Slots { first: 0, stride: 1 });
        let wanted = &[Span { operand, len: arguments.len() as u32, active: differentiates }];
        let (reverses, spare_stacks, mut memo) = (differentiates, &mut Vec::new(), Stack::default());
        let mut call = Call { structure, context, planes: 1, reverses, words, spare_stacks, wanted };
        let rule = self.rule.get_or_insert_with(|| for_structure(structure));
        rule.forward(&mut call, own_arguments, own_results, differentiates.then_some(&mut memo))?;
        results.copy_from_slice(own_results);
        Ok(results)
    }
}
