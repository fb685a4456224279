//! The interpreter loops for operations that form no run.
//!
//! The four arithmetic operations are compiled once for each kind of operand, so that one jump on a
//! single's `variant` settles everything about it. All others share code that tests their operands.

use super::{CODE_AHEAD, prefetch};
use crate::code::{Form, Single, Source, cofactor};
use crate::elemental::{Dual, Elemental, MAX_ARITY, Op, Plain, Scalar, Visitor, for_operands, kinds};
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

/// Matches a variant. `$special` gets the elemental and the form as constants.
macro_rules! match_variant {
    ($variant:expr, |$E:ident, $FORM:ident| $special:expr, _ => $general:expr) => {
        match_variant!(@arms $variant, $E, $FORM, $special, $general,
            Add: 0 1 2 3 4 5 6 7, Sub: 8 9 10 11 12 13 14 15, Mul: 16 17 18 19 20 21 22 23, Div: 24 25 26 27 28 29 30 31)
    };
    (@arms $variant:expr, $E:ident, $FORM:ident, $special:expr, $general:expr, $($kind:ident: $($number:literal)*),*) => {
        match $variant {
            $($($number => {
                #[allow(dead_code)]
                type $E = kinds::$kind;
                const $FORM: Form = Form::of_variant(Op::$kind, $number);
                $special
            })*)*
            _ => $general,
        }
    };
}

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
    mut files: Files,
) -> Option<usize> {
    for (position, single) in singles.iter().enumerate() {
        prefetch(single, CODE_AHEAD);
        // SAFETY: the caller keeps the promise of `Files`, and a variant stands for the single's own form.
        let slopes = unsafe {
            match_variant!(single.variant, |E, FORM| apply::<E, DUAL>(single, FORM, files, SAVE),
                _ => single.op.visit(General::<T, DUAL, SAVE>(single, &files, std::marker::PhantomData)))
        };
        let Some(slopes) = slopes else { return Some(position) };
        files.slopes = slopes;
    }
    None
}

struct General<'a, T, const DUAL: bool, const SAVE: bool>(&'a Single, &'a Files, std::marker::PhantomData<T>);

impl<T: Target, const DUAL: bool, const SAVE: bool> Visitor for General<'_, T, DUAL, SAVE> {
    type Output = Option<*mut f64>;

    #[inline(always)]
    fn visit<E: Elemental>(self) -> Self::Output {
        #[inline(never)]
        unsafe fn outlined<T: Target, E: Elemental, const DUAL: bool>(
            single: &Single,
            files: Files,
            saves: bool,
        ) -> Option<*mut f64> {
            // SAFETY: as for `apply`.
            T::token().vectorize(
                #[inline(always)]
                || unsafe { apply::<E, DUAL>(single, single.form(), files, saves) },
            )
        }
        let General(single, &files, _) = self;
        // SAFETY: only `kernel` visits, whose caller keeps the promise of `Files`.
        unsafe {
            if const { E::OP.is_arithmetic() || E::OP.is_guard() } {
                apply::<E, DUAL>(single, single.form(), files, SAVE)
            } else {
                outlined::<T, E, DUAL>(single, files, SAVE)
            }
        }
    }
}

/// Returns where the next slope goes, or nothing if a guard fails.
///
/// # Safety
/// The promise of [`Files`]. The form is the single's, in which only a slot is not passive.
#[inline(always)]
unsafe fn apply<E: Elemental, const DUAL: bool>(
    single: &Single,
    form: Form,
    files: Files,
    saves: bool,
) -> Option<*mut f64> {
    let Files { slots, constants, mut slopes, slot_plane, slope_plane } = files;
    let mut x = [Dual { value: 0.0, tangent: 0.0 }; MAX_ARITY];
    // SAFETY: the caller's promise.
    unsafe {
        for_operands!(K in E => {
            let index = single.indices[K] as usize;
            x[K].value = *std::hint::select_unpredictable(form.is_constant(K), constants, slots.cast_const()).add(index);
            if DUAL && form.source(K) != Source::Passive {
                x[K].tangent = *slots.add(slot_plane + index);
            }
        });
        let plain = [Plain(x[0].value), Plain(x[1].value), Plain(x[2].value)];
        let y = if DUAL { Dual::apply::<E>(x) } else { Dual { value: Plain::apply::<E>(plain).0, tangent: 0.0 } };
        if const { E::OP.is_guard() } {
            return (y.value == 0.0).then_some(slopes);
        }
        *slots.add(single.result as usize) = y.value;
        if DUAL {
            *slots.add(slot_plane + single.result as usize) = y.tangent;
        }
        for_operands!(K in E => {
            if const { E::OP.slope_forms()[K].varies() } && saves && form.source(K) == Source::Saved {
                if DUAL {
                    let slope = E::slope::<_, K>(x, y).number(K, x);
                    (*slopes, *slopes.add(slope_plane)) = (slope.value, slope.tangent);
                } else {
                    *slopes = E::slope::<_, K>(plain, Plain(y.value)).number(K, plain).0;
                }
                slopes = slopes.add(1);
            }
        });
    }
    Some(slopes)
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
pub unsafe fn pull_singles<const DUAL: bool>(singles: &[Single], mut files: Files) {
    for single in singles.iter().rev() {
        prefetch(single, -CODE_AHEAD);
        prefetch(files.slopes, -CODE_AHEAD);
        // SAFETY: the caller's promise, and a variant stands for the single's own form.
        files.slopes = unsafe {
            match_variant!(single.variant, |E, FORM| pull::<DUAL>(single, FORM, files), _ => pull::<DUAL>(single, single.form(), files))
        };
    }
}

/// Returns the start of the single's slopes.
///
/// # Safety
/// As for [`apply`]. The cofactor of an operand with a constant slope is a constant.
#[inline(always)]
unsafe fn pull<const DUAL: bool>(single: &Single, form: Form, files: Files) -> *mut f64 {
    let Files { slots: adjoints, constants, slopes, slot_plane, slope_plane } = files;
    if form.active() == 0 {
        return slopes;
    }
    // SAFETY: the caller's promise.
    unsafe {
        let (result, first) = (adjoints.add(single.result as usize), slopes.sub(form.saved() as usize));
        let (weight, weight_tangent) =
            (result.replace(0.0), if DUAL { result.add(slot_plane).replace(0.0) } else { 0.0 });
        let mut saved = first;
        for k in 0..MAX_ARITY {
            let (source, target) = (form.source(k), adjoints.wrapping_add(single.indices[k] as usize));
            let times = |weight: f64| match source {
                Source::Passive | Source::One => weight,
                Source::MinusOne => -weight,
                Source::Saved | Source::SavedOnce => chain(weight, *saved),
                Source::Constant | Source::Constants => {
                    chain(weight, *constants.add(single.indices[cofactor(k)] as usize))
                }
            };
            if source != Source::Passive {
                *target += times(weight);
                if DUAL {
                    *target.add(slot_plane) += times(weight_tangent);
                }
            }
            if source == Source::Saved {
                if DUAL {
                    *target.add(slot_plane) += chain(weight, *saved.add(slope_plane));
                }
                saved = saved.add(1);
            }
        }
        first
    }
}
