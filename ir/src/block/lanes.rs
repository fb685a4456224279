//! Proves that the rows of a map can run side by side, with the results that they give in order.

use super::marks::Marks;
use super::{MapView, Slots};
use crate::kernel::{Column, LANES, Target, Value};

/// Fewer rows than this are quicker one by one.
pub(super) const FEWEST_ROWS: usize = LANES / 2;
/// The most numbers in the buffers of one map.
const MOST_BUFFERED: usize = 1 << 15;

/// Why a map does not run in lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Obstacle {
    /// This step reads a result of the row before.
    Recurrence {
        step: u16,
    },
    /// This step reads a slot that another row writes.
    Dependence {
        step: u16,
    },
    /// Rows write the same slot, or only the last one writes.
    SharedResult {
        step: u16,
    },
    FewRows,
    /// It is one sum or the like, whose order is fixed, of terms that would have to be gathered.
    OnlyFold,
    /// Its columns overlap or are scattered in ways that the buffers cannot hold.
    Columns,
}

#[derive(Default)]
pub struct Prover {
    /// Empty between proofs.
    written: Marks,
    bases: Vec<u32>,
}

impl Prover {
    /// For a map whose slots are all below `slots`.
    pub fn prove(&mut self, view: MapView<'_>, slots: usize) -> Result<(), Obstacle> {
        let kernel = view.kernel;
        if let Some(step) = kernel.recurrence() {
            let carry = kernel.carries.iter().position(|carry| carry.next == step);
            return Err(match carry.and_then(|carry| kernel.first_reader(Value::Carry(carry as u16))) {
                Some(reader) => Obstacle::Recurrence { step: reader as u16 },
                None => Obstacle::SharedResult { step },
            });
        }
        if view.rows() < FEWEST_ROWS {
            return Err(Obstacle::FewRows);
        }
        let is_buffered =
            |column: &&Column| !column.is_constant() && !matches!(column, Column::Uniform | Column::Strided(1));
        let buffered = kernel.columns.iter().filter(is_buffered).count();
        if kernel.steps.len() == kernel.carries.len() && buffered > 0 {
            return Err(Obstacle::OnlyFold);
        }
        self.written.cover(slots);
        let outcome = self.independent(view);
        for (_, slots) in written(view) {
            self.written.set(slots, view.rows(), false);
        }
        outcome?;
        // Adjoints that meet in one slot must be added in the same order, however many rows run at once.
        self.bases.clear();
        let direct =
            kernel.columns.iter().zip(&kernel.tables().columns).filter(|(column, _)| **column == Column::Strided(1));
        self.bases.extend(direct.map(|(_, &base)| view.base(base)));
        self.bases.sort_unstable();
        let are_apart = self.bases.windows(2).all(|pair| !(1..LANES as u32).contains(&(pair[1] - pair[0])));
        let listed_results = kernel.results.iter().filter(|result| result.target == Target::Listed).count();
        let fits = (buffered + listed_results) * view.rows().next_multiple_of(LANES) <= MOST_BUFFERED;
        if are_apart && fits { Ok(()) } else { Err(Obstacle::Columns) }
    }

    fn independent(&mut self, view: MapView<'_>) -> Result<(), Obstacle> {
        let (kernel, rows) = (view.kernel, view.rows());
        let mut shared = None;
        for (step, slots) in written(view) {
            let is_shared = match slots.as_range(rows) {
                Some(_) => self.written.count(slots, rows) > 0,
                None => self.written.add(slots, rows).len() < rows,
            };
            shared = shared.or(is_shared.then_some(step));
            self.written.set(slots, rows, true);
        }
        let first_slot = |slots: Slots<'_>| matches!(slots, Slots::Strided { stride: 1, .. }).then(|| slots.get(0));
        for column in (0..kernel.columns.len()).filter(|&column| kernel.columns[column] != Column::Uniform) {
            let Some(slots) = view.column(column) else { continue };
            // A result may take the very slots of a column, since each row then keeps to its own.
            if self.written.count(slots, rows) > 0
                && !first_slot(slots)
                    .is_some_and(|first| written(view).any(|(_, result)| first_slot(result) == Some(first)))
            {
                return Err(Obstacle::Dependence {
                    step: kernel.first_reader(Value::Column(column as u16)).unwrap_or(0) as u16,
                });
            }
        }
        shared.map_or(Ok(()), |step| Err(Obstacle::SharedResult { step }))
    }
}

/// The results that every row writes, with their steps.
fn written(view: MapView<'_>) -> impl Iterator<Item = (u16, Slots<'_>)> {
    let results = view.kernel.results.iter().enumerate().filter(|(_, result)| result.target != Target::Last);
    results.map(move |(number, result)| (result.step, view.result(number)))
}
