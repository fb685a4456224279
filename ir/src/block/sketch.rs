//! Builds a map from the slots and constants of its rows: finds the kind of each column, and stores the kernel once.

use super::{Sealer, Sites, Table};
use crate::elemental::{MAX_ARITY, Op};
use crate::error::Result;
use crate::kernel::{Carry, Column, Kernel, LANES, MAX_SHIFT, Output, Step, Target, Value};
use hashbrown::{DefaultHashBuilder, HashTable};
use std::hash::BuildHasher;

/// A wider stride is listed, which keeps the kernels few.
const WIDEST_STRIDE: i64 = 16;

/// Finds stretches of a pool again. A stretch is checked against the pool, so those of earlier blocks do no harm.
#[derive(Default)]
struct Stretches {
    starts: HashTable<(u64, u32)>,
    hasher: DefaultHashBuilder,
}

impl Stretches {
    /// Where the items are in the pool. If nowhere, they are about to be appended.
    fn find<T>(&mut self, pool: &[T], items: &[T], bits: impl Fn(&T) -> u64) -> Option<u32> {
        if pool.is_empty() {
            self.starts.clear();
        }
        let sample = items
            .iter()
            .step_by(1 + items.len() / 32)
            .fold(0u64, |hash, item| (hash.rotate_left(23) ^ bits(item)).wrapping_mul(31));
        let hash = self.hasher.hash_one((sample, items.len()));
        let end = pool.len() as u32;
        let start =
            &mut self.starts.entry(hash, |entry| entry.0 == hash, |entry| entry.0).or_insert((hash, end)).into_mut().1;
        let found = pool.get(*start as usize..).and_then(|rest| rest.get(..items.len()));
        if found.is_some_and(|found| found.iter().zip(items).all(|(a, b)| bits(a) == bits(b))) {
            return Some(*start);
        }
        *start = end;
        None
    }
}

/// One map in the making. Columns and results are given as lists with an entry for each row.
#[derive(Default)]
pub struct Sketch {
    kernel: Kernel,
    rows: usize,
    /// Whether slots that differ from row to row are always listed.
    is_plain: bool,
    /// For each column, and for each result: its base, if it has one.
    column_bases: Vec<u32>,
    result_bases: Vec<u32>,
    /// Column by column.
    listed_columns: Vec<u32>,
    listed_results: Vec<u32>,
    constants: Vec<f64>,
    contiguous: Vec<(u32, u16)>,
    constant_stretches: Stretches,
    site_stretches: Stretches,
}

/// The distance between slots that are evenly spaced.
fn stride_of(slots: &[u32]) -> Option<i64> {
    let stride = slots.get(1)?.wrapping_sub(slots[0]);
    let is_even =
        slots.iter().zip(&slots[1..]).fold(true, |all, (slot, next)| all & (next.wrapping_sub(*slot) == stride));
    is_even.then_some((stride as i32).into())
}

impl Sketch {
    pub fn start(&mut self, rows: usize, is_plain: bool) {
        (self.rows, self.is_plain) = (rows, is_plain || rows == 1);
        self.kernel.clear();
        self.constants.clear();
        for list in [&mut self.column_bases, &mut self.result_bases, &mut self.listed_columns, &mut self.listed_results]
        {
            list.clear();
        }
    }

    fn column(&mut self, column: Column, base: u32) -> u16 {
        self.kernel.columns.push(column);
        self.column_bases.push(base);
        self.kernel.columns.len() as u16 - 1
    }

    pub fn constant(&mut self, value: f64) -> u16 {
        self.constants.push(value);
        self.column(Column::Constant, 0)
    }

    /// A column that the block has already, as a vector is for each row of a matrix, is not stored again.
    pub fn constants(&mut self, sealer: &mut Sealer, values: &[f64]) -> u16 {
        if values.iter().all(|value| value.to_bits() == values[0].to_bits()) {
            return self.constant(values[0]);
        }
        let found = self.constant_stretches.find(&sealer.pools().constants, values, |value| value.to_bits());
        self.column(Column::Constants, found.unwrap_or_else(|| sealer.add_constants(values.iter().copied())))
    }

    /// A slot that is read once, before the first row.
    pub fn uniform(&mut self, slot: u32) -> u16 {
        self.column(Column::Uniform, slot)
    }

    /// Slots that each row reads in its turn, `stride` apart.
    pub fn strided(&mut self, first: u32, stride: i64) -> u16 {
        if self.is_plain || !(1..=WIDEST_STRIDE).contains(&stride.abs()) {
            self.listed_columns.extend((0..self.rows as i64).map(|row| (i64::from(first) + row * stride) as u32));
            return self.column(Column::Listed, 0);
        }
        self.column(Column::Strided(stride as i8), first)
    }

    /// Slots that each row reads in its turn.
    #[inline]
    pub fn slots(&mut self, slots: &[u32]) -> u16 {
        if let Some(stride) = stride_of(slots) {
            return self.strided(slots[0], stride);
        }
        self.listed_columns.extend_from_slice(slots);
        self.column(Column::Listed, 0)
    }

    /// `start` is a constant or a uniform column.
    pub fn carry(&mut self, start: u16, active: bool, next: u16) -> Value {
        self.kernel.carries.push(Carry { start, active, next });
        Value::Carry(self.kernel.carries.len() as u16 - 1)
    }

    #[inline]
    pub fn step(&mut self, op: Op, active: u8, mut operands: [Value; MAX_ARITY]) -> u16 {
        let first = operands[0];
        operands[op.arity()..].fill(first);
        self.kernel.steps.push(Step { op, active, operands });
        self.kernel.steps.len() as u16 - 1
    }

    fn output(&mut self, step: u16, target: Target, base: u32) {
        self.kernel.results.push(Output { step, target });
        self.result_bases.push(base);
    }

    /// Writes a step of each row, to slots side by side.
    pub fn consecutive(&mut self, step: u16, first: u32) {
        if self.rows == 1 { self.result(step, &[first]) } else { self.output(step, Target::Consecutive, first) }
    }

    /// Writes a step of each row.
    #[inline]
    pub fn result(&mut self, step: u16, slots: &[u32]) {
        if stride_of(slots) == Some(1) {
            return self.consecutive(step, slots[0]);
        }
        self.listed_results.extend_from_slice(slots);
        self.output(step, Target::Listed, 0);
    }

    /// Writes a step of the last row.
    pub fn last(&mut self, step: u16, slot: u32) {
        self.output(step, Target::Last, slot);
    }

    fn find_shifts(&mut self) {
        let columns = self.kernel.columns.iter().zip(&self.column_bases).zip(0..);
        self.contiguous.clear();
        self.contiguous.extend(
            columns
                .filter(|((column, _), _)| **column == Column::Strided(1))
                .map(|((_, &base), number)| (base, number)),
        );
        self.contiguous.sort_unstable();
        let (furthest, mut lowest) = ((self.rows.max(LANES) as u32 - 1).min(MAX_SHIFT.into()), None);
        for &(base, number) in &self.contiguous {
            match lowest {
                Some((first, _)) if base == first => {}
                Some((first, of)) if base - first <= furthest => {
                    self.kernel.columns[usize::from(number)] = Column::Shifted { of, by: (base - first) as u8 };
                }
                _ => lowest = Some((base, number)),
            }
        }
    }

    /// Appends the map to a block. `sites` has one for each step, or for each step of each row.
    pub fn finish(&mut self, table: &mut Table<'_>, sealer: &mut Sealer, sites: &[u32]) -> Result<()> {
        if !self.is_plain {
            self.find_shifts();
        }
        let (number, rows) = (table.number(&self.kernel)?, self.rows);
        let columns = self.kernel.columns.iter().zip(&self.column_bases);
        let has_base = |column: &Column| matches!(column, Column::Constants | Column::Uniform | Column::Strided(_));
        let indices = sealer.add_indices(columns.filter(|(column, _)| has_base(column)).map(|(_, &base)| base));
        let results = self.kernel.results.iter().zip(&self.result_bases);
        sealer.add_indices(results.filter(|(result, _)| result.target != Target::Listed).map(|(_, &base)| base));
        self.listed_columns.append(&mut self.listed_results);
        let (listed, count) = (&self.listed_columns, self.listed_columns.len() / rows.max(1));
        if rows == 1 || count <= 1 {
            sealer.add_indices(listed.iter().copied());
        } else {
            let by_row = &mut self.listed_results;
            by_row.resize(listed.len(), 0);
            for (number, column) in listed.chunks_exact(rows).enumerate() {
                by_row.chunks_exact_mut(count).zip(column).for_each(|(row, &slot)| row[number] = slot);
            }
            sealer.add_indices(by_row.iter().copied());
        }
        let constants = sealer.add_constants(self.constants.iter().copied());
        let found = self.site_stretches.find(&sealer.pools().sites, sites, |&site| site.into());
        let first = found.unwrap_or_else(|| sealer.add_sites(sites.iter().copied()));
        let sites = Sites { first, per_row: sites.len() > self.kernel.steps.len() };
        sealer.push_map(table.kernels(), number, rows, [indices, constants], sites)
    }
}
