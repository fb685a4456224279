//! Functions of `Var`. None leaves a guard.

use super::{Var, select};
use advm_vm::internal::Op;
use std::f64::consts::PI;

macro_rules! elementals {
    ($($op:ident $name:ident($($other:ident),*) $doc:literal;)*) => {
        impl Var {$(
            #[doc = $doc]
            #[inline]
            #[track_caller]
            pub fn $name(self $(, $other: impl Into<Var>)*) -> Var {
                Var::elemental(Op::$op, [self $(, $other.into())*])
            }
        )*}
    };
}

elementals! {
    Sqrt sqrt() "The square root.";
    Cbrt cbrt() "The cube root.";
    Exp exp() "e to this power.";
    Exp2 exp2() "2 to this power.";
    Expm1 exp_m1() "`exp(self) - 1`, accurate near zero.";
    Ln ln() "The natural logarithm.";
    Log2 log2() "The logarithm to base 2.";
    Log10 log10() "The logarithm to base 10.";
    Log1p ln_1p() "`ln(1 + self)`, accurate near zero.";
    Hypot hypot(other) "`sqrt(self² + other²)` without overflow. Its slopes at the origin are 0.";
    MulAdd mul_add(factor, term) "`self * factor + term`, rounded once.";
    Sin sin() "The sine.";
    Cos cos() "The cosine.";
    Tan tan() "The tangent.";
    Asin asin() "The inverse sine.";
    Acos acos() "The inverse cosine.";
    Atan atan() "The inverse tangent.";
    Atan2 atan2(x) "The angle of the point `(x, self)`.";
    Sinh sinh() "The hyperbolic sine.";
    Cosh cosh() "The hyperbolic cosine.";
    Tanh tanh() "The hyperbolic tangent.";
    Asinh asinh() "The inverse hyperbolic sine.";
    Acosh acosh() "The inverse hyperbolic cosine.";
    Atanh atanh() "The inverse hyperbolic tangent.";
    Erf erf() "The error function.";
    Erfc erfc() "`1 - erf(self)`, accurate in the tail.";
    Lgamma lgamma() "The logarithm of the magnitude of the gamma function.";
    NormCdf norm_cdf() "The standard normal distribution function.";
    NormCdfInv norm_cdf_inv() "The inverse of [`norm_cdf`](Self::norm_cdf).";
    Abs abs() "The magnitude. Its slope at 0 is 0.";
    Copysign copysign(sign) "The magnitude of this with the sign of `sign`. A NaN counts as positive.";
    Min min(other) "The smaller one, ignoring a NaN. A tie splits the slope evenly.";
    Max max(other) "The larger one, ignoring a NaN. A tie splits the slope evenly.";
    Minimum minimum(other) "As [`min`](Self::min), but NaN if either is.";
    Maximum maximum(other) "As [`max`](Self::max), but NaN if either is.";
    Floor floor() "Rounded down.";
    Ceil ceil() "Rounded up.";
    Trunc trunc() "Rounded towards zero.";
    Round round() "Rounded to the nearest integer, and away from zero from halfway.";
    RoundEven round_ties_even() "Rounded to the nearest integer, and to the even one from halfway.";
}

macro_rules! compositions {
    ($($(#[$doc:meta])* $name:ident($this:ident $(, $other:ident)*) = $body:expr;)*) => {
        impl Var {$(
            $(#[$doc])*
            #[inline]
            #[track_caller]
            pub fn $name($this $(, $other: impl Into<Var>)*) -> Var {
                $(let $other: Var = $other.into();)*
                $body
            }
        )*}
    };
}

compositions! {
    /// This to a power.
    powf(self, exponent) = match exponent.as_constant() {
        Some(1.0) => self,
        Some(2.0) => self * self,
        _ => Var::elemental(Op::Pow, [self, exponent]),
    };
    /// `1 / self`.
    recip(self) = 1.0 / self;
    /// The logarithm to a base.
    log(self, base) = self.ln() / base.ln();
    /// `self - self.trunc()`.
    fract(self) = self - self.trunc();
    /// 1 or -1 by the sign, as for `f64`: zero has one too, and NaN stays NaN.
    signum(self) = select(self.equal(self), Var::constant(1.0).copysign(self), f64::NAN);
    /// Held between two bounds. NaN stays NaN, and at a bound the slope is split evenly.
    clamp(self, low, high) = self.maximum(low).minimum(high);
    /// Radians as degrees.
    to_degrees(self) = self * (180.0 / PI);
    /// Degrees as radians.
    to_radians(self) = self * (PI / 180.0);
    /// The step from 0 to 1 at zero, smoothed to the logistic function of `self / width`.
    smooth_step(self, width) = {
        let (positive, decay) = decay(self / width);
        select(positive, 1.0, decay) / (1.0 + decay)
    };
    /// `width * ln(exp(self / width) + exp(other / width))`, which exceeds the maximum by at most
    /// `width * ln(2)`, and whose slope is [`smooth_step`](Self::smooth_step).
    smooth_max(self, other, width) = {
        let (larger, decay) = decay((self - other) / width);
        select(larger, self, other) + width * decay.ln_1p()
    };
    /// The [`smooth_max`](Self::smooth_max) of this and its negative.
    smooth_abs(self, width) = self.smooth_max(-self, width);
}

/// Whether `x` is positive, and `exp(-|x|)`. Unlike `abs`, the select keeps the curvature at zero.
#[track_caller]
fn decay(x: Var) -> (super::Condition, Var) {
    let positive = x.greater(0.0);
    (positive, select(positive, -x, x).exp())
}

impl Var {
    /// This to a whole power.
    #[inline]
    #[track_caller]
    pub fn powi(self, exponent: i32) -> Var {
        match exponent {
            -1 => self.recip(),
            0 => Var::constant(1.0),
            3 => self * self * self,
            4 => (self * self).powf(2.0),
            _ => self.powf(f64::from(exponent)),
        }
    }

    /// The sine and the cosine.
    #[inline]
    #[track_caller]
    pub fn sin_cos(self) -> (Var, Var) {
        (self.sin(), self.cos())
    }
}

/// A random number strictly between 0 and 1 that is a function of its three arguments alone, so that
/// a tape stores no noise. Make the seed a parameter to change it at replay.
#[track_caller]
pub fn uniform(seed: impl Into<Var>, stream: impl Into<Var>, draw: impl Into<Var>) -> Var {
    Var::elemental(Op::Uniform, [seed.into(), stream.into(), draw.into()])
}

/// The standard normal number that [`uniform`] is the probability of.
#[track_caller]
pub fn normal(seed: impl Into<Var>, stream: impl Into<Var>, draw: impl Into<Var>) -> Var {
    uniform(seed, stream, draw).norm_cdf_inv()
}
