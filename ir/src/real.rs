//! One interface to `f64` and to a code generator's vectors of it, so that a function is written once and
//! gives the same bits on every back end.

use std::ops::{Add, BitAnd, BitOr, BitXor, Div, Mul, Neg, Not, Shl, Shr, Sub};

/// An `f64`, or several side by side. Every method is exactly rounded in each lane.
pub trait Real:
    Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + Div<Output = Self> + Neg<Output = Self>
{
    /// One truth value for each lane.
    type Mask: Copy + BitAnd<Output = Self::Mask> + BitOr<Output = Self::Mask> + Not<Output = Self::Mask>;
    /// One `u64` for each lane.
    type Bits: Copy
        + BitAnd<Output = Self::Bits>
        + BitOr<Output = Self::Bits>
        + BitXor<Output = Self::Bits>
        + Shl<u32, Output = Self::Bits>
        + Shr<u32, Output = Self::Bits>;

    /// Whether a shortcut can be taken on [`any`](Self::any). Generated code takes the general way.
    const BRANCHES: bool = true;

    fn splat(value: f64) -> Self;
    /// `self * factor + term`, rounded once.
    fn fma(self, factor: Self, term: Self) -> Self;
    fn sqrt(self) -> Self;
    fn abs(self) -> Self;
    fn floor(self) -> Self;
    fn ceil(self) -> Self;
    fn trunc(self) -> Self;
    fn less(self, other: Self) -> Self::Mask;
    fn less_equal(self, other: Self) -> Self::Mask;
    fn equal(self, other: Self) -> Self::Mask;
    fn pick(mask: Self::Mask, yes: Self, no: Self) -> Self;
    /// Whether some lane has a rare argument. Generated code goes on as if none had, and calls the scalar
    /// function where one has.
    fn any(mask: Self::Mask) -> bool;
    fn to_bits(self) -> Self::Bits;
    fn from_bits(bits: Self::Bits) -> Self;
    fn wrapping_add(a: Self::Bits, b: Self::Bits) -> Self::Bits;
    fn wrapping_sub(a: Self::Bits, b: Self::Bits) -> Self::Bits;
    /// Applies a scalar function lane by lane, for what is too rare to vectorise.
    fn each<const N: usize>(arguments: [Self; N], function: impl Fn([f64; N]) -> f64) -> Self;

    #[inline(always)]
    fn splat_bits(bits: u64) -> Self::Bits {
        Self::splat(f64::from_bits(bits)).to_bits()
    }

    #[inline(always)]
    fn nan_mask(self) -> Self::Mask {
        !self.equal(self)
    }

    #[inline(always)]
    fn zero_mask(self) -> Self::Mask {
        self.equal(Self::splat(0.0))
    }

    /// The product of the chain rule, in which an exact zero absorbs infinity and NaN.
    #[inline(always)]
    fn chain(self, other: Self) -> Self {
        Self::pick(self.zero_mask() | other.zero_mask(), Self::splat(0.0), self * other)
    }
}

/// Expands `name(arguments) -> Type = body;` lines into methods that are always inlined, which is
/// what lets them use the instruction set of the code that calls them.
macro_rules! inlined {
    ($($name:ident($($argument:tt)*) -> $result:ty = $body:expr;)*) => {$(
        #[inline(always)]
        fn $name($($argument)*) -> $result { $body }
    )*};
}

impl Real for f64 {
    type Mask = bool;
    type Bits = u64;

    inlined! {
        splat(value: f64) -> f64 = value;
        fma(self, factor: f64, term: f64) -> f64 = self.mul_add(factor, term);
        sqrt(self) -> f64 = f64::sqrt(self);
        abs(self) -> f64 = f64::abs(self);
        floor(self) -> f64 = f64::floor(self);
        ceil(self) -> f64 = f64::ceil(self);
        trunc(self) -> f64 = f64::trunc(self);
        less(self, other: f64) -> bool = self < other;
        less_equal(self, other: f64) -> bool = self <= other;
        equal(self, other: f64) -> bool = self == other;
        pick(mask: bool, yes: f64, no: f64) -> f64 = std::hint::select_unpredictable(mask, yes, no);
        any(mask: bool) -> bool = mask;
        to_bits(self) -> u64 = f64::to_bits(self);
        from_bits(bits: u64) -> f64 = f64::from_bits(bits);
        wrapping_add(a: u64, b: u64) -> u64 = a.wrapping_add(b);
        wrapping_sub(a: u64, b: u64) -> u64 = a.wrapping_sub(b);
    }

    #[inline(always)]
    fn each<const N: usize>(arguments: [f64; N], function: impl Fn([f64; N]) -> f64) -> f64 {
        function(arguments)
    }
}
