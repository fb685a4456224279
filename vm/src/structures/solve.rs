//! The solution x of A x = b. Tangents and adjoints reuse the factors of A.

use super::factor::Storage;
use super::{Call, Demand, Rule, product_rule};
use advm_backend::{Buffer, Stack};
use advm_ir::Result;
use advm_ir::program::Structure;
use advm_ir::real::Real;

/// The arguments are A, then b. The memo is the factors, x and, for dual numbers, the tangent of A.
pub struct Solve<S> {
    storage: S,
    /// In place of a memo.
    factors: Buffer,
}

pub fn demand(structure: &Structure, order: usize) -> Demand {
    let factors = structure.arguments + order + 2;
    Demand::fixed(factors + order, (factors + 6 * order) as u64)
}

impl<S: Storage> Solve<S> {
    pub fn new(storage: S) -> Solve<S> {
        Solve { storage, factors: Buffer::default() }
    }

    fn memo_words(&self, planes: usize) -> usize {
        self.storage.factor_words() + planes * self.storage.order() + (planes - 1) * self.storage.entries()
    }
}

impl<S: Storage> Rule for Solve<S> {
    fn forward(
        &mut self,
        call: &mut Call<'_>,
        arguments: &[f64],
        results: &mut [f64],
        memo: Option<&mut Stack>,
    ) -> Result<()> {
        let (memo_words, storage) = (self.memo_words(call.planes), &mut self.storage);
        let (entries, order, factor_words) = (storage.entries(), storage.order(), storage.factor_words());
        let memory = match memo {
            Some(memo) => memo.push(memo_words)?,
            None => self.factors.cover(factor_words)?,
        };
        let (factors, kept) = memory.split_at_mut(factor_words);
        let ((values, tangents), (x, x_tangent)) = (arguments.split_at(entries + order), results.split_at_mut(order));
        storage.factor(&values[..entries], factors)?;
        x.copy_from_slice(&values[entries..]);
        storage.solve(factors, false, x);
        if call.is_dual() {
            x_tangent.copy_from_slice(&tangents[entries..]);
            storage.each_entry(|at, row, column| x_tangent[row] -= tangents[at].chain(x[column]));
            storage.solve(factors, false, x_tangent);
        }
        if let Some((solution, matrix_tangent)) = kept.split_at_mut_checked(results.len()) {
            solution.copy_from_slice(results);
            matrix_tangent.copy_from_slice(&tangents[..matrix_tangent.len()]);
        }
        Ok(())
    }

    fn reverse(&mut self, call: &mut Call<'_>, memo: &mut Stack, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        let (storage, all) = (&self.storage, call.structure.arguments);
        let (entries, order) = (storage.entries(), storage.order());
        let (factors, kept) = memo.pop(self.memo_words(call.planes)).split_at(storage.factor_words());
        let (solution, matrix_tangent) = kept.split_at(weights.len());
        let (first, second) = adjoints.split_at_mut(all);
        let (matrix, b) = first.split_at_mut(entries);
        let (matrix_second, b_second) = second.split_at_mut(second.len().min(entries));
        b.copy_from_slice(&weights[..order]);
        storage.solve(factors, true, b);
        if call.is_dual() {
            b_second.copy_from_slice(&weights[order..]);
            storage.each_entry(|at, row, column| b_second[column] -= matrix_tangent[at].chain(b[row]));
            storage.solve(factors, true, b_second);
        }
        if call.wants(0..entries) {
            let (matrices, b) = (&mut [matrix, matrix_second], [b, b_second]);
            matrices.iter_mut().for_each(|matrix| matrix.fill(0.0));
            for (b_plane, x_plane) in product_rule(call.planes) {
                storage.subtract_outer(matrices[b_plane + x_plane], b[b_plane], &solution[x_plane * order..][..order]);
            }
        }
        Ok(())
    }
}
