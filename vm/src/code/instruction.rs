//! Instructions. Fields marked *derived* are worked out when a block is sealed, never stored.

use super::script::{Address, Factor, Space};
use crate::elemental::{MAX_ARITY, Op, Slope};
use std::ops::Range;

/// A slot, or a place in the block's constants.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place(u32);

impl Place {
    const CONSTANT: u32 = 1 << 31;

    #[inline]
    pub fn slot(slot: u32) -> Place {
        Place(slot & !Self::CONSTANT)
    }

    #[inline]
    pub fn constant(index: u32) -> Place {
        Place(index | Self::CONSTANT)
    }

    #[inline]
    pub fn is_constant(self) -> bool {
        self.0 & Self::CONSTANT != 0
    }

    #[inline]
    pub fn index(self) -> usize {
        (self.0 & !Self::CONSTANT) as usize
    }

    #[inline(always)]
    pub(crate) fn address(self) -> Address {
        let index = self.index() as u32;
        if self.is_constant() { Address::new(Space::Constants, index).uniform() } else { Address::slots(index) }
    }
}

/// Where the elements of a run find one of their operands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    /// Element `i` reads slot `first + i * stride`.
    Slots { first: u32, stride: i32 },
    /// Element `i` reads the slot named by the block's index `first + i`.
    Gather(u32),
    /// All read one constant.
    Constant(u32),
    /// Element `i` reads constant `first + i`.
    Constants(u32),
}

impl Operand {
    pub const UNUSED: Operand = Operand::Slots { first: 0, stride: 1 };

    #[inline]
    pub fn is_constant(self) -> bool {
        matches!(self, Operand::Constant(_) | Operand::Constants(_))
    }

    /// The slots read, if they lie side by side in order.
    #[inline]
    pub(crate) fn contiguous(self, len: u32) -> Option<Range<usize>> {
        match self {
            Operand::Slots { first, stride: 1 } => Some(span(first, len)),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn element(self, i: usize, indices: &[u32]) -> Place {
        match self {
            Operand::Slots { first, stride } => Place::slot(first.wrapping_add_signed(stride.wrapping_mul(i as i32))),
            Operand::Gather(first) => Place::slot(indices[first as usize + i]),
            Operand::Constant(index) => Place::constant(index),
            Operand::Constants(first) => Place::constant(first + i as u32),
        }
    }

    /// Visits the slots read, as ranges.
    #[inline]
    pub(crate) fn each_range(self, len: u32, indices: &[u32], mut visit: impl FnMut(Range<usize>)) {
        match self {
            Operand::Constant(_) | Operand::Constants(_) => {}
            Operand::Slots { first, stride: 0 } => visit(span(first, 1)),
            Operand::Slots { first, stride: 1 } => visit(span(first, len)),
            Operand::Slots { .. } | Operand::Gather(_) => {
                for i in 0..len as usize {
                    let slot = self.element(i, indices).index();
                    visit(slot..slot + 1);
                }
            }
        }
    }
}

impl From<Place> for Operand {
    #[inline]
    fn from(place: Place) -> Operand {
        let index = place.index() as u32;
        if place.is_constant() { Operand::Constant(index) } else { Operand::Slots { first: index, stride: 1 } }
    }
}

#[inline]
pub(crate) fn span(first: u32, len: u32) -> Range<usize> {
    first as usize..first as usize + len as usize
}

/// Where the reverse sweep finds the slope of one operand.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Source {
    /// The operand is not differentiated.
    #[default]
    Passive,
    One,
    MinusOne,
    /// The forward sweep lays one down for each element.
    Saved,
    /// The cofactor is one constant.
    Constant,
    /// The cofactor is a constant for each element.
    Constants,
    /// The forward sweep lays down one for all elements.
    SavedOnce,
}

impl Source {
    #[inline]
    pub(crate) const fn of(form: Slope<()>, active: bool, constant_cofactor: bool) -> Source {
        match form {
            _ if !active => Source::Passive,
            Slope::Zero => Source::Passive,
            Slope::One => Source::One,
            Slope::MinusOne => Source::MinusOne,
            Slope::Cofactor if constant_cofactor => Source::Constant,
            Slope::Cofactor | Slope::Of(()) => Source::Saved,
        }
    }
}

/// The other one of the first two operands.
#[inline]
pub(crate) const fn cofactor(operand: usize) -> usize {
    (operand == 0) as usize
}

/// How one operand of a run takes part in the reverse sweep.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Edge {
    pub source: Source,
    /// The offset in the block's frame, or the index of the constant.
    pub at: u32,
    /// Whether this instruction saves the slope, or an earlier one has.
    pub lays: bool,
}

impl Edge {
    #[inline(always)]
    pub fn factor(&self) -> Factor {
        match self.source {
            Source::Passive | Source::One => Factor::One,
            Source::MinusOne => Factor::MinusOne,
            Source::Saved => Factor::Of(Address::new(Space::Frame, self.at)),
            Source::SavedOnce => Factor::Of(Address::new(Space::Frame, self.at).uniform()),
            Source::Constants => Factor::Of(Address::new(Space::Constants, self.at)),
            Source::Constant => Factor::Of(Address::new(Space::Constants, self.at).uniform()),
        }
    }
}

/// One elemental applied to independent elements, whose results lie side by side.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub(crate) op: Op,
    pub(crate) active: u8,
    pub(crate) len: u32,
    pub(crate) result: u32,
    pub(crate) operands: [Operand; MAX_ARITY],
    pub(crate) site: u32,
    /// Derived.
    pub(crate) edges: [Edge; MAX_ARITY],
}

impl Run {
    #[inline(always)]
    pub fn new(op: Op, active: u8, len: u32, result: u32, operands: [Operand; MAX_ARITY], site: u32) -> Run {
        Run { op, active, len, result, operands, site, edges: [Edge::default(); MAX_ARITY] }
    }

    #[inline]
    pub(crate) fn is_active(&self, operand: usize) -> bool {
        self.active >> operand & 1 != 0
    }

    #[inline]
    pub(crate) fn results(&self) -> Range<usize> {
        span(self.result, if self.op.is_guard() { 0 } else { self.len })
    }
}

/// A running sum, taken strictly in order.
#[derive(Clone, Copy, Debug)]
pub struct Sum {
    pub subtracts: bool,
    /// Every partial sum is a result, not only the last.
    pub keeps_partials: bool,
    pub start: Place,
    pub start_active: bool,
    pub terms: Operand,
    pub terms_active: bool,
    pub len: u32,
    pub result: u32,
    pub site: u32,
}

impl Sum {
    /// How many can overlap their waits for each addition.
    pub(crate) const TOGETHER: usize = 8;

    #[inline]
    pub(crate) fn results(&self) -> Range<usize> {
        span(self.result, if self.keeps_partials { self.len } else { 1 })
    }

    #[inline]
    pub(crate) fn is_active(&self) -> bool {
        self.start_active || self.terms_active
    }
}

/// Part of a list of values: of a structure's arguments, or of a program's outputs.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub operand: Operand,
    pub len: u32,
    pub active: bool,
}

/// One use of a structure. Its results lie side by side.
#[derive(Clone, Debug)]
pub struct Node {
    pub structure: u32,
    pub arguments: Vec<Span>,
    pub result: u32,
    pub results: u32,
    pub site: u32,
}

impl Node {
    pub(crate) fn is_active(&self) -> bool {
        self.arguments.iter().any(|span| span.active)
    }
}

/// What a block is made of.
#[derive(Clone, Debug)]
pub enum Instruction {
    /// A stretch of the block's singles. `saved` is derived: their part of the frame.
    Singles {
        range: Range<u32>,
        saved: Range<u32>,
    },
    Run(Run),
    Sum(Sum),
    Node(Node),
}
