//! Kernels: the body of an innermost loop, as straight-line code in single assignment.
//!
//! A *map* applies a kernel to rows, in order. It first reads the columns that are the same for all rows. Then each
//! row reads its columns, computes its steps and writes its results. The results of the last row alone come last.
//!
//! ```text
//! for i in 0..n { total += x[i] * a }      columns  k0 strided, k1 uniform, k2 uniform
//!                                          carry    c0 starts as k2, and is then t1
//!                                          steps    t0 = mul k0, k1;  t1 = add c0, t0
//!                                          result   t1, of the last row
//! ```

use crate::elemental::{MAX_ARITY, Op};
use crate::error::Result;
use crate::require;
use std::hash::{Hash, Hasher};

/// The rows that run side by side. Derivative sums depend on it, so it is the same on every processor.
pub const LANES: usize = 8;
/// The most steps in a kernel.
pub const MAX_STEPS: usize = 1024;
/// The most rows in a map.
pub const MAX_ROWS: usize = 4096;
/// The furthest that a column is shifted against another.
pub const MAX_SHIFT: u8 = 15;

/// What a step reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    Column(u16),
    Carry(u16),
    Step(u16),
}

/// One elemental.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub op: Op,
    /// A bit for each operand that is differentiated.
    pub active: u8,
    /// Unused ones repeat the first.
    pub operands: [Value; MAX_ARITY],
}

/// As one word: code that is in no loop has every step hashed.
impl Hash for Step {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.operands.iter().fold(self.op as u64 | u64::from(self.active) << 8, |word, &operand| {
            let (Value::Column(number) | Value::Carry(number) | Value::Step(number)) = operand;
            word << 16 | u64::from(number) << 1 | u64::from(matches!(operand, Value::Step(_)))
        }));
    }
}

impl Step {
    #[inline]
    pub fn is_active(&self, operand: usize) -> bool {
        self.active >> operand & 1 != 0
    }

    #[inline]
    pub fn used_operands(&self) -> &[Value] {
        &self.operands[..self.op.arity()]
    }
}

/// How the rows find one operand. The map supplies the slots and the constants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Column {
    /// One constant for all rows.
    Constant,
    /// A constant for each row.
    Constants,
    /// One slot for all rows, which is read before the first.
    Uniform,
    /// Slots at this distance from each other.
    Strided(i8),
    /// The slots some places after those of a column of stride 1, as in a stencil.
    Shifted { of: u16, by: u8 },
    /// A slot for each row.
    Listed,
}

impl Column {
    pub fn is_constant(self) -> bool {
        matches!(self, Column::Constant | Column::Constants)
    }
}

/// A step of the row before. The first row finds it in a column that is the same for all rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Carry {
    pub start: u16,
    /// Whether the start is differentiated.
    pub active: bool,
    pub next: u16,
}

/// Where the value of a step is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// That of the last row, to one slot.
    Last,
    /// To slots side by side.
    Consecutive,
    /// To a slot for each row.
    Listed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Output {
    pub step: u16,
    pub target: Target,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Kernel {
    pub columns: Vec<Column>,
    pub carries: Vec<Carry>,
    pub steps: Vec<Step>,
    pub results: Vec<Output>,
}

/// Where a map keeps what each column and result needs. It has a table of *bases*, then a table of *listed*
/// slots for each row, and some *constants*.
#[derive(Clone, Debug, Default)]
pub struct Tables {
    /// For each column, its place among the bases, the listed slots or the constants.
    pub columns: Vec<u16>,
    pub results: Vec<u16>,
    pub bases: u16,
    pub listed: u16,
    pub constants: u16,
}

impl Kernel {
    /// Checks that every number names something, and that the sizes are in proportion to the steps.
    pub fn validate(&self) -> Result<()> {
        let Kernel { columns, carries, steps, results } = self;
        require!((1..=MAX_STEPS).contains(&steps.len()), "a kernel has {} steps, not 1 to {MAX_STEPS}", steps.len());
        require!(
            columns.len() <= (MAX_ARITY + 1) * steps.len() && carries.len().max(results.len()) <= 2 * steps.len(),
            "a kernel has more columns, carries or results than its steps can use"
        );
        let column = |number: u16| columns.get(usize::from(number)).copied();
        let has_value =
            |number: u16, end: usize| steps[..end].get(usize::from(number)).is_some_and(|step| !step.op.is_guard());
        for &kind in columns {
            let is_valid = match kind {
                Column::Shifted { of, by } => column(of) == Some(Column::Strided(1)) && (1..=MAX_SHIFT).contains(&by),
                kind => kind != Column::Strided(0),
            };
            require!(is_valid, "a column is malformed");
        }
        for carry in carries {
            let starts = match column(carry.start) {
                Some(Column::Constant) => !carry.active,
                start => start == Some(Column::Uniform),
            };
            require!(starts && has_value(carry.next, steps.len()), "a carry is malformed");
        }
        for (at, step) in steps.iter().enumerate() {
            require!(step.active & !step.op.differentiable() == 0, "an operand has no slope");
            for (k, &operand) in step.operands.iter().enumerate() {
                let exists = match operand {
                    Value::Column(number) => column(number).is_some(),
                    Value::Carry(number) => usize::from(number) < carries.len(),
                    Value::Step(number) => has_value(number, at),
                };
                require!(exists, "a step reads what does not exist");
                let is_constant =
                    matches!(operand, Value::Column(number) if columns[usize::from(number)].is_constant());
                require!(!(is_constant && step.is_active(k)), "a constant is differentiated");
            }
        }
        require!(results.iter().all(|result| has_value(result.step, steps.len())), "a result has no step");
        Ok(())
    }

    /// For a valid kernel.
    pub fn tables(&self) -> Tables {
        let (mut bases, mut listed, mut constants) = (0, 0, 0);
        let next = |count: &mut u16| std::mem::replace(count, *count + 1);
        let place = |column: &Column| match column {
            Column::Constant => next(&mut constants),
            Column::Constants | Column::Uniform | Column::Strided(_) => next(&mut bases),
            Column::Listed => next(&mut listed),
            Column::Shifted { .. } => 0,
        };
        let mut columns: Vec<u16> = self.columns.iter().map(place).collect();
        for (number, column) in self.columns.iter().enumerate() {
            if let Column::Shifted { of, .. } = *column {
                columns[number] = columns[usize::from(of)];
            }
        }
        let place = |result: &Output| next(if result.target == Target::Listed { &mut listed } else { &mut bases });
        let results = self.results.iter().map(place).collect();
        Tables { columns, results, bases, listed, constants }
    }

    /// For a column whose slots lie side by side: the column that has their base, and the distance from that.
    pub fn contiguous(&self, column: u16) -> Option<(u16, u8)> {
        match self.columns[usize::from(column)] {
            Column::Strided(1) => Some((column, 0)),
            Column::Shifted { of, by } => Some((of, by)),
            _ => None,
        }
    }

    /// The operand that is the term, if a carry is a *fold*: a running sum of which only the last value is used.
    pub fn fold_term(&self, carry: u16) -> Option<usize> {
        let next = self.carries[usize::from(carry)].next;
        let step = &self.steps[usize::from(next)];
        let side = step.used_operands().iter().position(|&operand| operand == Value::Carry(carry))?;
        let operands = self.steps.iter().flat_map(Step::used_operands);
        let is_fold = (step.op == Op::Add || (step.op == Op::Sub && side == 0))
            && (step.active == 0 || step.is_active(side))
            && operands.filter(|&&operand| operand == Value::Carry(carry) || operand == Value::Step(next)).count() == 1
            && self.carries.iter().filter(|other| other.next == next).count() == 1
            && self.results.iter().all(|result| result.step != next || result.target == Target::Last);
        is_fold.then(|| 1 - side)
    }

    /// The first step that reads a value.
    pub fn first_reader(&self, value: Value) -> Option<usize> {
        self.steps.iter().position(|step| step.used_operands().contains(&value))
    }

    pub(crate) fn clear(&mut self) {
        self.columns.clear();
        self.carries.clear();
        self.steps.clear();
        self.results.clear();
    }
}
