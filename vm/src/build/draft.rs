//! A loop before it is cut into maps.

use advm_ir::elemental::{MAX_ARITY, Op};

/// What a step reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Column(u32),
    Carry(u32),
    Step(u32),
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub op: Op,
    /// A bit for each operand that is differentiated.
    pub active: u8,
    /// Unused ones repeat the first.
    pub operands: [Source; MAX_ARITY],
}

impl Step {
    #[inline]
    pub fn used_operands(&self) -> &[Source] {
        &self.operands[..self.op.arity()]
    }
}

/// Where the rows find an operand, or leave a result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Feed {
    Constant(f64),
    /// One for each row, from this place among the draft's constants on.
    Constants(usize),
    /// One slot for all rows. A result there is that of the last.
    Uniform(u32),
    /// Slots side by side, from this one on.
    Run(u32),
    /// A slot for each row, from this place among the draft's slots on.
    Listed(usize),
}

/// A step of the row before.
#[derive(Clone, Copy, Debug)]
pub struct Carry {
    /// A constant, or a uniform slot.
    pub start: Feed,
    /// Whether the start is differentiated.
    pub active: bool,
    pub next: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Output {
    pub step: u32,
    pub target: Feed,
}

#[derive(Default)]
pub struct Draft {
    pub rows: usize,
    pub steps: Vec<Step>,
    pub columns: Vec<Feed>,
    pub carries: Vec<Carry>,
    pub outputs: Vec<Output>,
    pub slots: Vec<u32>,
    pub constants: Vec<f64>,
    /// By step. If the rows differ in their sites, step by step for each row.
    pub sites: Vec<u32>,
}

impl Draft {
    pub fn start(&mut self, rows: usize) {
        self.rows = rows;
        self.steps.clear();
        self.columns.clear();
        self.carries.clear();
        self.outputs.clear();
        self.slots.clear();
        self.constants.clear();
        self.sites.clear();
    }

    #[inline]
    pub fn column(&mut self, feed: Feed) -> Source {
        self.columns.push(feed);
        Source::Column(self.columns.len() as u32 - 1)
    }

    pub fn carry(&mut self, carry: Carry) -> Source {
        self.carries.push(carry);
        Source::Carry(self.carries.len() as u32 - 1)
    }

    #[inline]
    pub fn step(&mut self, op: Op, active: u8, mut operands: [Source; MAX_ARITY]) -> u32 {
        let first = operands[0];
        operands[op.arity()..].fill(first);
        self.steps.push(Step { op, active, operands });
        self.steps.len() as u32 - 1
    }
}
