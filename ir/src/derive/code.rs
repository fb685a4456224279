//! Derived code: a prologue, a body that runs for each row, and an epilogue, in single assignment.

use crate::elemental::{MAX_ARITY, Op};
use std::ops::Range;

/// The value of a statement, by its number. The body and the epilogue can use those of the prologue.
pub type Temp = u32;

/// A number in memory. Slots are those of the file that the sweep works on: values, tangents or adjoints.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    /// The slot `bases[base] + shift + stride * row`.
    Slot { base: u16, shift: u8, stride: i8 },
    /// One of the row's listed slots.
    Listed(u16),
    /// One of the map's constants.
    Constant(u16),
    /// The constant `bases[base] + row` of the block.
    Constants { base: u16 },
    /// In the frame, once for the map.
    Header(u32),
    /// In the frame, once for each row.
    Saved(u32),
    /// In the frame, at `copies[copy] + shift + row`: a copy of slots, which maps that read the same ones share.
    Copy { copy: u16, shift: u8 },
    /// In scratch memory, once for each row: what is moved from or to scattered slots before or after the map.
    Buffer(u16),
}

impl Place {
    pub fn varies(self) -> bool {
        !matches!(self, Place::Slot { stride: 0, .. } | Place::Constant(_) | Place::Header(_))
    }

    pub fn is_constant(self) -> bool {
        matches!(self, Place::Constant(_) | Place::Constants { .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Statement {
    /// The bits of a number that the table of elementals names. A tape's own numbers are never code.
    Literal(u64),
    Apply(Op, [Temp; MAX_ARITY]),
    Load {
        place: Place,
        plane: u8,
    },
    Store {
        place: Place,
        plane: u8,
        value: Temp,
    },
    /// Ends the map if the guard fails.
    Guard {
        step: u16,
        op: Op,
        operands: [Temp; 2],
    },
    /// Reads a variable, which keeps its value from row to row.
    Get(u16),
    Set(u16, Temp),
    /// Adds a term to a variable or subtracts it, strictly in the order of the rows.
    Fold {
        variable: u16,
        op: Op,
        term: Temp,
    },
    /// Adds a product, fused, to partial sum `row % 4` of a total. The partial sums start at zero.
    Accumulate {
        total: u16,
        factors: [Temp; 2],
    },
    /// The partial sums of a total, added as `(0 + 1) + (2 + 3)`.
    Total(u16),
}

impl Statement {
    pub fn has_effect(&self) -> bool {
        !matches!(self, Self::Literal(_) | Self::Apply(..) | Self::Load { .. } | Self::Get(_) | Self::Total(_))
    }

    pub fn operands_mut(&mut self) -> &mut [Temp] {
        match self {
            Self::Literal(_) | Self::Load { .. } | Self::Get(_) | Self::Total(_) => &mut [],
            Self::Apply(_, operands) => operands,
            Self::Guard { operands, .. } | Self::Accumulate { factors: operands, .. } => operands,
            Self::Store { value, .. } | Self::Set(_, value) | Self::Fold { term: value, .. } => {
                std::slice::from_mut(value)
            }
        }
    }

    pub fn each_operand(mut self, visit: impl FnMut(Temp)) {
        self.operands_mut().iter().copied().for_each(visit);
    }
}

/// How many there are of each kind of place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extents {
    /// Whether the rows are independent, so that [`LANES`](crate::kernel::LANES) of them can run at once.
    pub in_lanes: bool,
    pub planes: u8,
    pub bases: u16,
    pub listed: u16,
    pub header: u32,
    pub saved: u32,
    pub buffers: u16,
}

/// Code that has passed the verifier.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Code {
    pub statements: Vec<Statement>,
    /// The prologue comes before these statements, and the epilogue after.
    pub body: Range<usize>,
    /// Whether the last row comes first.
    pub is_reverse: bool,
    pub variables: u16,
    pub totals: u16,
    pub extents: Extents,
}
