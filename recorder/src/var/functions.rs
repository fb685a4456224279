//! Functions of `Var`. None leaves a guard.

use super::{Var, select};
use advm_ir::elemental::Op;
use std::f64::consts::PI;

macro_rules! method {
    ([] $($unoffered:tt)*) => {};
    ([$doc:literal] $op:ident($this:ident $(, $other:ident)*) $name:ident $($elsewhere:ident)?) => {
        #[doc = $doc]
        #[inline]
        #[track_caller]
        pub fn $name(self $(, $other: impl Into<Var>)*) -> Var {
            Var::elemental(Op::$op, [self $(, $other.into())*])
        }
    };
}

impl Var {
    advm_ir::for_each_elemental!(method);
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
    smooth_step(self, width) = (self / width).logistic();
    /// `width * ln(exp(self / width) + exp(other / width))`, which exceeds the maximum by at most
    /// `width * ln(2)`, and whose slope is [`smooth_step`](Self::smooth_step).
    smooth_max(self, other, width) = {
        // Unlike `abs`, the select keeps the curvature at a tie.
        let lead = (self - other) / width;
        let larger = lead.greater(0.0);
        select(larger, self, other) + width * select(larger, -lead, lead).exp().ln_1p()
    };
    /// The [`smooth_max`](Self::smooth_max) of this and its negative.
    smooth_abs(self, width) = self.smooth_max(-self, width);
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
///
/// ```
/// let tape = advm::record(&[7.0], |seed| vec![advm::uniform(seed[0], 0.0, 0.0)])?;
/// assert_eq!(tape.vm().primal(&[7.0])?.outputs, tape.outputs().values());
/// assert_ne!(tape.vm().primal(&[8.0])?.outputs, tape.outputs().values());
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn uniform(seed: impl Into<Var>, stream: impl Into<Var>, draw: impl Into<Var>) -> Var {
    Var::elemental(Op::Uniform, [seed.into(), stream.into(), draw.into()])
}

/// The standard normal number that [`uniform`] is the probability of.
#[track_caller]
pub fn normal(seed: impl Into<Var>, stream: impl Into<Var>, draw: impl Into<Var>) -> Var {
    uniform(seed, stream, draw).norm_cdf_inv()
}
