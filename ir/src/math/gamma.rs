//! The derivatives of the logarithm of the gamma function.

use super::coefficients::DIGAMMA;
use super::{exp, ln, polynomial};
use std::f64::consts::PI;

/// The Bernoulli numbers B₂, B₄, B₆ and so on.
pub(super) const BERNOULLI: [f64; 8] =
    [1.0 / 6.0, -1.0 / 30.0, 1.0 / 42.0, -1.0 / 30.0, 5.0 / 66.0, -691.0 / 2730.0, 7.0 / 6.0, -3617.0 / 510.0];
/// The asymptotic series of order `n` has converged from this plus `2n` on.
pub(super) const ASYMPTOTIC_START: f64 = 10.0;
/// Up to this order a factorial is a product, which is more accurate than its logarithm.
const PRODUCT_LIMIT: f64 = 256.0;

/// The derivative of order `n + 1` of `ln |Γ(x)|`; `n = 0` is the digamma function.
///
/// At a pole it is infinite where both sides agree, and at zero, whose sign names the side. At
/// other poles it is NaN, as it is unless `n` is a whole number that is not negative.
pub fn polygamma(n: f64, x: f64) -> f64 {
    if n < 0.0 || n.fract() != 0.0 || x.is_nan() || x == f64::NEG_INFINITY {
        return f64::NAN;
    }
    let odd = n % 2.0 == 1.0;
    if x <= 0.0 && x.fract() == 0.0 {
        return match (odd, x == 0.0) {
            (true, _) => f64::INFINITY,
            (false, true) => -1.0 / x,
            (false, false) => f64::NAN,
        };
    }
    if n == 0.0 {
        return digamma(x);
    }
    let sign = if odd { 1.0 } else { -1.0 };
    if x > 0.0 {
        return sign * power_sum(n, x);
    }
    // The terms to the right of zero, then those to the left as a difference of two sums.
    let both_sides = sign * power_sum(n, x - x.floor()) + power_sum(n, x.ceil() - x);
    both_sides - power_sum(n, 1.0 - x)
}

fn digamma(mut x: f64) -> f64 {
    const ROOT: [f64; 2] = [1.4616321449683622, 9.549995429965697e-17];
    if x < 0.0 {
        let r = x - x.round();
        let cotangent = libm::sin(PI * (0.5 - r.abs())) / libm::sin(PI * r);
        return digamma(1.0 - x) - PI * cotangent;
    }
    if x >= ASYMPTOTIC_START {
        let terms = BERNOULLI.iter().enumerate().rev();
        let series = terms.fold(0.0, |sum, (k, b)| (sum + b / (2 * k + 2) as f64) / (x * x));
        return ln(x) - (0.5 / x + series);
    }
    let mut steps = 0.0;
    if x < 1.0 {
        steps -= 1.0 / x;
        x += 1.0;
    }
    while x > 2.0 {
        x -= 1.0;
        steps += 1.0 / x;
    }
    steps + (x - ROOT[0] - ROOT[1]) / x * polynomial(x - 1.5, &DIGAMMA)
}

/// `n! Σ (x + k)^-(n + 1)` over all `k ≥ 0`, for positive `n` and `x`.
fn power_sum(n: f64, x: f64) -> f64 {
    // Sums are in units of `(n - 1)! / xⁿ`, so that nothing overflows before the result does.
    let unit = if n <= PRODUCT_LIMIT {
        (1..n as u32).fold(1.0 / x, |product, k| product * (f64::from(k) / x))
    } else {
        exp(libm::lgamma(n) - n * ln(x))
    };
    let (mut sum, mut k, mut weight) = (0.0, 0.0, 1.0);
    while x + k < ASYMPTOTIC_START + 2.0 * n && weight > f64::EPSILON / 16.0 {
        sum += weight * n / (x + k);
        k += 1.0;
        weight = exp(-n * libm::log1p(k / x));
    }
    if x + k >= ASYMPTOTIC_START + 2.0 * n {
        sum += weight * asymptotic_series(n, x + k);
    } else {
        sum += weight;
    }
    unit * sum
}

/// The Euler-Maclaurin formula for [`power_sum`], in the same units.
fn asymptotic_series(n: f64, x: f64) -> f64 {
    let (mut sum, mut factor, mut order) = (n / (2.0 * x), 1.0, 0.0);
    for bernoulli in BERNOULLI {
        order += 2.0;
        factor *= (n + order - 2.0) / x * ((n + order - 1.0) / x) / (order * (order - 1.0));
        sum += bernoulli * factor;
    }
    1.0 + sum
}
