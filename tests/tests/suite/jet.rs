//! The reference: naive second-order dual numbers on the standard library's functions.

use advm_tests::{Query, Results};
use std::ops::{Add, Div, Mul, Neg, Sub};

/// A value, its derivatives along two directions, and the mixed second derivative.
#[derive(Clone, Copy, Debug, Default)]
pub struct Jet {
    pub value: f64,
    first: [f64; 2],
    second: f64,
    /// The largest magnitude on the way here, which bounds the rounding error.
    pub peak: f64,
}

impl From<f64> for Jet {
    fn from(value: f64) -> Self {
        Jet { value, ..Jet::default() }
    }
}

impl Jet {
    fn new(value: f64, first: [f64; 2], second: f64, peak: f64) -> Self {
        let peak = [value, first[0], first[1], second].iter().fold(peak, |peak, x| peak.max(x.abs()));
        Jet { value, first, second, peak }
    }

    /// Applies a function, given its value and first two derivatives.
    pub fn map(self, value: f64, slope: f64, curvature: f64) -> Self {
        let [a, b] = self.first;
        Jet::new(value, [slope * a, slope * b], slope * self.second + curvature * a * b, self.peak)
    }

    pub fn exp(self) -> Self {
        let y = self.value.exp();
        self.map(y, y, y)
    }

    pub fn ln(self) -> Self {
        self.map(self.value.ln(), self.value.recip(), -self.value.powi(-2))
    }

    pub fn sin(self) -> Self {
        self.map(self.value.sin(), self.value.cos(), -self.value.sin())
    }

    pub fn cos(self) -> Self {
        self.map(self.value.cos(), -self.value.sin(), -self.value.cos())
    }

    pub fn tanh(self) -> Self {
        let (y, slope) = (self.value.tanh(), self.value.cosh().powi(-2));
        self.map(y, slope, -2.0 * y * slope)
    }

    pub fn atan(self) -> Self {
        let slope = 1.0 / (1.0 + self.value * self.value);
        self.map(self.value.atan(), slope, -2.0 * self.value * slope * slope)
    }

    pub fn sqrt(self) -> Self {
        let y = self.value.sqrt();
        self.map(y, 0.5 / y, -0.25 / (y * self.value))
    }

    pub fn powf(self, exponent: Jet) -> Self {
        (self.ln() * exponent).exp()
    }

    pub fn mul_add(self, factor: Jet, term: Jet) -> Self {
        self * factor + term
    }

    pub fn floor(self) -> Self {
        self.map(self.value.floor(), 0.0, 0.0)
    }

    pub fn abs(self) -> Self {
        self.max(-self)
    }

    pub fn max(self, other: Jet) -> Self {
        let chosen = match self.value.partial_cmp(&other.value) {
            Some(std::cmp::Ordering::Greater) => self,
            Some(std::cmp::Ordering::Less) => other,
            _ => (self + other) * 0.5,
        };
        Jet { peak: self.peak.max(other.peak), ..chosen }
    }

    pub fn min(self, other: Jet) -> Self {
        -(-self).max(-other)
    }
}

impl Neg for Jet {
    type Output = Jet;
    fn neg(self) -> Jet {
        self * -1.0
    }
}

impl<T: Into<Jet>> Add<T> for Jet {
    type Output = Jet;
    fn add(self, other: T) -> Jet {
        let (a, b) = (self, other.into());
        let first = [0, 1].map(|k| a.first[k] + b.first[k]);
        Jet::new(a.value + b.value, first, a.second + b.second, a.peak.max(b.peak))
    }
}

impl<T: Into<Jet>> Sub<T> for Jet {
    type Output = Jet;
    fn sub(self, other: T) -> Jet {
        self + -other.into()
    }
}

impl<T: Into<Jet>> Mul<T> for Jet {
    type Output = Jet;
    fn mul(self, other: T) -> Jet {
        let (a, b) = (self, other.into());
        let first = [0, 1].map(|k| a.first[k] * b.value + a.value * b.first[k]);
        let cross = a.first[0] * b.first[1] + a.first[1] * b.first[0];
        let second = a.second * b.value + cross + a.value * b.second;
        Jet::new(a.value * b.value, first, second, a.peak.max(b.peak))
    }
}

impl<T: Into<Jet>> Div<T> for Jet {
    type Output = Jet;
    fn div(self, other: T) -> Jet {
        let b = other.into();
        self * b.map(b.value.recip(), -b.value.powi(-2), 2.0 * b.value.powi(-3))
    }
}

/// The results of all modes, from one evaluation for each input, and the largest magnitude met.
pub fn differentiate(function: impl Fn(&[Jet]) -> Vec<Jet>, query: &Query) -> (Results, f64) {
    let (mut results, mut peak) = (Results::default(), 0.0);
    for axis in 0..query.x.len() {
        let seeded = |k: usize| Jet::new(query.x[k], [query.v[k], f64::from(k == axis)], 0.0, 0.0);
        let y = function(&(0..query.x.len()).map(seeded).collect::<Vec<_>>());
        let weighted = y.iter().zip(&query.w).fold(Jet::default(), |sum, (&y, &w)| sum + y * w);
        results.outputs = y.iter().map(|y| y.value).collect();
        results.tangent = y.iter().map(|y| y.first[0]).collect();
        results.adjoint.push(weighted.first[1]);
        results.tangent_over_adjoint.push(weighted.second);
        peak = weighted.peak.max(peak);
    }
    (results, peak)
}
