//! What all the code of a kernel has in common, when its rows run in lanes or else one by one.
//!
//! Code in lanes touches only numbers that lie side by side. Scattered slots go through *buffers*, and so do the adjoints
//! of a shifted column, since vector stores that overlap would stall.

use super::Recipe;
use super::code::{Extents, Place};
use super::row::{Keep, Row};
use crate::kernel::{Column, Kernel, Tables, Target, Value};

/// The slots that a column or a result has in each row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Strided { base: u16, shift: u8, stride: i8 },
    Listed(u16),
}

impl Reach {
    /// Nothing for constants.
    pub fn of_column(kernel: &Kernel, tables: &Tables, column: usize) -> Option<Reach> {
        let base = tables.columns[column];
        Some(match kernel.columns[column] {
            Column::Constant | Column::Constants => return None,
            Column::Uniform => Reach::Strided { base, shift: 0, stride: 0 },
            Column::Strided(stride) => Reach::Strided { base, shift: 0, stride },
            Column::Shifted { by, .. } => Reach::Strided { base, shift: by, stride: 1 },
            Column::Listed => Reach::Listed(base),
        })
    }

    pub fn of_result(kernel: &Kernel, tables: &Tables, result: usize) -> Reach {
        let base = tables.results[result];
        match kernel.results[result].target {
            Target::Last => Reach::Strided { base, shift: 0, stride: 0 },
            Target::Consecutive => Reach::Strided { base, shift: 0, stride: 1 },
            Target::Listed => Reach::Listed(base),
        }
    }

    pub(super) fn place(self) -> Place {
        match self {
            Reach::Strided { base, shift, stride } => Place::Slot { base, shift, stride },
            Reach::Listed(position) => Place::Listed(position),
        }
    }
}

/// A column or a result that goes through a buffer.
#[derive(Clone, Copy, Debug)]
pub struct Buffered {
    pub reach: Reach,
    pub is_result: bool,
    /// Whether its values and its adjoints use the buffer.
    pub values: bool,
    pub adjoints: bool,
}

/// What one map leaves in the frame.
#[derive(Clone, Debug, Default)]
pub struct Kept {
    pub header: u32,
    /// For each row.
    pub saved: u32,
    /// For each copy: the place of its first slot among the bases, and how many slots it has beyond one for each row.
    pub copies: Vec<(u16, u8)>,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Form {
    pub in_lanes: bool,
    pub buffers: Vec<Buffered>,
    /// By [`Keep`].
    pub kept: [Kept; 2],
    /// By column: whether a step differentiates it.
    pub active: Vec<bool>,
}

impl Form {
    /// For a valid kernel. In lanes, its carries must be folds, and so must all results of the last row.
    pub fn new(kernel: &Kernel, tables: &Tables, in_lanes: bool) -> Form {
        let mut active = vec![false; kernel.columns.len()];
        for step in &kernel.steps {
            for (k, operand) in step.used_operands().iter().enumerate() {
                if let Value::Column(column) = *operand {
                    active[usize::from(column)] |= step.is_active(k);
                }
            }
        }
        let mut buffers = Vec::new();
        for (number, &column) in kernel.columns.iter().enumerate().filter(|_| in_lanes) {
            let is_scattered = column == Column::Listed || matches!(column, Column::Strided(stride) if stride != 1);
            if is_scattered || (active[number] && matches!(column, Column::Shifted { .. })) {
                let reach = Reach::of_column(kernel, tables, number).expect("these have slots");
                buffers.push(Buffered { reach, is_result: false, values: is_scattered, adjoints: active[number] });
            }
        }
        for (number, result) in kernel.results.iter().enumerate() {
            if in_lanes && result.target == Target::Listed {
                let adjoints = kernel.steps[usize::from(result.step)].active != 0;
                buffers.push(Buffered {
                    reach: Reach::of_result(kernel, tables, number),
                    is_result: true,
                    values: true,
                    adjoints,
                });
            }
        }
        let row = Row::new(kernel, true);
        let kept = [Keep::Values, Keep::Slopes].map(|keep| {
            let homes = row.homes(in_lanes, keep);
            let copies =
                homes.copies.iter().map(|&(column, span)| (tables.columns[usize::from(column)], span)).collect();
            Kept { header: homes.header, saved: homes.saved, copies }
        });
        Form { in_lanes, buffers, kept, active }
    }

    /// Where code finds the values or the adjoints of some slots.
    pub(super) fn place(&self, reach: Reach, adjoints: bool) -> Place {
        let uses = |buffer: &Buffered| buffer.reach == reach && if adjoints { buffer.adjoints } else { buffer.values };
        self.buffers.iter().position(uses).map_or(reach.place(), |buffer| Place::Buffer(buffer as u16))
    }

    pub(super) fn extents(&self, tables: &Tables, recipe: Recipe) -> Extents {
        let kept = recipe.sweep.keep().map(|keep| &self.kept[keep as usize]);
        Extents {
            in_lanes: self.in_lanes,
            planes: 1 + u8::from(recipe.dual),
            bases: tables.bases,
            listed: tables.listed,
            header: kept.map_or(0, |kept| kept.header),
            saved: kept.map_or(0, |kept| kept.saved),
            buffers: self.buffers.len() as u16,
        }
    }
}
