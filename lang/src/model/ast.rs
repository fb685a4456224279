//! The syntax tree, which lives in an arena and holds slots in place of names.

use super::builtins::Builtin;
use crate::diagnostic::Span;

/// A variable's position in the frame of its function, or of the top level.
pub type Slot = usize;

/// A span whose operations are recorded under a site of their own.
#[derive(Clone, Copy)]
pub struct Place {
    pub span: Span,
    /// Its position in [`Program::sites`].
    pub site: u32,
}

pub struct Program<'a> {
    pub source: &'a str,
    pub top_level: Body<'a>,
    /// What each name that is called stands for.
    pub callees: Vec<Callee<'a>>,
    pub sites: Vec<Span>,
    /// The names of the `const` declarations.
    pub constants: Vec<&'a str>,
    /// The declaration named `seed`.
    pub seed: Option<Slot>,
    pub draws_random_numbers: bool,
}

pub enum Callee<'a> {
    Builtin(Builtin),
    Function(Body<'a>),
}

/// The code of a function, whose arguments take the first slots, or of the top level.
pub struct Body<'a> {
    pub block: Block<'a>,
    /// The name of each slot.
    pub variables: Vec<&'a str>,
    /// The slots that are read here and assigned elsewhere.
    pub imports: Vec<(Slot, Import)>,
}

#[derive(Clone, Copy)]
pub enum Import {
    Global(Slot),
    Predefined(f64),
}

pub type Block<'a> = &'a [Statement<'a>];

#[derive(Clone, Copy)]
pub enum Statement<'a> {
    Declare(&'a Declaration<'a>),
    Assign(&'a Assignment<'a>),
    /// The arms of `if`, `else if` and `else`.
    If(&'a [Arm<'a>]),
    For(&'a Range<'a>, &'a Loop<'a>),
    Repeat(&'a Range<'a>, &'a Loop<'a>),
    Ensemble(&'a Range<'a>, &'a Loop<'a>),
    While(&'a Expr<'a>, &'a Loop<'a>),
    Return(&'a Expr<'a>, Place),
    Break,
    Continue,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Input,
    Parameter,
    Constant,
    Output,
}

pub struct Declaration<'a> {
    pub role: Role,
    pub name: &'a str,
    pub slot: Slot,
    pub shape: &'a [Expr<'a>],
    pub value: Expr<'a>,
    pub place: Place,
}

pub struct Assignment<'a> {
    pub slot: Slot,
    pub name: Span,
    pub subscripts: Subscripts<'a>,
    /// The `+` of `+=`.
    pub operator: Option<(Operator, Place)>,
    pub value: Expr<'a>,
    pub place: Place,
}

#[derive(Clone, Copy)]
pub struct Arm<'a> {
    pub condition: Option<Expr<'a>>,
    pub block: Block<'a>,
    pub place: Place,
}

/// `counter in start..end`
pub struct Range<'a> {
    pub counter: Slot,
    pub bounds: Bounds<'a>,
}

#[derive(Clone, Copy)]
pub struct Bounds<'a> {
    pub start: Expr<'a>,
    pub end: Expr<'a>,
    pub is_inclusive: bool,
    pub place: Place,
}

/// The block of a loop, and what it does to the variables around it.
pub struct Loop<'a> {
    pub block: Block<'a>,
    pub assigned: &'a [Slot],
    /// Those of `assigned` that are never read, and changed only by `+=` and `-=`.
    pub sums: &'a [Slot],
    /// The arrays that it only reads, somewhere with its counter as the first index.
    pub by_counter: &'a [Slot],
    /// Those of `assigned` that it reads and writes only with its counter as the first index.
    pub filled: &'a [Slot],
    pub exits: Exits,
    pub place: Place,
}

#[derive(Clone, Copy, Default)]
pub struct Exits {
    pub breaks: bool,
    pub continues: bool,
    pub returns: bool,
}

impl Exits {
    pub fn may_end_loop(self) -> bool {
        self.breaks || self.returns
    }
}

#[derive(Clone, Copy)]
pub struct Expr<'a> {
    pub kind: ExprKind<'a>,
    pub span: Span,
}

#[derive(Clone, Copy)]
pub enum ExprKind<'a> {
    Number(f64),
    Word(u64),
    Variable(Slot),
    Negate(&'a Expr<'a>, u32),
    Not(&'a Expr<'a>, u32),
    /// Operators applied from the left. A long sum is one wide node, not a deep tree.
    Chain(&'a Expr<'a>, &'a [Operation<'a>]),
    Index(&'a Expr<'a>, &'a Subscripts<'a>),
    List(&'a [Expr<'a>]),
    Comprehension(&'a Expr<'a>, &'a Range<'a>),
    Call(&'a Call<'a>),
    /// `unknown => expression`, the last argument of a solver.
    Lambda(Slot, &'a Expr<'a>),
}

#[derive(Clone, Copy)]
pub struct Operation<'a> {
    pub operator: Operator,
    pub operand: Expr<'a>,
    pub place: Place,
}

#[derive(Clone, Copy)]
pub struct Subscripts<'a> {
    pub indexes: &'a [(Expr<'a>, Place)],
    /// Only the last subscript may be a range, so what they select is contiguous.
    pub slice: Option<&'a Bounds<'a>>,
}

impl Subscripts<'_> {
    pub fn len(&self) -> usize {
        self.indexes.len() + usize::from(self.slice.is_some())
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

pub struct Call<'a> {
    /// Its position in [`Program::callees`].
    pub callee: usize,
    pub arguments: &'a [Expr<'a>],
    pub place: Place,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Operator {
    Or,
    And,
    Compare(Comparison),
    ShiftLeft,
    ShiftRight,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Comparison {
    Less,
    LessEqual,
    Greater,
    GreaterEqual,
    Equal,
    NotEqual,
}
