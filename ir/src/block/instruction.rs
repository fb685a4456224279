//! The two instructions: a map, and a node that stands for a structure.

use super::{Pools, StoredKernel};
use crate::derive::Reach;
use crate::kernel::Column;
use std::ops::Range;

#[inline]
pub fn span(first: u32, len: u32) -> Range<usize> {
    first as usize..first as usize + len as usize
}

/// Where in the block's pool the sites of a map's steps are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sites {
    pub first: u32,
    /// Each row has sites of its own, as when a file spells a loop out.
    pub per_row: bool,
}

/// A kernel applied to rows. The numbers are places in the block's pools.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Map {
    pub kernel: u32,
    pub rows: u16,
    pub in_lanes: bool,
    /// Its bases, and after them the listed slots of each row.
    pub indices: u32,
    pub constants: u32,
    pub sites: Sites,
    /// By [`Keep`](crate::derive::Keep): where its rows start in the frame. Its header lies just before.
    pub frame: [u32; 2],
    /// By the same: its place among the block's copies.
    pub copies: [u32; 2],
}

/// The slot of a column or a result in each row.
#[derive(Clone, Copy, Debug)]
pub enum Slots<'a> {
    Strided {
        first: u32,
        stride: i32,
    },
    /// Every `step`-th entry.
    Listed {
        list: &'a [u32],
        step: usize,
    },
}

impl<'a> Slots<'a> {
    /// `indices` starts with the map's bases.
    #[inline(always)]
    pub fn new(reach: Reach, indices: &'a [u32], bases: u16, listed: u16) -> Slots<'a> {
        match reach {
            Reach::Strided { base, shift, stride } => {
                Slots::Strided { first: indices[usize::from(base)].saturating_add(shift.into()), stride: stride.into() }
            }
            Reach::Listed(at) => Slots::Listed { list: &indices[usize::from(bases + at)..], step: listed.into() },
        }
    }

    #[inline(always)]
    pub fn get(self, row: usize) -> usize {
        match self {
            Slots::Strided { first, stride } => first.wrapping_add_signed(stride.wrapping_mul(row as i32)) as usize,
            Slots::Listed { list, step } => list[row * step] as usize,
        }
    }

    /// The slots of some rows, if they lie side by side.
    #[inline(always)]
    pub(super) fn as_range(self, rows: usize) -> Option<Range<usize>> {
        match self {
            Slots::Strided { first, stride: 0 } => Some(span(first, 1)),
            Slots::Strided { first, stride: 1 } => Some(span(first, rows as u32)),
            _ => None,
        }
    }

    #[inline(always)]
    pub(super) fn each(self, rows: usize, mut visit: impl FnMut(usize)) {
        match self {
            Slots::Listed { list, step } => (0..rows).for_each(|row| visit(list[row * step] as usize)),
            Slots::Strided { .. } => (0..rows).for_each(|row| visit(self.get(row))),
        }
    }
}

/// A map with all that it refers to.
#[derive(Clone, Copy)]
pub struct MapView<'a> {
    pub map: &'a Map,
    pub kernel: &'a StoredKernel,
    pub pools: &'a Pools,
}

impl<'a> MapView<'a> {
    #[inline]
    pub fn rows(&self) -> usize {
        self.map.rows.into()
    }

    #[inline]
    pub fn base(&self, at: u16) -> u32 {
        self.pools.indices[self.map.indices as usize + usize::from(at)]
    }

    #[inline]
    fn slots(&self, reach: Reach) -> Slots<'a> {
        let tables = self.kernel.tables();
        Slots::new(reach, &self.pools.indices[self.map.indices as usize..], tables.bases, tables.listed)
    }

    /// Nothing for constants.
    #[inline]
    pub fn column(&self, column: usize) -> Option<Slots<'a>> {
        Reach::of_column(self.kernel, self.kernel.tables(), column).map(|reach| self.slots(reach))
    }

    #[inline]
    pub fn result(&self, result: usize) -> Slots<'a> {
        self.slots(Reach::of_result(self.kernel, self.kernel.tables(), result))
    }

    /// What a column reads in a row.
    #[inline]
    pub fn place(&self, column: usize, row: usize) -> Place {
        let at = self.kernel.tables().columns[column];
        match self.column(column) {
            Some(slots) => Place::Slot(slots.get(row)),
            None if self.kernel.columns[column] == Column::Constant => {
                Place::Constant(self.map.constants as usize + usize::from(at))
            }
            None => Place::Constant(self.base(at) as usize + row),
        }
    }

    #[inline]
    pub fn site(&self, step: usize, row: usize) -> u32 {
        let earlier = if self.map.sites.per_row { row * self.kernel.steps.len() } else { 0 };
        self.pools.sites[self.map.sites.first as usize + earlier + step]
    }
}

/// A slot, or a place in the block's constants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Slot(usize),
    Constant(usize),
}

/// Where the elements of a span are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    /// Element `i` is slot `first + i * stride`.
    Slots { first: u32, stride: i32 },
    /// Element `i` is the slot named by the block's index `first + i`.
    Gather(u32),
    /// All are one constant.
    Constant(u32),
    /// Element `i` is constant `first + i`.
    Constants(u32),
}

impl Operand {
    #[inline]
    pub fn is_constant(self) -> bool {
        matches!(self, Operand::Constant(_) | Operand::Constants(_))
    }

    #[inline]
    pub fn element(self, i: usize, indices: &[u32]) -> Place {
        match self {
            Operand::Slots { first, stride } => {
                Place::Slot(first.wrapping_add_signed(stride.wrapping_mul(i as i32)) as usize)
            }
            Operand::Gather(first) => Place::Slot(indices[first as usize + i] as usize),
            Operand::Constant(index) => Place::Constant(index as usize),
            Operand::Constants(first) => Place::Constant(first as usize + i),
        }
    }

    /// Nothing for constants.
    pub fn slots(self, indices: &[u32]) -> Option<Slots<'_>> {
        match self {
            Operand::Slots { first, stride } => Some(Slots::Strided { first, stride }),
            Operand::Gather(first) => Some(Slots::Listed { list: &indices[first as usize..], step: 1 }),
            Operand::Constant(_) | Operand::Constants(_) => None,
        }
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
    pub fn is_active(&self) -> bool {
        self.arguments.iter().any(|span| span.active)
    }
}

#[derive(Clone, Debug)]
pub enum Instruction {
    Map(Map),
    Node(Box<Node>),
}
