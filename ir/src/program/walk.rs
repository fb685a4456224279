//! Runs a program one operation at a time over any kind of value: for analyses, not for speed.

use super::{Program, Structure};
use crate::block::{Block, Instruction, MapView, Node, Place, Pools, Sealer, Span, span};
use crate::elemental::{MAX_ARITY, Op};
use crate::error::Result;
use crate::kernel::{Column, Target, Value};

/// One step of one row.
#[derive(Clone, Copy, Debug)]
pub struct Operation {
    pub op: Op,
    /// A bit for each operand that is differentiated.
    pub active: u8,
    pub site: u32,
    /// The slot of the result, unless it stays in its kernel.
    pub slot: Option<usize>,
}

/// A meaning for operations.
pub trait Interpreter {
    type Value: Clone;
    /// Whether a loop that was found comes as its operations, and not as a structure.
    const UNROLLS: bool = true;

    fn constant(&mut self, value: f64) -> Self::Value;

    /// The value without its derivative.
    fn passive(&mut self, value: Self::Value) -> Self::Value {
        value
    }

    /// What it returns for a guard is dropped. Unused operands repeat the first.
    fn apply(
        &mut self,
        program: &Program,
        operation: Operation,
        operands: [Self::Value; MAX_ARITY],
    ) -> Result<Self::Value>;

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
        Walk::new(self, interpreter, Vec::new()).run(inputs)
    }
}

pub struct Walk<'a, I: Interpreter> {
    program: &'a Program,
    pub interpreter: &'a mut I,
    pub slots: Vec<I::Value>,
    /// Of the map at hand. Only uniform columns have an entry.
    uniforms: Vec<Option<I::Value>>,
    carries: Vec<I::Value>,
    steps: Vec<I::Value>,
    results: Vec<Option<usize>>,
}

impl<'a, I: Interpreter> Walk<'a, I> {
    pub fn new(program: &'a Program, interpreter: &'a mut I, mut slots: Vec<I::Value>) -> Walk<'a, I> {
        slots.resize(program.slots(), interpreter.constant(0.0));
        Walk {
            program,
            interpreter,
            slots,
            uniforms: Vec::new(),
            carries: Vec::new(),
            steps: Vec::new(),
            results: Vec::new(),
        }
    }

    fn run(&mut self, inputs: Vec<I::Value>) -> Result<Vec<I::Value>> {
        self.slots.iter_mut().zip(inputs).for_each(|(slot, input)| *slot = input);
        let (program, mut sealer) = (self.program, Sealer::default());
        for number in 0..program.blocks.len() {
            let block = program.block(number, &mut sealer)?;
            block.instructions().iter().try_for_each(|instruction| self.instruction(&block, instruction))?;
        }
        Ok(self.list(&program.outputs, &Pools::default()))
    }

    #[inline]
    fn read(&mut self, place: Place, pools: &Pools) -> I::Value {
        match place {
            Place::Slot(slot) => self.slots[slot].clone(),
            Place::Constant(index) => self.interpreter.constant(pools.constants[index]),
        }
    }

    fn list(&mut self, list: &[Span], pools: &Pools) -> Vec<I::Value> {
        let elements = list.iter().flat_map(|span| (0..span.len as usize).map(move |i| (span, i)));
        elements
            .map(|(span, i)| {
                let value = self.read(span.operand.element(i, &pools.indices), pools);
                if span.active { value } else { self.interpreter.passive(value) }
            })
            .collect()
    }

    #[inline]
    fn value(&mut self, view: MapView<'_>, value: Value, row: usize) -> I::Value {
        match value {
            Value::Column(column) => match &self.uniforms[usize::from(column)] {
                Some(uniform) => uniform.clone(),
                None => self.read(view.place(column.into(), row), view.pools),
            },
            Value::Carry(carry) => self.carries[usize::from(carry)].clone(),
            Value::Step(step) => self.steps[usize::from(step)].clone(),
        }
    }

    fn row(&mut self, view: MapView<'_>, row: usize) -> Result<()> {
        let kernel = view.kernel;
        let is_written = |result: usize| kernel.results[result].target != Target::Last || row + 1 == view.rows();
        self.steps.clear();
        for (at, step) in kernel.steps.iter().enumerate() {
            let first = self.value(view, step.operands[0], row);
            let [second, third] = [1, 2]
                .map(|k| if k < step.op.arity() { self.value(view, step.operands[k], row) } else { first.clone() });
            let slot = self.results[at].filter(|&result| is_written(result)).map(|result| view.result(result).get(row));
            let operation = Operation { op: step.op, active: step.active, site: view.site(at, row), slot };
            self.steps.push(self.interpreter.apply(self.program, operation, [first, second, third])?);
        }
        for is_last in [false, true] {
            for (number, result) in kernel.results.iter().enumerate() {
                if (result.target == Target::Last) == is_last && is_written(number) {
                    self.slots[view.result(number).get(row)] = self.steps[usize::from(result.step)].clone();
                }
            }
        }
        for (value, carry) in self.carries.iter_mut().zip(&kernel.carries) {
            *value = self.steps[usize::from(carry.next)].clone();
        }
        Ok(())
    }

    fn map(&mut self, view: MapView<'_>) -> Result<()> {
        let kernel = view.kernel;
        self.uniforms.clear();
        for (number, &column) in kernel.columns.iter().enumerate() {
            let uniform = (column == Column::Uniform).then(|| self.read(view.place(number, 0), view.pools));
            self.uniforms.push(uniform);
        }
        self.carries.clear();
        for carry in &kernel.carries {
            let start = self.value(view, Value::Column(carry.start), 0);
            self.carries.push(if carry.active { start } else { self.interpreter.passive(start) });
        }
        self.results.clear();
        self.results.resize(kernel.steps.len(), None);
        kernel
            .results
            .iter()
            .enumerate()
            .for_each(|(number, result)| self.results[usize::from(result.step)] = Some(number));
        (0..view.rows()).try_for_each(|row| self.row(view, row))
    }

    fn node(&mut self, node: &Node, pools: &Pools) -> Result<()> {
        let (arguments, structure) =
            (self.list(&node.arguments, pools), &self.program.structures[node.structure as usize]);
        let (program, add) = (self.program, Operation { op: Op::Add, active: 3, site: node.site, slot: None });
        let results = match structure.layout().filter(|_| I::UNROLLS && structure.is_found()) {
            Some(layout) => layout.unroll(
                &mut Walk::new(&structure.bodies[0], self.interpreter, Vec::new()),
                (&structure.data, &arguments),
                |body, number| body.interpreter.constant(number),
                |body, sum, term| body.interpreter.apply(program, add, [sum.clone(), term, sum]),
                Walk::run,
            )?,
            None => self.interpreter.structure(program, structure, node.site, node.result, arguments)?,
        };
        self.slots[span(node.result, node.results)].clone_from_slice(&results);
        Ok(())
    }

    pub fn instruction(&mut self, block: &Block, instruction: &Instruction) -> Result<()> {
        match instruction {
            Instruction::Map(map) => self.map(self.program.view(block, map)),
            Instruction::Node(node) => self.node(node, block.pools()),
        }
    }
}
