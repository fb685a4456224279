//! Runs a program one operation at a time over any kind of value: for analyses, not for speed.

use super::{Instruction, Place, Program, Span, Structure};
use crate::elemental::{MAX_ARITY, Op};
use crate::error::Result;
use crate::file::BlockReader;

/// One operation.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub op: Op,
    /// A bit for each operand that is differentiated.
    pub active: u8,
    pub site: u32,
    /// The slot of the result.
    pub slot: u32,
}

/// A meaning for operations.
pub trait Interpreter {
    type Value: Clone;

    fn constant(&mut self, value: f64) -> Self::Value;

    /// The value without its derivative.
    fn passive(&mut self, value: Self::Value) -> Self::Value {
        value
    }

    /// What it returns for a guard is dropped. Unused operands repeat the first.
    fn apply(&mut self, program: &Program, step: Step, operands: [Self::Value; MAX_ARITY]) -> Result<Self::Value>;

    /// Returns the results, which go to the slots from `slot` on.
    fn structure(
        &mut self,
        program: &Program,
        structure: &Structure,
        site: u32,
        slot: u32,
        arguments: Vec<Self::Value>,
    ) -> Result<Vec<Self::Value>>;
}

impl Program {
    /// Returns the outputs.
    pub fn walk<I: Interpreter>(&self, interpreter: &mut I, inputs: Vec<I::Value>) -> Result<Vec<I::Value>> {
        let mut walk = Walk::new(self, interpreter, inputs);
        let mut reader = BlockReader::default();
        for number in 0..self.blocks.len() {
            let block = reader.read(self, number, true)?;
            for instruction in &block.instructions {
                walk.instruction(&block, instruction)?;
            }
        }
        Ok(walk.list(&self.outputs, &[], &[]))
    }
}

pub(crate) struct Walk<'a, I: Interpreter> {
    program: &'a Program,
    interpreter: &'a mut I,
    pub slots: Vec<I::Value>,
}

impl<'a, I: Interpreter> Walk<'a, I> {
    pub fn new(program: &'a Program, interpreter: &'a mut I, mut slots: Vec<I::Value>) -> Walk<'a, I> {
        slots.resize(program.slots(), interpreter.constant(0.0));
        Walk { program, interpreter, slots }
    }

    pub fn read(&mut self, place: Place, constants: &[f64]) -> I::Value {
        if place.is_constant() {
            self.interpreter.constant(constants[place.index()])
        } else {
            self.slots[place.index()].clone()
        }
    }

    fn list(&mut self, list: &[Span], indices: &[u32], constants: &[f64]) -> Vec<I::Value> {
        let elements = list.iter().flat_map(|span| (0..span.len as usize).map(move |i| (span, i)));
        elements
            .map(|(span, i)| {
                let value = self.read(span.operand.element(i, indices), constants);
                if span.active { value } else { self.interpreter.passive(value) }
            })
            .collect()
    }

    fn step(&mut self, step: Step, place: impl Fn(usize) -> Place, constants: &[f64]) -> Result<()> {
        let first = self.read(place(0), constants);
        let mut operand = |k| if k < step.op.arity() { self.read(place(k), constants) } else { first.clone() };
        let (second, third) = (operand(1), operand(2));
        let result = self.interpreter.apply(self.program, step, [first, second, third])?;
        if !step.op.is_guard() {
            self.slots[step.slot as usize] = result;
        }
        Ok(())
    }

    pub fn instruction(&mut self, block: &super::Draft, instruction: &Instruction) -> Result<()> {
        let (indices, constants) = (&block.indices[..], &block.constants[..]);
        match instruction {
            Instruction::Singles { range, .. } => {
                for (single, &site) in block.singles_in(range).iter().zip(&block.single_sites[range.start as usize..]) {
                    let step = Step { op: single.op, active: single.form().active(), site, slot: single.result };
                    self.step(step, |k| single.place(k), constants)?;
                }
            }
            Instruction::Run(run) => {
                for i in 0..run.len {
                    let step = Step { op: run.op, active: run.active, site: run.site, slot: run.result + i };
                    self.step(step, |k| run.operands[k].element(i as usize, indices), constants)?;
                }
            }
            Instruction::Sum(sum) => {
                let op = if sum.subtracts { Op::Sub } else { Op::Add };
                let (mut total, mut total_active) = (sum.start, sum.start_active);
                for i in 0..sum.len {
                    let slot = sum.result + if sum.keeps_partials { i } else { 0 };
                    let active = u8::from(total_active) | u8::from(sum.terms_active) << 1;
                    let operands = [total, sum.terms.element(i as usize, indices)];
                    self.step(Step { op, active, site: sum.site, slot }, |k| operands[k], constants)?;
                    (total, total_active) = (Place::slot(slot), active != 0);
                }
            }
            Instruction::Node(node) => {
                let arguments = self.list(&node.arguments, indices, constants);
                let structure = &self.program.structures[node.structure as usize];
                let results = self.interpreter.structure(self.program, structure, node.site, node.result, arguments)?;
                self.slots[super::span(node.result, node.results)].clone_from_slice(&results);
            }
        }
        Ok(())
    }
}
