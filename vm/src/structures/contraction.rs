//! Iterates a contraction to its fixed point.

use super::newton::largest;
use advm_ir::program::Iteration;
use advm_ir::{Error, Result};

/// Changes at the level of rounding that have not shrunk for this many iterations never will.
const STALLED: u64 = 20;

/// Repeats `step`, which writes the next iterate, until the distance that remains is within the
/// tolerance of each component's own size. `spare` holds two iterates.
pub fn iterate(
    what: &str,
    iteration: Iteration,
    x: &mut [f64],
    spare: &mut [f64],
    mut step: impl FnMut(&[f64], &mut [f64]) -> Result<()>,
) -> Result<()> {
    let (next, at_least) = spare[..2 * x.len()].split_at_mut(x.len());
    let (mut change, mut floor, mut least) = (f64::NAN, 0.0f64, (f64::INFINITY, 0));
    for count in 1..=iteration.limit {
        step(x, next)?;
        x.iter_mut().zip(next.iter_mut()).for_each(|(x, next)| (*x, *next) = (*next, (*next - *x).abs()));
        let residual = largest(next);
        if !residual.is_finite() {
            return Err(Error::solver(format!(
                "{what} did not converge: the residual is {residual} after {count} iterations"
            )));
        }
        // The floor lets a component whose limit is zero converge.
        floor = floor.max(residual * f64::EPSILON);
        let moving = next.iter().zip(&*x).filter(|&(&change, x)| change > 4.0 * f64::EPSILON * x.abs());
        let (now, relative) = moving.fold((0.0, 0.0), |(now, relative), (change, x)| {
            (change.max(now), (change / x.abs().max(floor)).max(relative))
        });
        // The rate comes from two rounded changes, so it may be this much nearer to 1.
        let rate = now / std::mem::replace(&mut change, now) + 4.0 * f64::EPSILON / relative;
        if now < least.0 {
            least = (now, count);
            at_least.copy_from_slice(x);
        }
        // Noise goes to and fro. Tiny changes that add up are a contraction that has far to go.
        let stalled = count - least.1;
        let is_noise = stalled >= STALLED
            && now <= 1024.0 * f64::EPSILON * largest(x)
            && x.iter().zip(&*at_least).all(|(x, then)| (x - then).abs() <= 0.5 * stalled as f64 * now);
        if now == 0.0 || is_noise || relative <= iteration.tolerance * (1.0 - rate) {
            return Ok(());
        }
    }
    let limit = iteration.limit;
    Err(Error::solver(format!("{what} did not converge within {limit} iterations: the residual is {change:e}")))
}
