//! What a sweep executes. A script is derived from a block's instructions when it is sealed, and is never stored.
//!
//! Runs of cheap operations become a *chain* of steps. A chain takes its elements a tile at a time, and
//! keeps one tile in the processor's registers from step to step.

use super::instruction::{Operand, Sum};
use crate::elemental::{MAX_ARITY, Op};
use crate::real::WIDTH;
use std::ops::Range;

/// In place of an offset in the frame: the slope is not saved.
pub(crate) const UNSAVED: u32 = u32::MAX;
/// The most reductions in one chain. Scratch memory starts with a vector for each, and goes on with rows.
pub(crate) const REDUCTIONS: usize = 8;

/// Where a row of scratch memory starts, for a block whose longest run is given.
#[inline]
pub(crate) const fn scratch_row(number: usize, longest: usize) -> usize {
    REDUCTIONS * WIDTH + number * longest.next_multiple_of(WIDTH)
}

/// The memory that an address points into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Space {
    /// Values, or adjoints.
    Slots,
    Frame,
    Scratch,
    Constants,
}

/// The numbers of an operand: side by side, or one for all elements. An offset lies above two flags and the space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address(u32);

impl Address {
    const UNIFORM: u32 = 4;
    const PASSIVE: u32 = 8;
    const SHIFT: u32 = 4;
    /// All offsets are below this.
    pub const LIMIT: usize = 1 << (32 - Self::SHIFT);

    #[inline(always)]
    pub fn new(space: Space, at: u32) -> Address {
        Address(at << Self::SHIFT | space as u32).active_if(space != Space::Constants)
    }

    #[inline(always)]
    pub fn at(self) -> u32 {
        self.0 >> Self::SHIFT
    }

    #[inline(always)]
    pub fn space(self) -> Space {
        match self.0 & 3 {
            0 => Space::Slots,
            1 => Space::Frame,
            2 => Space::Scratch,
            _ => Space::Constants,
        }
    }

    #[inline(always)]
    pub fn slots(first: u32) -> Address {
        Address::new(Space::Slots, first)
    }

    /// Nothing for an operand that has to be gathered.
    #[inline(always)]
    pub fn of(operand: Operand) -> Option<Address> {
        match operand {
            Operand::Slots { first, stride: 1 } => Some(Address::slots(first)),
            Operand::Slots { first, stride: 0 } => Some(Address::slots(first).uniform()),
            Operand::Constants(first) => Some(Address::new(Space::Constants, first)),
            Operand::Constant(index) => Some(Address::new(Space::Constants, index).uniform()),
            Operand::Slots { .. } | Operand::Gather(_) => None,
        }
    }

    #[inline(always)]
    pub fn uniform(self) -> Address {
        Address(self.0 | Self::UNIFORM)
    }

    /// The tangents of what is not active count as zero.
    #[inline(always)]
    pub fn active_if(self, active: bool) -> Address {
        Address(self.0 | if active { 0 } else { Self::PASSIVE })
    }

    #[inline(always)]
    pub fn is_uniform(self) -> bool {
        self.0 & Self::UNIFORM != 0
    }

    #[inline(always)]
    pub fn is_active(self) -> bool {
        self.0 & Self::PASSIVE == 0
    }

    /// Of a slot file: the slots that `len` elements touch.
    #[inline]
    pub fn touched(self, len: u32) -> Option<Range<usize>> {
        (self.space() == Space::Slots).then(|| super::span(self.at(), if self.is_uniform() { 1 } else { len }))
    }
}

/// A slope, by which the chain rule multiplies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Factor {
    One,
    MinusOne,
    Of(Address),
}

/// What is done to the tile that a chain holds, or with it. Numbers alone are offsets in the frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Step {
    Load(Address),
    Store(Address),
    Clear(Address),
    Neg,
    Add(Address),
    Sub(Address),
    SubFrom(Address),
    Square {
        slope: u32,
    },
    Mul {
        operand: Address,
        save_held: u32,
        save_operand: u32,
    },
    /// The product of the chain rule. The steps below leave the tile as it is.
    Scale(Address),
    /// To a target, and by a slope.
    Put(Address, Address),
    AddTo(Address, Address),
    /// Element `i` goes into partial sum `i % WIDTH`, whatever the tile and the lanes, so that all give the same bits.
    Reduce(Address, Address),
    /// The same where the slope is 1, or -1 with `true`.
    PutPlain(bool, Address),
    AddPlain(bool, Address),
    ReducePlain(bool, Address),
}

/// What becomes of the products of the chain rule.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sink {
    Put,
    Add,
    Reduce,
}

impl Step {
    #[inline(always)]
    pub fn pass(sink: Sink, target: Address, factor: Factor) -> Step {
        let negates = factor == Factor::MinusOne;
        match (sink, factor) {
            (Sink::Put, Factor::Of(slopes)) => Step::Put(target, slopes),
            (Sink::Add, Factor::Of(slopes)) => Step::AddTo(target, slopes),
            (Sink::Reduce, Factor::Of(slopes)) => Step::Reduce(target, slopes),
            (Sink::Put, _) => Step::PutPlain(negates, target),
            (Sink::Add, _) => Step::AddPlain(negates, target),
            (Sink::Reduce, _) => Step::ReducePlain(negates, target),
        }
    }

    /// Whether [`Step::operation`] has steps for an opcode.
    #[inline(always)]
    pub const fn covers(op: Op) -> bool {
        matches!(op, Op::Copy | Op::Neg | Op::Add | Op::Sub | Op::Mul | Op::Square)
    }

    /// The step that turns operand `held` into the result. `slopes` says where each operand's is saved.
    #[inline(always)]
    pub fn operation(op: Op, held: usize, other: Address, slopes: [u32; MAX_ARITY]) -> Option<Step> {
        Some(match op {
            Op::Neg => Step::Neg,
            Op::Square => Step::Square { slope: slopes[0] },
            Op::Add => Step::Add(other),
            Op::Sub if held == 0 => Step::Sub(other),
            Op::Sub => Step::SubFrom(other),
            Op::Mul => Step::Mul { operand: other, save_held: slopes[1 - held], save_operand: slopes[held] },
            _ => return None,
        })
    }
}

/// Work on one slot, after the last tile of a chain.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Closing {
    /// Saves the slope that all elements share.
    Save { value: Address, at: u32 },
    /// Adds up a reduction.
    Total { partials: u32, slot: u32 },
    /// Passes the adjoint of a sum on to its start.
    Move { from: u32, to: Option<u32> },
}

/// A run of an elemental that has a kernel of its own.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Application {
    pub op: Op,
    pub active: bool,
    pub len: u16,
    pub operands: [Address; MAX_ARITY],
    /// For a guard, which has none, its site.
    pub result: u32,
    pub slopes: [u32; MAX_ARITY],
}

/// One turn of a sweep's loop. Ranges are of the script's lists, or of the block's singles.
#[derive(Clone, Debug)]
#[repr(u8)]
pub(crate) enum Task {
    Chain {
        len: u32,
        steps: Range<u32>,
        closings: Range<u32>,
    },
    Apply(Application),
    /// `saved` is where their slopes start on the way forward, and where they end on the way back.
    Singles {
        range: Range<u32>,
        saved: u32,
    },
    /// Copies scattered slots into a row of scratch memory.
    Gather {
        from: Operand,
        len: u32,
        active: bool,
        row: u32,
    },
    /// Adds to the adjoints of scattered slots.
    Scatter {
        from: Address,
        to: Operand,
        len: u32,
    },
    /// More than one are plain, alike and independent.
    Sums(Range<u32>),
    /// Takes the adjoints of partial sums, gives the start its own, and leaves those of the terms in a row.
    Unsum {
        results: u32,
        len: u32,
        start: Option<u32>,
        row: u32,
    },
    /// The number of the instruction.
    Node(u32),
}

/// One sweep over a block, in the order of execution.
#[derive(Clone, Debug, Default)]
pub(crate) struct Script {
    pub tasks: Vec<Task>,
    pub steps: Vec<Step>,
    pub closings: Vec<Closing>,
    pub sums: Vec<Sum>,
}

impl Script {
    pub(super) fn bytes(&self) -> usize {
        size_of_val(&self.tasks[..])
            + size_of_val(&self.steps[..])
            + size_of_val(&self.closings[..])
            + size_of_val(&self.sums[..])
    }
}

#[inline(always)]
pub(crate) fn part<'a, T>(list: &'a [T], range: &Range<u32>) -> &'a [T] {
    &list[range.start as usize..range.end as usize]
}
