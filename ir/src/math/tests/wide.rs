//! The reference: Taylor series in arithmetic of 106 bits.

use std::f64::consts::{FRAC_PI_2, LN_2};
use std::ops::{Add, Div, Mul, Sub};

/// The sum of two numbers, the second below an ulp of the first.
#[derive(Clone, Copy)]
pub struct Wide(pub f64, f64);

pub const fn wide(x: f64) -> Wide {
    Wide(x, 0.0)
}

fn exact_sum(a: f64, b: f64) -> Wide {
    let sum = a + b;
    let part = sum - a;
    Wide(sum, (a - (sum - part)) + (b - part))
}

impl Add for Wide {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        let (high, low) = (exact_sum(self.0, other.0), exact_sum(self.1, other.1));
        let sum = exact_sum(high.0, high.1 + low.0);
        exact_sum(sum.0, sum.1 + low.1)
    }
}

impl Sub for Wide {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self + Wide(-other.0, -other.1)
    }
}

impl Mul for Wide {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        let product = self.0 * other.0;
        let cross = self.0 * other.1 + self.1 * other.0;
        exact_sum(product, self.0.mul_add(other.0, -product) + cross)
    }
}

impl Div for Wide {
    type Output = Self;
    fn div(self, other: Self) -> Self {
        let quotient = self.0 / other.0;
        exact_sum(quotient, (self - other * wide(quotient)).0 / other.0)
    }
}

/// A true value as `mantissa × 2^exponent`, which neither overflows nor underflows.
pub struct Truth(Wide, i32);

impl From<Wide> for Truth {
    fn from(value: Wide) -> Self {
        Self(value, 0)
    }
}

impl Truth {
    /// The distance to `found`, in units of the last place of the true value.
    pub fn ulps(&self, found: f64) -> f64 {
        let Self(mantissa, exponent) = *self;
        if found == libm::scalbn(mantissa.0, exponent) && !found.is_normal() {
            return 0.0;
        }
        let place = (libm::ilogb(mantissa.0).max(-1074) - 52).max(-1074 - exponent);
        let error = wide(libm::scalbn(found, -exponent)) - mantissa;
        libm::scalbn(error.0.abs(), -place)
    }
}

const WIDE_LN_2: Wide = Wide(LN_2, 2.3190468138462996e-17);

/// `1 + x/d(1) (1 + x/d(2) (1 + ...))`
fn series(x: Wide, divisor: fn(f64) -> f64) -> Wide {
    (1..22).rev().fold(wide(1.0), |sum, k| wide(1.0) + sum * x / wide(divisor(f64::from(k))))
}

fn expm1(x: Wide) -> Wide {
    if x.0.abs() < 0.35 {
        return x * series(x, |k| k + 1.0);
    }
    let Truth(mantissa, exponent) = exp(x);
    mantissa * wide(libm::scalbn(1.0, exponent)) - wide(1.0)
}

pub fn exp(x: Wide) -> Truth {
    let k = (x.0 / LN_2).round();
    Truth(series(x - WIDE_LN_2 * wide(k), |k| k), k as i32)
}

pub fn tanh(x: f64) -> Wide {
    let t = expm1(wide(2.0 * x));
    t / (t + wide(2.0))
}

/// One step of Newton's method from the platform's logarithm.
pub fn ln(x: f64) -> Wide {
    let k = x.log2().round();
    let mantissa = libm::scalbn(x, -k as i32);
    let guess = wide(mantissa.ln());
    let step = (wide(mantissa - 1.0) - expm1(guess)) / wide(mantissa);
    WIDE_LN_2 * wide(k) + guess + step
}

/// The sine of `x` plus some quarter turns.
pub fn sin(x: f64, quarters: i64) -> Wide {
    let k = (x / FRAC_PI_2).round();
    let parts = [FRAC_PI_2, 6.123233995736766e-17, -1.4973849048591698e-33];
    let r = parts.iter().fold(wide(x), |r, &part| r - wide(part) * wide(k));
    let quadrant = k as i64 + quarters;
    let value = match quadrant & 1 {
        0 => r * series(r * r, |k| -2.0 * k * (2.0 * k + 1.0)),
        _ => series(r * r, |k| -2.0 * k * (2.0 * k - 1.0)),
    };
    value * wide(if quadrant & 2 == 0 { 1.0 } else { -1.0 })
}
