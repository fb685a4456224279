//! The logarithm of the beta function and its derivatives, without the cancellation of a difference of gamma functions.

use super::gamma::{ASYMPTOTIC_START, BERNOULLI};
use super::{ln, polygamma};
use libm::{expm1, lgamma, log1p};
use std::f64::consts::TAU;

/// Up to this order, a factorial is far from overflow.
const HIGHEST_ORDER: f64 = 64.0;

/// `ln Γ(x)` less `(x - ½) ln x - x + ½ ln 2π`, from [`ASYMPTOTIC_START`] on.
fn stirling_rest(x: f64) -> f64 {
    let terms = BERNOULLI.iter().enumerate().rev();
    terms.fold(0.0, |sum, (k, b)| sum / (x * x) + b / ((2 * k + 1) * (2 * k + 2)) as f64) / x
}

/// `ln |Γ(a) Γ(b) / Γ(a + b)|`.
pub fn ln_beta(a: f64, b: f64) -> f64 {
    let (large, small) = if a < b { (b, a) } else { (a, b) };
    let sum = large + small;
    if large == f64::INFINITY && small > 0.0 {
        return f64::NEG_INFINITY;
    }
    if !(large >= ASYMPTOTIC_START && sum >= ASYMPTOTIC_START) {
        return lgamma(large) + lgamma(small) - lgamma(sum);
    }
    let (rest, growth) = (stirling_rest(large) - stirling_rest(sum), log1p(small / large));
    if small < ASYMPTOTIC_START {
        return lgamma(small) + (rest + (small - (large - 0.5) * growth)) - small * ln(sum);
    }
    (rest + stirling_rest(small)) - 0.5 * ln(large / TAU) - (small - 0.5) * log1p(large / small) - large * growth
}

/// `polygamma(n, x + d) - polygamma(n, x)`.
pub fn polygamma_gap(n: f64, mut x: f64, d: f64) -> f64 {
    if !((0.0..=HIGHEST_ORDER).contains(&n) && n.fract() == 0.0 && x > 0.0 && d > -0.5 * x) {
        return polygamma(n, x + d) - polygamma(n, x);
    }
    // `x⁻ᵖ - (x + d)⁻ᵖ`. Dividing step by step overflows only if the result does.
    let fall = |p: f64, x: f64| (0..p as u32).fold(-expm1(-p * log1p(d / x)), |value, _| value / x);
    let mut sum = 0.0;
    while x < ASYMPTOTIC_START + 2.0 * n + 4.0 {
        sum += fall(n + 1.0, x);
        x += 1.0;
    }
    // The Euler-Maclaurin formula gives the rest of the series.
    let (mut tail, mut factor, mut order) = (0.5 * fall(n + 1.0, x), (n + 1.0) / 2.0, 2.0);
    for bernoulli in BERNOULLI {
        tail += bernoulli * factor * fall(n + order, x);
        factor *= (n + order) * (n + order + 1.0) / ((order + 1.0) * (order + 2.0));
        order += 2.0;
    }
    let integral = if n == 0.0 { log1p(d / x) } else { fall(n, x) / n };
    (1..=n as u32).fold(sum + (integral + tail), |gap, k| gap * -f64::from(k))
}
