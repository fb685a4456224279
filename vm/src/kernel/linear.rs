//! The kernels of the chain rule, which know nothing of opcodes: multiply by a slope, and deliver.

use super::map::{first_lanes, load, store};
use super::{SLOPES_AHEAD, prefetch};
use crate::real::{Real, Target, Vector, WIDTH};
use fearless_simd::Simd;

/// What the source is multiplied by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Factor {
    One,
    MinusOne,
    /// One slope for all elements.
    Uniform,
    /// A slope for each element.
    Each,
    /// There is no source: one slope is the product for all elements.
    Alone,
}

/// What becomes of the products.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sink {
    Write,
    Add,
    /// They are summed, in the order of [`add_partials`], and added to one number.
    Reduce,
}

impl Sink {
    #[inline]
    pub fn overwriting(overwrites: bool) -> Sink {
        if overwrites { Sink::Write } else { Sink::Add }
    }
}

/// Takes the target, the source, the slopes and a length above zero. Each array must be valid for
/// that length rounded up to whole vectors. The target may be the source, and overlaps nothing else.
pub type Kernel = unsafe fn(*mut f64, *const f64, *const f64, usize);

/// By factor, then by sink.
pub type Table = [[Kernel; 3]; 5];

pub(super) fn table<T: Target>() -> Table {
    fn row<T: Target, const FACTOR: u8>() -> [Kernel; 3] {
        [kernel::<T, FACTOR, 0>, kernel::<T, FACTOR, 1>, kernel::<T, FACTOR, 2>]
    }
    [row::<T, 0>(), row::<T, 1>(), row::<T, 2>(), row::<T, 3>(), row::<T, 4>()]
}

/// Element `i` of a reduction goes into partial sum `i % WIDTH`, on every instruction set and
/// lane count, so that all give the same bits.
#[inline(always)]
pub fn add_partials(p: [f64; WIDTH]) -> f64 {
    ((p[0] + p[4]) + (p[2] + p[6])) + ((p[1] + p[5]) + (p[3] + p[7]))
}

unsafe fn kernel<T: Target, const FACTOR: u8, const SINK: u8>(
    target: *mut f64,
    source: *const f64,
    slopes: *const f64,
    len: usize,
) {
    // SAFETY: the promise of `Kernel`.
    T::token().vectorize(
        #[inline(always)]
        move || unsafe { run::<T, FACTOR, SINK>(target, source, slopes, len) },
    )
}

/// The same for a sweep to inline.
///
/// # Safety
/// The promise of [`Kernel`].
#[inline(always)]
pub unsafe fn linear_inline<T: Target>(
    factor: Factor,
    sink: Sink,
    target: *mut f64,
    source: *const f64,
    slopes: *const f64,
    len: usize,
) {
    macro_rules! choose {
        ($($factor:ident)*) => {
            match (factor, sink) {$(
                (Factor::$factor, Sink::Write) => run::<T, { Factor::$factor as u8 }, 0>(target, source, slopes, len),
                (Factor::$factor, Sink::Add) => run::<T, { Factor::$factor as u8 }, 1>(target, source, slopes, len),
                (Factor::$factor, Sink::Reduce) => run::<T, { Factor::$factor as u8 }, 2>(target, source, slopes, len),
            )*}
        };
    }
    // SAFETY: the caller's promise.
    unsafe { choose!(One MinusOne Uniform Each Alone) }
}

#[inline(always)]
unsafe fn run<T: Target, const FACTOR: u8, const SINK: u8>(
    target: *mut f64,
    source: *const f64,
    slopes: *const f64,
    len: usize,
) {
    // SAFETY: every access is to a vector below `len` rounded up, as `Kernel` allows.
    unsafe {
        let zero = Vector::<T>::splat(0.0);
        let is_uniform = FACTOR == Factor::Uniform as u8 || FACTOR == Factor::Alone as u8;
        let uniform = if is_uniform { Vector::splat(*slopes) } else { zero };
        let whole = len / WIDTH * WIDTH;
        let mut total = zero;
        let mut at = 0;
        while at < whole {
            let product = product::<T, FACTOR>(source, slopes, uniform, at);
            if SINK == Sink::Reduce as u8 {
                total = total + product;
            } else if SINK == Sink::Add as u8 {
                store(target.add(at), load(target.add(at)) + product);
            } else {
                store(target.add(at), product);
            }
            at = opaque(at + WIDTH);
        }
        if whole < len {
            let (own, product) = (first_lanes::<T>(len - whole), product::<T, FACTOR>(source, slopes, uniform, at));
            if SINK == Sink::Reduce as u8 {
                total = total + Vector::pick(own, product, zero);
            } else {
                let old = load(target.add(at));
                store(
                    target.add(at),
                    Vector::pick(own, if SINK == Sink::Add as u8 { old + product } else { product }, old),
                );
            }
        }
        if SINK == Sink::Reduce as u8 {
            *target += add_partials(total.to_array());
        }
    }
}

/// Hides a loop's counter from the compiler. Unrolling, or a call to `memcpy`, only adds branches to
/// loops that are this short.
#[inline(always)]
#[allow(unused_mut)]
fn opaque(mut counter: usize) -> usize {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    // SAFETY: there is no instruction.
    unsafe {
        std::arch::asm!("/* {0} */", inout(reg) counter, options(pure, nomem, nostack, preserves_flags));
    }
    counter
}

#[inline(always)]
unsafe fn product<T: Target, const FACTOR: u8>(
    source: *const f64,
    slopes: *const f64,
    uniform: Vector<T>,
    at: usize,
) -> Vector<T> {
    // SAFETY: as in `kernel`.
    unsafe {
        match const { [Factor::One, Factor::MinusOne, Factor::Uniform, Factor::Each, Factor::Alone][FACTOR as usize] } {
            Factor::One => load(source.add(at)),
            Factor::MinusOne => -load(source.add(at)),
            Factor::Uniform => uniform.chain(load(source.add(at))),
            Factor::Each => {
                prefetch(slopes.add(at), -SLOPES_AHEAD);
                load::<T>(source.add(at)).chain(load(slopes.add(at)))
            }
            Factor::Alone => uniform,
        }
    }
}
