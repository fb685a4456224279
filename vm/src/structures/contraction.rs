//! Iterates a contraction to its fixed point. Each component is judged on its own scale.

use super::newton::{irregular, largest};
use advm_ir::program::Iteration;
use advm_ir::{Error, Result};

/// Changes at the level of rounding that have gone to and fro for this many iterations always will.
const WINDOW: u64 = 20;
/// A change within this of a number is no movement.
const ROUNDING: f64 = 4.0 * f64::EPSILON;
/// The most rounding noise in a component, against what it is computed from.
const NOISE: f64 = 1024.0 * f64::EPSILON;
/// Below this, a component counts as zero.
const NEGLIGIBLE: f64 = 1e-280;

/// Repeats `step`, which writes the next iterate, until the distance that remains is within the
/// tolerance of each component's own size. `spare` holds four iterates.
pub fn iterate(
    what: &str,
    iteration: Iteration,
    x: &mut [f64],
    spare: &mut [f64],
    mut step: impl FnMut(&[f64], &mut [f64]) -> Result<()>,
) -> Result<()> {
    let (n, mut spare) = (x.len(), spare);
    // The last two changes, and of the present window its first iterate and its largest changes.
    let [changes, before, first, peaks] = [(); 4].map(|()| spare.split_off_mut(..n).expect("there are four"));
    before.fill(f64::NAN);
    first.copy_from_slice(x);
    peaks.fill(0.0);
    let (mut change, mut floor, mut last_peak, mut has_leapt) = (f64::NAN, 0.0f64, f64::INFINITY, false);
    for count in 1..=iteration.limit {
        step(x, changes)?;
        x.iter_mut().zip(changes.iter_mut()).for_each(|(x, next)| (*x, *next) = (*next, (*next - *x).abs()));
        let residual = largest(changes);
        if !residual.is_finite() {
            return Err(Error::solver(format!(
                "{what} did not converge: the residual is {residual} after {count} iterations"
            )));
        }
        floor = floor.max(residual * f64::EPSILON);
        let moving = || (0..n).filter(|&at| changes[at] > ROUNDING * x[at].abs());
        let now = moving().map(|at| changes[at]).fold(0.0, f64::max);
        let overall_rate = now / std::mem::replace(&mut change, now);
        let is_close = |at: usize, floor: f64| {
            // A rate comes from two rounded changes, so it may be this much nearer to 1.
            let relative = changes[at] / x[at].abs().max(floor);
            let margin = (1.0 - overall_rate).min((1.0 - changes[at] / before[at]).abs()) - ROUNDING / relative;
            overall_rate < 1.0 && relative <= iteration.tolerance * margin
        };
        if moving().all(|at| is_close(at, NEGLIGIBLE)) {
            return Ok(());
        }
        // What is left may tend to zero, which would take long to show. From further on it goes on falling, or comes back.
        let leaps = !has_leapt && moving().all(|at| is_close(at, floor));
        for at in 0..n {
            if leaps
                && x[at].abs() < floor * iteration.tolerance.max(ROUNDING)
                && changes[at] > iteration.tolerance * x[at].abs()
            {
                (x[at], has_leapt) = ((NEGLIGIBLE * f64::EPSILON).copysign(x[at]), true);
            }
            (before[at], peaks[at]) = (changes[at], peaks[at].max(changes[at]));
        }
        if count % WINDOW == 0 {
            // Noise goes to and fro. Tiny changes that add up are a contraction that has far to go.
            let peak = (0..n).map(|at| peaks[at] / x[at].abs().max(peaks[at])).fold(0.0, f64::max);
            let stays = |at: usize| (x[at] - first[at]).abs() <= 0.5 * WINDOW as f64 * peaks[at];
            let has_stalled = peak >= 0.5 * std::mem::replace(&mut last_peak, peak)
                && largest(peaks) <= NOISE * largest(x)
                && (0..n).all(|at| peaks[at] <= ROUNDING * x[at].abs() || stays(at));
            if has_stalled && is_noise(x, peaks, [first, changes, before], &mut step)? {
                return Ok(());
            }
            first.copy_from_slice(x);
            peaks.fill(0.0);
        }
    }
    let limit = iteration.limit;
    Err(Error::solver(format!("{what} did not converge within {limit} iterations: the residual is {change:e}")))
}

/// Whether each component hops by no more than the rounding of what it is computed from. The size of that shows in how far it
/// strays once all are disturbed by a millionth. A cycle beside a large component does not stray at all.
fn is_noise(
    x: &[f64],
    hops: &[f64],
    [disturbed, next, sizes]: [&mut [f64]; 3],
    step: &mut impl FnMut(&[f64], &mut [f64]) -> Result<()>,
) -> Result<bool> {
    const DISTURBANCE: f64 = 1e-6;
    for (at, x) in x.iter().enumerate() {
        (disturbed[at], sizes[at]) = (x + DISTURBANCE * irregular(at) * x, x.abs());
    }
    for _ in 0..WINDOW {
        if hops.iter().zip(&*sizes).all(|(hop, size)| *hop <= NOISE * size.max(NEGLIGIBLE)) {
            return Ok(true);
        }
        match step(disturbed, next) {
            Err(Error::Guard(_) | Error::Solver { .. }) => break,
            outcome => outcome?,
        }
        disturbed.copy_from_slice(next);
        sizes
            .iter_mut()
            .zip(x.iter().zip(&*next))
            .for_each(|(size, (x, next))| *size = size.max((next - x).abs() / DISTURBANCE));
    }
    sizes.fill(f64::NAN);
    Ok(false)
}
