//! The interpreter loops for operations that form no run.
//!
//! The arithmetic operations are compiled once for each kind of operand, so that one jump on a
//! single's `variant` settles everything about it. All others share code that tests their operands.

use super::{CODE_AHEAD, prefetch};
use crate::code::{Form, Single, Source, cofactor, held_operand};
use crate::elemental::{Dual, Elemental, MAX_ARITY, Op, Plain, Scalar, Visitor, for_operands, kinds};
use crate::real::Target;
use fearless_simd::Simd;
use std::marker::PhantomData;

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

/// Matches a variant. `$special` gets the elemental, the form and the held operand as constants.
macro_rules! match_variant {
    ($variant:expr, |$E:ident, $FORM:ident, $HELD:ident| $special:expr, _ => $general:expr) => {
        match_variant!(@arms $variant, $E, $FORM, $HELD, $special, $general,
            Add: 0 1 2 3 4 5 6 7 48 49 50 51 54 55 96 97 98 99 100 101,
            Sub: 8 9 10 11 12 13 14 15 56 57 58 59 62 63 104 105 106 107 108 109,
            Mul: 16 17 18 19 20 21 22 23 64 65 66 67 70 71 112 113 114 115 116 117,
            Div: 24 25 26 27 28 29 30 31 72 73 74 75 78 79 120 121 122 123 124 125,
            Square: 32 33 80 81,
            Neg: 40 41 88 89)
    };
    (@arms $variant:expr, $E:ident, $FORM:ident, $HELD:ident, $special:expr, $general:expr,
        $($kind:ident: $($number:literal)*),*) => {
        match $variant {
            $($($number => {
                #[allow(dead_code)]
                type $E = kinds::$kind;
                const $FORM: Form = Form::of_variant(Op::$kind, $number);
                const $HELD: Option<usize> = held_operand($number);
                $special
            })*)*
            _ => $general,
        }
    };
}

/// What one single hands to the next in registers.
#[derive(Clone, Copy)]
struct Handed {
    /// Its result on the way forward. On the way back, a term of the next one's adjoint.
    number: Dual<f64>,
    slopes: *mut f64,
}

const ZERO: Dual<f64> = Dual { value: 0.0, tangent: 0.0 };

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
    let mut handed = Handed { number: ZERO, slopes: files.slopes };
    for (position, single) in singles.iter().enumerate() {
        prefetch(single, CODE_AHEAD);
        // SAFETY: the caller keeps the promise of `Files`, and a variant stands for the single's own form.
        let next = unsafe {
            match_variant!(single.variant, |E, FORM, HELD| apply::<E, DUAL>(single, FORM, HELD, &files, handed, SAVE),
                _ => single.op.visit(General::<T, DUAL, SAVE>(single, &files, handed.slopes, PhantomData)))
        };
        let Some(next) = next else { return Some(position) };
        handed = next;
    }
    None
}

struct General<'a, T, const DUAL: bool, const SAVE: bool>(&'a Single, &'a Files, *mut f64, PhantomData<T>);

impl<T: Target, const DUAL: bool, const SAVE: bool> Visitor for General<'_, T, DUAL, SAVE> {
    type Output = Option<Handed>;

    #[inline(always)]
    fn visit<E: Elemental>(self) -> Self::Output {
        #[inline(never)]
        unsafe fn outlined<T: Target, E: Elemental, const DUAL: bool>(single: &Single, files: Files, saves: bool) {
            let handed = Handed { number: ZERO, slopes: files.slopes };
            // SAFETY: as for `apply`.
            T::token().vectorize(
                #[inline(always)]
                || unsafe { apply::<E, DUAL>(single, single.form(), None, &files, handed, saves) },
            );
        }
        let General(single, files, slopes, _) = self;
        // SAFETY: only `kernel` visits, whose caller keeps the promise of `Files`.
        unsafe {
            if const { E::OP.is_arithmetic() || E::OP.is_guard() } {
                return apply::<E, DUAL>(single, single.form(), None, files, Handed { number: ZERO, slopes }, SAVE);
            }
            outlined::<T, E, DUAL>(single, Files { slopes, ..*files }, SAVE);
            let result = files.slots.add(single.result as usize);
            let number = Dual { value: *result, tangent: if DUAL { *result.add(files.slot_plane) } else { 0.0 } };
            Some(Handed { number, slopes: if SAVE { slopes.add(single.form().saved() as usize) } else { slopes } })
        }
    }
}

/// Returns nothing if a guard fails.
///
/// # Safety
/// The promise of [`Files`]. The form is the single's, in which only a slot is not passive.
#[inline(always)]
unsafe fn apply<E: Elemental, const DUAL: bool>(
    single: &Single,
    form: Form,
    held: Option<usize>,
    &Files { slots, constants, slot_plane, slope_plane, .. }: &Files,
    Handed { number, mut slopes }: Handed,
    saves: bool,
) -> Option<Handed> {
    let mut x = [ZERO; MAX_ARITY];
    // SAFETY: the caller's promise.
    unsafe {
        for_operands!(K in E => {
            let index = single.indices[K] as usize;
            let file = std::hint::select_unpredictable(form.is_constant(K), constants, slots.cast_const());
            x[K].value = if held == Some(K) { number.value } else { *file.add(index) };
            if DUAL && form.source(K) != Source::Passive {
                x[K].tangent = if held == Some(K) { number.tangent } else { *slots.add(slot_plane + index) };
            }
        });
        let plain = [Plain(x[0].value), Plain(x[1].value), Plain(x[2].value)];
        let y = if DUAL { Dual::apply::<E>(x) } else { Dual { value: Plain::apply::<E>(plain).0, tangent: 0.0 } };
        if const { E::OP.is_guard() } {
            return (y.value == 0.0).then_some(Handed { number, slopes });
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
        Some(Handed { number: y, slopes })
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

#[inline(always)]
fn times(weight: f64, source: Source, slope: f64) -> f64 {
    match source {
        Source::One => weight,
        Source::MinusOne => -weight,
        _ => chain(weight, slope),
    }
}

/// The reverse sweep over singles.
///
/// # Safety
/// The promise of [`Files`].
pub unsafe fn pull_singles<const DUAL: bool>(singles: &[Single], files: Files) {
    let mut handed = Handed { number: ZERO, slopes: files.slopes };
    for single in singles.iter().rev() {
        prefetch(single, -CODE_AHEAD);
        prefetch(handed.slopes, -CODE_AHEAD);
        // SAFETY: the caller's promise, and a variant stands for the single's own form.
        handed = unsafe {
            match_variant!(single.variant, |E, FORM, HELD| pull::<DUAL>(single, FORM, HELD, &files, handed),
            _ => if single.form() == Form::UNARY {
                pull::<DUAL>(single, Form::UNARY, None, &files, handed)
            } else {
                pull::<DUAL>(single, single.form(), None, &files, handed)
            })
        };
    }
}

/// # Safety
/// As for [`apply`]. The cofactor of an operand with a constant slope is a constant.
#[inline(always)]
unsafe fn pull<const DUAL: bool>(
    single: &Single,
    form: Form,
    held: Option<usize>,
    &Files { slots: adjoints, constants, slot_plane, slope_plane, .. }: &Files,
    handed: Handed,
) -> Handed {
    if form.active() == 0 {
        return handed;
    }
    // SAFETY: the caller's promise.
    unsafe {
        let (result, first) = (adjoints.add(single.result as usize), handed.slopes.sub(form.saved() as usize));
        let weight = result.replace(0.0) + handed.number.value;
        let weight_tangent = if DUAL { result.add(slot_plane).replace(0.0) + handed.number.tangent } else { 0.0 };
        let (mut saved, mut number) = (first, ZERO);
        // Written out for each operand, so that a variant's form folds away.
        for_operands!(K in kinds::MulAdd => {
            let source = form.source(K);
            if source != Source::Passive {
                let slope = match source {
                    Source::Passive | Source::One | Source::MinusOne => 1.0,
                    Source::Saved | Source::SavedOnce => *saved,
                    Source::Constant | Source::Constants => *constants.add(single.indices[cofactor(K)] as usize),
                };
                let mut term = Dual { value: times(weight, source, slope), tangent: 0.0 };
                if DUAL {
                    term.tangent = times(weight_tangent, source, slope);
                    if source == Source::Saved {
                        term.tangent += chain(weight, *saved.add(slope_plane));
                    }
                }
                saved = saved.add(usize::from(source == Source::Saved));
                let target = adjoints.add(single.indices[K] as usize);
                if held == Some(K) {
                    number = term;
                } else {
                    *target += term.value;
                    if DUAL {
                        *target.add(slot_plane) += term.tangent;
                    }
                }
            }
        });
        let _ = saved;
        Handed { number, slopes: first }
    }
}
