//! The interpreter loops for operations that form no run.

use crate::code::{Place, Single, Source, cofactor};
use crate::elemental::{Dual, Elemental, MAX_ARITY, Op, Plain, Scalar, Slope, Visitor, for_operands};
use crate::real::Target;
use fearless_simd::Simd;

/// Valid for every slot, constant and saved slope of the singles, and for their tangents.
#[derive(Clone, Copy)]
pub struct Files {
    /// Values, or adjoints.
    pub slots: *mut f64,
    pub constants: *const f64,
    /// The first saved slope on the way forward, and one past the last on the way back.
    pub slopes: *mut f64,
    pub slot_plane: usize,
    pub slope_plane: usize,
}

/// Returns the position of a guard that failed.
pub type Kernel = unsafe fn(&[Single], Files) -> Option<usize>;

pub(super) fn value<T: Target>(op: Op, operands: [f64; MAX_ARITY]) -> f64 {
    struct Value([f64; MAX_ARITY]);
    impl Visitor for Value {
        type Output = f64;
        #[inline(always)]
        fn visit<E: Elemental>(self) -> f64 {
            E::value(self.0)
        }
    }
    T::token().vectorize(
        #[inline(always)]
        || op.visit(Value(operands)),
    )
}

pub(super) unsafe fn kernel<T: Target, const DUAL: bool, const SAVE: bool>(
    singles: &[Single],
    files: Files,
) -> Option<usize> {
    T::token().vectorize(
        #[inline(always)]
        move || {
            let mut files = files;
            for (position, single) in singles.iter().enumerate() {
                if single.op.visit(Apply::<DUAL, SAVE> { single, files: &mut files }) {
                    return Some(position);
                }
            }
            None
        },
    )
}

struct Apply<'a, const DUAL: bool, const SAVE: bool> {
    single: &'a Single,
    files: &'a mut Files,
}

#[inline(always)]
unsafe fn read(files: &Files, place: Place) -> f64 {
    let file = std::hint::select_unpredictable(place.is_constant(), files.constants, files.slots.cast_const());
    // SAFETY: the promise of `Files`.
    unsafe { *file.add(place.index()) }
}

impl<const DUAL: bool, const SAVE: bool> Visitor for Apply<'_, DUAL, SAVE> {
    type Output = bool;

    #[inline(always)]
    fn visit<E: Elemental>(self) -> bool {
        let Apply { single, files } = self;
        let mut x = [Dual { value: 0.0, tangent: 0.0 }; MAX_ARITY];
        // SAFETY: the promise of `Files`. An operand that is not passive is a slot.
        unsafe {
            for_operands!(k in E => {
                x[k].value = read(files, single.operands[k]);
                if DUAL && single.sources[k] != Source::Passive {
                    x[k].tangent = *files.slots.add(files.slot_plane + single.operands[k].index());
                }
            });
            let plain = [Plain(x[0].value), Plain(x[1].value), Plain(x[2].value)];
            let y = if DUAL { Dual::apply::<E>(x) } else { Dual { value: Plain::apply::<E>(plain).0, tangent: 0.0 } };
            if const { E::OP.is_guard() } {
                return y.value != 0.0;
            }
            *files.slots.add(single.result as usize) = y.value;
            if DUAL {
                *files.slots.add(files.slot_plane + single.result as usize) = y.tangent;
            }
            for_operands!(k in E => {
                let varies = matches!(const { E::OP.slope_forms() }[k], Slope::Cofactor | Slope::Of(()));
                if SAVE && varies && single.sources[k] == Source::Saved {
                    if DUAL {
                        let slope = E::slope(k, x, y).number(k, x);
                        *files.slopes = slope.value;
                        *files.slopes.add(files.slope_plane) = slope.tangent;
                    } else {
                        *files.slopes = E::slope(k, plain, Plain(y.value)).number(k, plain).0;
                    }
                    files.slopes = files.slopes.add(1);
                }
            });
        }
        false
    }
}

/// `Real::chain` but for the sign of a zero, with the rare case behind a branch.
#[inline(always)]
fn chain(a: f64, b: f64) -> f64 {
    let product = a * b;
    if product.is_nan() {
        std::hint::cold_path();
        return if a == 0.0 || b == 0.0 { 0.0 } else { product };
    }
    product
}

/// The reverse sweep over singles.
///
/// # Safety
/// The promise of [`Files`].
pub unsafe fn pull_singles<const DUAL: bool>(singles: &[Single], files: Files) {
    let Files { slots: adjoints, constants, mut slopes, slot_plane, slope_plane } = files;
    for single in singles.iter().rev().filter(|single| single.sources != [Source::Passive; MAX_ARITY]) {
        // SAFETY: the promise of `Files`. An operand that is not passive is a slot, and the
        // cofactor of one with a constant slope is a constant.
        unsafe {
            let result = adjoints.add(single.result as usize);
            let weight = result.replace(0.0);
            let weight_tangent = if DUAL { result.add(slot_plane).replace(0.0) } else { 0.0 };
            slopes = slopes.sub(single.saved() as usize);
            let mut saved = slopes;
            for k in 0..MAX_ARITY {
                let source = single.sources[k];
                let target = adjoints.wrapping_add(single.operands[k].index());
                if source == Source::Passive {
                    continue;
                }
                if source == Source::One {
                    *target += weight;
                    if DUAL {
                        *target.add(slot_plane) += weight_tangent;
                    }
                    continue;
                }
                let slope = if source == Source::Saved {
                    *saved
                } else if source == Source::MinusOne {
                    -1.0
                } else {
                    *constants.add(single.operands[cofactor(k)].index())
                };
                *target += chain(weight, slope);
                if DUAL {
                    *target.add(slot_plane) += chain(weight_tangent, slope);
                }
                if source == Source::Saved {
                    if DUAL {
                        *target.add(slot_plane) += chain(weight, *saved.add(slope_plane));
                    }
                    saved = saved.add(1);
                }
            }
        }
    }
}
