//! The product of two row-major matrices.

use super::{Call, Rule, product_rule};
use advm_backend::Stack;
use advm_ir::Result;
use advm_ir::real::Real;
use faer::{Accum, MatMut, MatRef, Par};

/// The arguments are the left matrix, then the right one.
pub struct Matmul {
    pub rows: usize,
    pub inner: usize,
    pub columns: usize,
}

type Product<'a> = (MatRef<'a, f64>, MatRef<'a, f64>);

/// Writes a sum of products. Where that is a derivative, zero absorbs infinity and NaN.
fn write_sum<'a>(
    target: &mut [f64],
    columns: usize,
    products: impl Iterator<Item = Product<'a>> + Clone,
    absorbs: bool,
) {
    let rows = target.len() / columns;
    for (number, (left, right)) in products.clone().enumerate() {
        let accumulate = if number == 0 { Accum::Replace } else { Accum::Add };
        faer::linalg::matmul::matmul(
            MatMut::from_row_major_slice_mut(target, rows, columns),
            accumulate,
            left,
            right,
            1.0,
            Par::Seq,
        );
    }
    if !absorbs || !target.iter().fold(false, |any, entry| any | entry.is_nan()) {
        return;
    }
    for (at, entry) in target.iter_mut().enumerate().filter(|(_, entry)| entry.is_nan()) {
        let terms = |(left, right): Product<'a>| {
            (0..left.ncols()).map(move |k| left[(at / columns, k)].chain(right[(k, at % columns)]))
        };
        *entry = products.clone().flat_map(terms).sum();
    }
}

impl Matmul {
    fn operands<'a>(&self, arguments: &'a [f64], plane: usize) -> Product<'a> {
        let Matmul { rows, inner, columns } = *self;
        let (left, right) = arguments[plane * (rows + columns) * inner..].split_at(rows * inner);
        (
            MatRef::from_row_major_slice(left, rows, inner),
            MatRef::from_row_major_slice(&right[..inner * columns], inner, columns),
        )
    }
}

/// The terms of the product rule that make up one plane.
fn terms(plane: usize) -> impl Iterator<Item = (usize, usize)> + Clone {
    product_rule(2).filter(move |(left, right)| left + right == plane)
}

impl Rule for Matmul {
    fn forward(
        &mut self,
        _: &mut Call<'_>,
        arguments: &[f64],
        results: &mut [f64],
        memo: Option<&mut Stack>,
    ) -> Result<()> {
        for (plane, results) in results.chunks_exact_mut(self.rows * self.columns).enumerate() {
            let products =
                terms(plane).map(|(left, right)| (self.operands(arguments, left).0, self.operands(arguments, right).1));
            write_sum(results, self.columns, products, plane == 1);
        }
        memo.map_or(Ok(()), |memo| memo.push_copy(arguments))
    }

    fn reverse(&mut self, call: &mut Call<'_>, memo: &mut Stack, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        let (Matmul { rows, inner, columns }, arguments) = (&*self, &*memo.pop(adjoints.len()));
        let weights = |plane: usize| {
            MatRef::from_row_major_slice(&weights[plane * rows * columns..][..rows * columns], *rows, *columns)
        };
        for (plane, adjoints) in adjoints.chunks_exact_mut(call.structure.arguments).enumerate() {
            let (left, right) = adjoints.split_at_mut(rows * inner);
            if call.wants(0..left.len()) {
                write_sum(
                    left,
                    *inner,
                    terms(plane).map(|(a, b)| (weights(a), self.operands(arguments, b).1.transpose())),
                    true,
                );
            }
            if call.wants(left.len()..call.structure.arguments) {
                write_sum(
                    right,
                    *columns,
                    terms(plane).map(|(a, b)| (self.operands(arguments, a).0.transpose(), weights(b))),
                    true,
                );
            }
        }
        Ok(())
    }
}
