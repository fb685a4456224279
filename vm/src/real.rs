//! One interface to `f64` and to SIMD vectors of it, so that a function is written once and
//! gives the same bits on every instruction set.

use fearless_simd::{Select, Simd, SimdBase, SimdFloat, SimdMask, f64x8, mask64x8, u64x8};
use std::marker::PhantomData;
use std::ops::{Add, BitAnd, BitOr, BitXor, Div, Mul, Neg, Not, Shl, Shr, Sub};

/// Elements in a `Vector`, on every instruction set.
pub const WIDTH: usize = 8;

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
/// what lets them use the instruction set of the kernel that calls them.
macro_rules! inlined {
    ($($name:ident($($argument:tt)*) -> $result:ty = $body:expr;)*) => {$(
        #[inline(always)]
        fn $name($($argument)*) -> $result { $body }
    )*};
}
pub(crate) use inlined;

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

/// An instruction set that kernels are compiled for.
pub trait Target: 'static {
    type Simd: Simd;
    /// Whether a fused multiply-add is one instruction.
    const HAS_FMA: bool;
    /// Whether a store of some lanes is as quick as a store of all. AVX2 has one, but AMD runs it in microcode.
    const MASKS_STORES: bool;
    /// How many vectors a chain holds in registers, at most 8.
    const TILE: usize;
    /// The proof that the processor has the instruction set. Code that is generic over a target
    /// runs only after detection has chosen that target.
    fn token() -> Self::Simd;
}

macro_rules! targets {
    ($(
        $(#[$only:meta])?
        $name:ident: $simd:ty = $token:expr, fma: $fma:literal, masks: $masks:literal, tile: $tile:literal;
    )*) => {$(
        $(#[$only])?
        pub struct $name;
        $(#[$only])?
        impl Target for $name {
            type Simd = $simd;
            const HAS_FMA: bool = $fma;
            const MASKS_STORES: bool = $masks;
            const TILE: usize = $tile;
            #[inline(always)]
            fn token() -> $simd { $token }
        }
    )*};
}

targets! {
    // The baseline of the architecture where there is one: scalar lanes are slow to compile.
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE2 is part of x86-64.
    Portable: fearless_simd::Sse2 = unsafe { fearless_simd::Sse2::assume_supported() }, fma: false, masks: false, tile: 2;
    #[cfg(target_arch = "aarch64")]
    // SAFETY: NEON is part of AArch64.
    Portable: fearless_simd::Neon = unsafe { fearless_simd::Neon::assume_supported() }, fma: false, masks: false, tile: 2;
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    Portable: fearless_simd::Fallback = fearless_simd::Fallback::new(), fma: false, masks: false, tile: 2;
    #[cfg(target_arch = "x86_64")]
    // SAFETY: this target is named only behind `InstructionSet::is_supported`.
    Avx2: fearless_simd::Avx2 = unsafe { fearless_simd::Avx2::assume_supported() }, fma: true, masks: false, tile: 4;
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as for `Avx2`.
    Avx512: fearless_simd::Avx512 = unsafe { fearless_simd::Avx512::assume_supported() }, fma: true, masks: true, tile: 8;
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as for `Avx2`.
    Neon: fearless_simd::Neon = unsafe { fearless_simd::Neon::assume_supported() }, fma: true, masks: false, tile: 4;
}

/// [`WIDTH`] numbers in the registers of a target.
pub struct Vector<T: Target>(f64x8<T::Simd>, PhantomData<T>);

impl<T: Target> Copy for Vector<T> {}

impl<T: Target> Clone for Vector<T> {
    inlined! { clone(&self) -> Self = *self; }
}

impl<T: Target> Vector<T> {
    #[inline(always)]
    fn new(lanes: f64x8<T::Simd>) -> Self {
        Self(lanes, PhantomData)
    }

    #[inline(always)]
    pub fn from_array(lanes: [f64; WIDTH]) -> Self {
        Self::new(f64x8::load_array(T::token(), lanes))
    }

    #[inline(always)]
    pub fn to_array(self) -> [f64; WIDTH] {
        self.0.to_array()
    }
}

macro_rules! vector_operators {
    ($($operator:ident $method:ident),*) => {$(
        impl<T: Target> $operator for Vector<T> {
            type Output = Self;
            inlined! { $method(self, other: Self) -> Self = Self::new(self.0.$method(other.0)); }
        }
    )*};
}
vector_operators!(Add add, Sub sub, Mul mul, Div div);

impl<T: Target> Neg for Vector<T> {
    type Output = Self;
    inlined! { neg(self) -> Self = Self::new(-self.0); }
}

impl<T: Target> Real for Vector<T> {
    type Mask = mask64x8<T::Simd>;
    type Bits = u64x8<T::Simd>;

    inlined! {
        splat(value: f64) -> Self = Self::new(f64x8::splat(T::token(), value));
        sqrt(self) -> Self = Self::new(self.0.sqrt());
        abs(self) -> Self = Self::new(self.0.abs());
        floor(self) -> Self = Self::new(self.0.floor());
        ceil(self) -> Self = Self::new(self.0.ceil());
        trunc(self) -> Self = Self::new(self.0.trunc());
        less(self, other: Self) -> Self::Mask = self.0.simd_lt(other.0);
        less_equal(self, other: Self) -> Self::Mask = self.0.simd_le(other.0);
        equal(self, other: Self) -> Self::Mask = self.0.simd_eq(other.0);
        pick(mask: Self::Mask, yes: Self, no: Self) -> Self = Self::new(mask.select(yes.0, no.0));
        any(mask: Self::Mask) -> bool = mask.any_true();
        to_bits(self) -> Self::Bits = self.0.to_bits();
        from_bits(bits: Self::Bits) -> Self = Self::new(f64x8::from_bits(bits));
        wrapping_add(a: Self::Bits, b: Self::Bits) -> Self::Bits = a + b;
        wrapping_sub(a: Self::Bits, b: Self::Bits) -> Self::Bits = a - b;
    }

    #[inline(always)]
    fn fma(self, factor: Self, term: Self) -> Self {
        if T::HAS_FMA {
            Self::new(self.0.mul_add_precise(factor.0, term.0))
        } else {
            // Inlined into every polynomial, the emulation takes many minutes to compile.
            Self::each([self, factor, term], |[a, b, c]| a.mul_add(b, c))
        }
    }

    #[inline(always)]
    fn each<const N: usize>(arguments: [Self; N], function: impl Fn([f64; N]) -> f64) -> Self {
        let mut lanes = [[0.0; WIDTH]; N];
        for (lanes, argument) in lanes.iter_mut().zip(arguments) {
            *lanes = argument.to_array();
        }
        Self::from_array(each_lane(&lanes, function))
    }
}

#[inline(never)]
fn each_lane<const N: usize>(lanes: &[[f64; WIDTH]; N], function: impl Fn([f64; N]) -> f64) -> [f64; WIDTH] {
    std::array::from_fn(|lane| function(std::array::from_fn(|k| lanes[k][lane])))
}
