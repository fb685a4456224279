//! The forward kernel of a run: one elemental over contiguous numbers.

use super::{SLOPES_AHEAD, prefetch};
use crate::code::script::Step;
use crate::elemental::{Dual, Elemental, MAX_ARITY, Plain, Scalar, for_operands};
use crate::real::{Real, Target, Vector, WIDTH};
use fearless_simd::Simd;

/// Numbers side by side, or one number for all elements.
#[derive(Clone, Copy)]
pub struct Stream {
    pub start: *const f64,
    pub repeats: bool,
}

impl Stream {
    pub const ZEROS: Stream = Stream { start: &0.0, repeats: true };
}

/// Every array must be valid for `len` rounded up to whole vectors. The result may be one of the
/// operands, and must overlap no other.
pub struct Map {
    pub len: usize,
    pub values: [Stream; MAX_ARITY],
    pub result: *mut f64,
    /// Where to save each slope, or null.
    pub slopes: [*mut f64; MAX_ARITY],
    pub tangents: [Stream; MAX_ARITY],
    /// From a result to its tangent, and from a slope to its tangent.
    pub result_plane: usize,
    pub slope_plane: usize,
}

/// Returns whether a guard failed.
pub type Kernel = unsafe fn(&Map) -> bool;

/// # Safety
/// `from` is valid for a vector.
#[inline(always)]
pub(super) unsafe fn load<T: Target>(from: *const f64) -> Vector<T> {
    // SAFETY: the caller's promise.
    Vector::from_array(unsafe { from.cast::<[f64; WIDTH]>().read() })
}

/// # Safety
/// `to` is valid for a vector.
#[inline(always)]
pub(super) unsafe fn store<T: Target>(to: *mut f64, vector: Vector<T>) {
    // SAFETY: the caller's promise.
    unsafe { to.cast::<[f64; WIDTH]>().write(vector.to_array()) }
}

/// Stores the lanes that are `own`, and keeps the others.
///
/// # Safety
/// `to` is valid for a vector.
#[inline(always)]
pub(super) unsafe fn store_own<T: Target>(to: *mut f64, own: <Vector<T> as Real>::Mask, vector: Vector<T>) {
    // The compiler makes a masked store of this if it can see that both addresses are one.
    let from = if T::MASKS_STORES { to } else { to.with_addr(opaque(to.addr())) };
    // SAFETY: the caller's promise.
    unsafe { store(to, Vector::pick(own, vector, load(from))) }
}

/// `black_box` without the trip through memory.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_mut))]
fn opaque(mut number: usize) -> usize {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: there is no instruction.
    unsafe {
        std::arch::asm!("/* {} */", inout(reg) number, options(pure, nomem, nostack, preserves_flags));
    }
    number
}

/// True in the lanes of the last vector that belong to `count` numbers.
#[inline(always)]
pub(super) fn last_lanes<T: Target>(count: usize) -> <Vector<T> as Real>::Mask {
    const COUNTS: [f64; WIDTH] = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0];
    Vector::<T>::from_array(COUNTS).less_equal(Vector::splat(COUNTS[(count - 1) % WIDTH]))
}

/// Reads a stream with no branch in the loop: a repeated number is spread over a spare vector.
#[derive(Clone, Copy)]
struct Cursor {
    next: *const f64,
    step: usize,
}

impl Cursor {
    #[inline(always)]
    unsafe fn new<T: Target>(stream: Stream, spare: *mut f64) -> Cursor {
        if stream.repeats {
            // SAFETY: a stream has at least one number, and `spare` is a vector.
            unsafe { store(spare, Vector::<T>::splat(*stream.start)) };
            Cursor { next: spare, step: 0 }
        } else {
            Cursor { next: stream.start, step: WIDTH }
        }
    }

    #[inline(always)]
    unsafe fn take<T: Target>(&mut self) -> Vector<T> {
        // SAFETY: the kernel takes no more vectors than `Map` promises.
        let vector = unsafe { load(self.next) };
        self.next = self.next.wrapping_add(self.step);
        vector
    }
}

#[repr(align(64))]
struct Spares([[f64; WIDTH]; 2 * MAX_ARITY]);

pub(super) unsafe fn kernel<T: Target, E: Elemental, const DUAL: bool>(map: &Map) -> bool {
    if const { Step::covers(E::OP) || DUAL && E::OP.differentiable() == 0 } {
        unreachable!("chains do the cheap operations, and what has no slope is never active");
    } else {
        // SAFETY: the caller keeps the promises of `Map`.
        T::token().vectorize(
            #[inline(always)]
            || unsafe { run::<T, E, DUAL>(map) },
        )
    }
}

#[inline(always)]
unsafe fn run<T: Target, E: Elemental, const DUAL: bool>(map: &Map) -> bool {
    let mut spares = std::mem::MaybeUninit::<Spares>::uninit();
    let zero = Vector::<T>::splat(0.0);
    let Map { len, result, slopes, result_plane, slope_plane, .. } = *map;
    // SAFETY: every access is to a vector below `len` rounded up, as `Map` allows, or to a spare.
    unsafe {
        let spare = (&raw mut (*spares.as_mut_ptr()).0).cast::<f64>();
        let mut values = [Cursor { next: spare, step: 0 }; MAX_ARITY];
        let mut tangents = values;
        for_operands!(K in E => {
            values[K] = Cursor::new::<T>(map.values[K], spare.add(K * WIDTH));
            if DUAL {
                tangents[K] = Cursor::new::<T>(map.tangents[K], spare.add((MAX_ARITY + K) * WIDTH));
            }
        });
        // Lanes past the end hold other values: they are kept in the result and not computed on.
        let own = last_lanes::<T>(len);
        let mut failed = zero;
        let mut at = 0;
        loop {
            let partial = at + WIDTH > len;
            let mut x = [Dual { value: zero, tangent: zero }; MAX_ARITY];
            for_operands!(K in E => {
                x[K].value = values[K].take();
                if DUAL {
                    x[K].tangent = tangents[K].take();
                }
            });
            if const { !E::OP.is_arithmetic() } && partial {
                for_operands!(K in E => { x[K].value = Vector::pick(own, x[K].value, Vector::splat(0.5)); });
            }
            let plain = [Plain(x[0].value), Plain(x[1].value), Plain(x[2].value)];
            let y = if DUAL { Dual::apply::<E>(x) } else { Dual { value: Plain::apply::<E>(plain).0, tangent: zero } };
            for_operands!(K in E => {
                if const { E::OP.slope_forms()[K].varies() } && !slopes[K].is_null() {
                    prefetch(slopes[K].add(at), SLOPES_AHEAD / 2);
                    if DUAL {
                        let slope = E::slope::<_, K>(x, y).number(K, x);
                        store(slopes[K].add(at), slope.value);
                        store(slopes[K].add(at + slope_plane), slope.tangent);
                    } else {
                        store(slopes[K].add(at), E::slope::<_, K>(plain, Plain(y.value)).number(K, plain).0);
                    }
                }
            });
            if const { E::OP.is_guard() } {
                failed = failed + if partial { Vector::pick(own, y.value, zero) } else { y.value };
            } else if partial {
                std::hint::cold_path();
                store_own(result.add(at), own, y.value);
                if DUAL {
                    store_own(result.add(at + result_plane), own, y.tangent);
                }
            } else {
                store(result.add(at), y.value);
                if DUAL {
                    store(result.add(at + result_plane), y.tangent);
                }
            }
            at += WIDTH;
            if at >= len {
                return const { E::OP.is_guard() } && Vector::<T>::any(!failed.zero_mask());
            }
        }
    }
}
