//! Collects scattered numbers into whole vectors. A vector that is written number by number cannot be
//! read until all the writes have reached the cache.

use super::map::store;
use crate::real::{Target, Vector, WIDTH};
use fearless_simd::Simd;

/// The slots of an operand that are not side by side.
#[derive(Clone, Copy)]
pub enum Scattered<'a> {
    Strided { first: u32, stride: i32, len: usize },
    Listed(&'a [u32]),
}

impl Scattered<'_> {
    /// Visits the number and the slot of each element.
    #[inline(always)]
    pub fn for_each(self, mut visit: impl FnMut(usize, usize)) {
        match self {
            Scattered::Strided { first, stride, len } => (0..len).for_each(|i| visit(i, stride_from(first, stride, i))),
            Scattered::Listed(slots) => slots.iter().enumerate().for_each(|(i, &slot)| visit(i, slot as usize)),
        }
    }
}

#[inline(always)]
fn stride_from(first: u32, stride: i32, i: usize) -> usize {
    (first as usize).wrapping_add_signed(i as isize * stride as isize)
}

/// Takes a row that is valid for the elements rounded up to whole vectors, and a file that has all the slots.
pub type Kernel = unsafe fn(*mut f64, *const f64, Scattered<'_>);

pub(super) unsafe fn kernel<T: Target>(row: *mut f64, file: *const f64, slots: Scattered<'_>) {
    // Volatile loads do not become the processor's gather instruction, which is slower.
    // SAFETY: the promise of `Kernel`, and `collect` asks only for elements below the length.
    T::token().vectorize(
        #[inline(always)]
        || unsafe {
            match slots {
                Scattered::Strided { first, stride, len } => {
                    collect::<T>(row, len, |i| file.add(stride_from(first, stride, i)).read_volatile());
                }
                Scattered::Listed(slots) => {
                    collect::<T>(row, slots.len(), |i| file.add(*slots.get_unchecked(i) as usize).read_volatile());
                }
            }
        },
    );
}

#[inline(always)]
unsafe fn collect<T: Target>(row: *mut f64, len: usize, element: impl Fn(usize) -> f64) {
    let whole = len / WIDTH * WIDTH;
    let vector = |at: usize, last: usize| std::array::from_fn(|lane| element((at + lane).min(last)));
    // SAFETY: the promise of `Kernel`.
    unsafe {
        for at in (0..whole).step_by(WIDTH) {
            store(row.add(at), Vector::<T>::from_array(vector(at, usize::MAX)));
        }
        if whole < len {
            store(row.add(whole), Vector::<T>::from_array(vector(whole, len - 1)));
        }
    }
}
