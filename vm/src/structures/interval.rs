//! Finds the interval of a table that holds a number.

use super::{Call, Rule};
use advm_backend::Stack;
use advm_ir::Result;

/// The arguments are the number, then a row for each knot. The results are the two knots around the
/// number, then their rows.
pub struct Interval {
    pub width: usize,
}

/// Intervals are closed on the left, and the outer two go on for ever.
fn interval_of(knots: &[f64], x: f64) -> usize {
    knots[1..knots.len() - 1].partition_point(|&knot| knot <= x)
}

impl Rule for Interval {
    fn forward(
        &mut self,
        call: &mut Call<'_>,
        arguments: &[f64],
        results: &mut [f64],
        memo: Option<&mut Stack>,
    ) -> Result<()> {
        let structure = call.structure;
        let interval = interval_of(&structure.data, arguments[0]);
        for (plane, results) in results.chunks_exact_mut(structure.results).enumerate() {
            results[..2].copy_from_slice(if plane == 0 { &structure.data[interval..][..2] } else { &[0.0; 2] });
            results[2..].copy_from_slice(
                &arguments[plane * structure.arguments + 1 + interval * self.width..][..2 * self.width],
            );
        }
        memo.map_or(Ok(()), |memo| memo.push_count(interval as u64))
    }

    fn reverse(&mut self, call: &mut Call<'_>, memo: &mut Stack, weights: &[f64], adjoints: &mut [f64]) -> Result<()> {
        let first = 1 + memo.pop_count() as usize * self.width;
        adjoints.fill(0.0);
        for (adjoints, weights) in
            adjoints.chunks_exact_mut(call.structure.arguments).zip(weights.chunks_exact(call.structure.results))
        {
            adjoints[first..][..2 * self.width].copy_from_slice(&weights[2..]);
        }
        Ok(())
    }
}
