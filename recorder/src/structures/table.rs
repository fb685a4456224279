//! Interpolation in a table.

use super::{Use, refuse};
use crate::value::Var;
use crate::var::select;
use advm_ir::elemental::Op;
use advm_ir::program::{Kind, select_interval};
use std::sync::Arc;

/// Up to this many entries, selects find the interval, as they vectorise and a search does not.
const SMALL_TABLE: usize = 32;

/// A function given by its values at fixed knots. It holds in every interval at replay, and is
/// differentiable in its argument and in its values. Beyond the ends, the outer pieces go on.
///
/// ```
/// let tape = advm::record(&[0.5, 1.0], |x| {
///     let curve = advm::Table::linear(&[0.0, 1.0, 3.0], &[0.0.into(), x[1], 7.0.into()]);
///     vec![curve.at(x[0])]
/// })?;
/// assert_eq!(tape.vm().gradient(&[2.0, 1.0])?, [3.0, 0.5]);
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Table {
    /// Empty if the table was refused.
    knots: Arc<Vec<f64>>,
    /// For each knot, the value and, in a spline, the second derivative.
    rows: Vec<Var>,
    /// Whether the values are constants whose differences are finite.
    is_tame: bool,
}

impl Table {
    /// Straight lines between the knots, which must rise strictly. At a knot, the slope is that on its right.
    /// An infinite value holds up to the knots beside it, which keep their own.
    #[track_caller]
    pub fn linear(knots: &[f64], values: &[Var]) -> Table {
        let fault = if knots.len() != values.len() {
            format!("a table has {} knots but {} values", knots.len(), values.len())
        } else if knots.len() < 2 || !knots.is_sorted_by(|a, b| a < b) || knots.iter().any(|knot| !knot.is_finite()) {
            "a table needs two or more finite knots that rise strictly".to_owned()
        } else {
            let is_tame = values.iter().all(|value| value.as_constant().is_some_and(|value| (2.0 * value).is_finite()));
            return Table { knots: Arc::new(knots.to_vec()), rows: values.to_vec(), is_tame };
        };
        Table { knots: Arc::default(), rows: refuse(fault, 0), is_tame: true }
    }

    /// The natural cubic spline, whose second derivative is continuous, and zero at both ends. Each piece
    /// depends on all the values, so one that is not finite makes it NaN.
    #[track_caller]
    pub fn cubic(knots: &[f64], values: &[Var]) -> Table {
        let table = Table::linear(knots, values);
        if table.knots.is_empty() {
            return table;
        }
        // The Thomas algorithm, which is safe since the system is diagonally dominant.
        let (mut curvatures, mut ratios) = (vec![Var::constant(0.0); knots.len()], vec![0.0; knots.len()]);
        for i in 1..knots.len() - 1 {
            let (left, right) = (knots[i] - knots[i - 1], knots[i + 1] - knots[i]);
            let bend = (values[i + 1] - values[i]) / right - (values[i] - values[i - 1]) / left;
            let pivot = 2.0 * (left + right) - left * ratios[i - 1];
            (ratios[i], curvatures[i]) = (right / pivot, (6.0 * bend - left * curvatures[i - 1]) / pivot);
        }
        for i in (1..knots.len() - 1).rev() {
            curvatures[i] = curvatures[i] - ratios[i] * curvatures[i + 1];
        }
        Table {
            rows: values.iter().zip(curvatures).flat_map(|(&value, curvature)| [value, curvature]).collect(),
            ..table
        }
    }

    /// The function's value.
    #[track_caller]
    pub fn at(&self, x: impl Into<Var>) -> Var {
        let Some(width) = self.rows.len().checked_div(self.knots.len()) else { return Var::constant(f64::NAN) };
        let x = x.into();
        let found = if self.rows.len() <= SMALL_TABLE || x.as_constant().is_some() {
            let knots: Vec<Var> = self.knots.iter().map(|&knot| knot.into()).collect();
            let apply = |op, [a, b, c]: [Var; 3]| match (op, a.as_constant()) {
                (Op::Select, Some(past)) => Ok(if past == 0.0 { c } else { b }),
                _ => Ok(Var::any_elemental(op, [a, b, c])),
            };
            select_interval(&knots, &x, &self.rows, apply).expect("recording an operation does not fail")
        } else {
            let search = Use::new(Kind::Interval { width }, &[], &[&[x], &self.rows], 2 + 2 * width);
            Use { data: self.knots.clone(), ..search }.record()
        };
        let (span, (left, right)) = (found[1] - found[0], found[2..].split_at(width));
        let (before, after) = ((found[1] - x) / span, (x - found[0]) / span);
        let rise = right[0] - left[0];
        // From the last knot on, the line starts there, or a small value would be lost beside a large one.
        let is_past = x.greater_equal(found[1]);
        let mut line = select(is_past, right[0], left[0]) + select(is_past, -before, after) * rise;
        if !self.is_tame {
            // Weighing the ends instead rounds worse, but is right beside an infinite one.
            line = select(rise.abs().less(f64::INFINITY), line, weigh(before, left[0]) + weigh(after, right[0]));
        }
        if width == 1 {
            return line;
        }
        line + ((before.powi(3) - before) * left[1] + (after.powi(3) - after) * right[1]) * (span * span / 6.0)
    }
}

/// The product, where zero absorbs infinity.
#[track_caller]
fn weigh(weight: Var, value: Var) -> Var {
    Var::elemental(Op::Chain, [weight, value])
}
