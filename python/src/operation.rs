//! Elementwise operations by name: the recorder's functions, and NumPy's where they differ.

use std::f64::consts::{FRAC_2_SQRT_PI, PI, SQRT_2};
use std::sync::LazyLock;

use advm::frontend::{self, Function};
use advm::{Condition, Var, select};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use rustc_hash::FxHashMap;

use crate::value::{Item, Square};

pub const MAX_ARITY: usize = 3;

#[derive(Clone, Copy)]
pub enum Operation {
    Recorder(&'static Function),
    Numpy(usize, fn(&[Item]) -> Item),
}

impl Operation {
    pub fn find(name: &str, arity: usize) -> PyResult<Self> {
        let found = TABLE.get(name).copied().filter(|operation| operation.arity() == arity);
        found.ok_or_else(|| PyTypeError::new_err(format!("advm has no function {name} of {arity} arguments")))
    }

    fn arity(self) -> usize {
        match self {
            Self::Recorder(function) => function.arity,
            Self::Numpy(arity, _) => arity,
        }
    }

    pub fn apply(self, operands: &[Item]) -> Item {
        match self {
            Self::Numpy(_, apply) => apply(operands),
            Self::Recorder(function) => {
                let mut numbers = [Var::default(); MAX_ARITY];
                for (number, operand) in numbers.iter_mut().zip(operands) {
                    *number = operand.number();
                }
                function.apply(&numbers[..operands.len()]).into()
            }
        }
    }
}

static TABLE: LazyLock<FxHashMap<&str, Operation>> = LazyLock::new(|| {
    let functions = frontend::functions().iter().filter(|function| function.arity <= MAX_ARITY);
    let recorder = functions.map(|function| (function.name, Operation::Recorder(function)));
    let mut table: FxHashMap<_, _> = recorder.collect();
    table.extend(NUMPY.iter().copied());
    table
});

pub fn names() -> Vec<&'static str> {
    TABLE.keys().copied().collect()
}

/// An operation from a closure over operands converted by `$convert`.
macro_rules! operation {
    ($convert:path, |$($operand:ident),+| $result:expr) => {
        Operation::Numpy([$(stringify!($operand)),+].len(), |operands| {
            let &[$($operand),+] = operands else { unreachable!("the arity was checked") };
            $(let $operand = $convert($operand);)+
            $result.into()
        })
    };
}
macro_rules! numeric {
    ($($closure:tt)+) => { operation!(Item::number, $($closure)+) };
}
macro_rules! logical {
    ($($closure:tt)+) => { operation!(Item::truth, $($closure)+) };
}
macro_rules! mixed {
    ($($closure:tt)+) => { operation!(std::convert::identity, $($closure)+) };
}

const NUMPY: &[(&str, Operation)] = &[
    ("multiply", mixed!(|a, b| multiply(a, b))),
    ("maximum", mixed!(|a, b| either(a, b, |a, b| a | b, Var::maximum))),
    ("minimum", mixed!(|a, b| either(a, b, |a, b| a & b, Var::minimum))),
    ("where", mixed!(|condition, yes, no| choose(condition.truth(), yes, no))),
    ("positive", mixed!(|a| if a.is_truth() { a.number().into() } else { a })),
    ("sqrt", numeric!(|a| Item::Root(a.sqrt(), Square::Given(a)))),
    ("root_of_squares", numeric!(|a| Item::Root(a.sqrt(), Square::Sum(a)))),
    ("hypot", numeric!(|a, b| Item::Root(a.hypot(b), Square::Sides(a, b)))),
    ("abs", numeric!(|a| Item::Root(a.abs(), Square::Sides(a, Var::default())))),
    ("negative", numeric!(|a| -a)),
    ("add", numeric!(|a, b| a + b)),
    ("subtract", numeric!(|a, b| a - b)),
    ("divide", numeric!(|a, b| a / b)),
    ("remainder", numeric!(|a, b| remainder(a, b))),
    ("floor_divide", numeric!(|a, b| floor_divide(a, b))),
    ("fmod", numeric!(|a, b| a % b)),
    ("power", mixed!(|a, b| power(a, b.number()))),
    ("square", mixed!(|a| square(a))),
    ("reciprocal", numeric!(|a| 1.0 / a)),
    ("clip", numeric!(|a, low, high| a.maximum(low).minimum(high))),
    ("heaviside", numeric!(|a, at_zero| heaviside(a, at_zero))),
    ("deg2rad", numeric!(|a| a * (PI / 180.0))),
    ("rad2deg", numeric!(|a| a * (180.0 / PI))),
    ("logaddexp", numeric!(|a, b| log_add_exp(a, b))),
    ("expit", numeric!(|a| a.logistic())),
    ("log_expit", numeric!(|a| -log_add_exp(Var::constant(0.0), -a))),
    ("logit", numeric!(|a| logit(a))),
    ("xlogy", numeric!(|a, b| times_log(a, b.ln()))),
    ("xlog1py", numeric!(|a, b| times_log(a, b.ln_1p()))),
    ("entr", numeric!(|a| select(a.less(0.0), f64::NEG_INFINITY, -times_log(a, a.ln())))),
    ("gamma", numeric!(|a| gamma(a))),
    ("log_ndtr", numeric!(|a| a.ln_norm_cdf())),
    ("erfinv", numeric!(|a| erf_inv(a))),
    ("betaln", numeric!(|a, b| a.ln_beta(b))),
    ("less", numeric!(|a, b| a.less(b))),
    ("less_equal", numeric!(|a, b| a.less_equal(b))),
    ("greater", numeric!(|a, b| a.greater(b))),
    ("greater_equal", numeric!(|a, b| a.greater_equal(b))),
    ("equal", numeric!(|a, b| a.equal(b))),
    ("not_equal", numeric!(|a, b| a.not_equal(b))),
    ("isnan", numeric!(|a| a.not_equal(a))),
    ("isinf", numeric!(|a| a.abs().equal(f64::INFINITY))),
    ("isfinite", numeric!(|a| a.abs().less(f64::INFINITY))),
    ("signbit", numeric!(|a| Var::constant(1.0).copysign(a).less(0.0))),
    ("truth", logical!(|a| a)),
    ("logical_not", logical!(|a| !a)),
    ("logical_and", logical!(|a, b| a & b)),
    ("logical_or", logical!(|a, b| a | b)),
    ("logical_xor", logical!(|a, b| (a | b) & !(a & b))),
    ("uniform", numeric!(|seed, stream, draw| advm::uniform(seed, stream, draw))),
    ("normal", numeric!(|seed, stream, draw| advm::normal(seed, stream, draw))),
];

/// NumPy keeps two booleans boolean: their product is their conjunction.
fn either(a: Item, b: Item, on_truths: fn(Condition, Condition) -> Condition, on_numbers: fn(Var, Var) -> Var) -> Item {
    match (a, b) {
        (Item::Truth(a), Item::Truth(b)) => on_truths(a, b).into(),
        _ => on_numbers(a.number(), b.number()).into(),
    }
}

fn choose(condition: Condition, yes: Item, no: Item) -> Item {
    match (yes, no) {
        (Item::Truth(yes), Item::Truth(no)) => ((condition & yes) | (!condition & no)).into(),
        _ => select(condition, yes.number(), no.number()).into(),
    }
}

/// The square of a root is smooth at zero, where the chain rule would lose its derivatives.
fn square(a: Item) -> Var {
    match a {
        Item::Root(_, Square::Sides(a, b)) if b.as_constant() == Some(0.0) => a * a,
        Item::Root(root, Square::Sides(a, b)) => select(root.equal(0.0), a * a + b * b, root * root),
        Item::Root(root, Square::Given(square) | Square::Sum(square)) => {
            select(root.equal(0.0), square + 0.0, root * root)
        }
        _ => a.number() * a.number(),
    }
}

/// `sqrt(x) * sqrt(x)` keeps the slope that the numerical contract gives it.
fn multiply(a: Item, b: Item) -> Item {
    match (a, b) {
        (Item::Root(x, Square::Sum(_) | Square::Sides(..)), Item::Root(y, _)) if frontend::is_same(x, y) => {
            square(a).into()
        }
        _ => either(a, b, |a, b| a & b, |a, b| a * b),
    }
}

/// With short cuts for common exponents. NumPy also takes the square root for a half.
fn power(base: Item, exponent: Var) -> Item {
    match (base.number(), exponent.as_constant()) {
        (base, Some(0.5)) => Item::Root(base.sqrt(), Square::Given(base)),
        (_, Some(2.0)) => square(base).into(),
        (base, Some(whole @ (-1.0 | 3.0 | 4.0))) => base.powi(whole as i32).into(),
        (base, _) => base.powf(exponent).into(),
    }
}

/// Whether truncated division left a remainder whose sign is not the divisor's.
fn overshoots(rest: Var, divisor: Var) -> Condition {
    (rest.less(0.0) & divisor.greater(0.0)) | (rest.greater(0.0) & divisor.less(0.0))
}

fn remainder(a: Var, b: Var) -> Var {
    let rest = a % b;
    select(overshoots(rest, b), rest + b, rest)
}

/// Consistent with [`remainder`], which `floor(a / b)` is not: `1 // 0.1` is 9.
fn floor_divide(a: Var, b: Var) -> Var {
    let rest = a % b;
    let quotient = ((a - rest) / b).round() - overshoots(rest, b).indicator();
    select(b.equal(0.0), (a / b).floor(), quotient)
}

fn heaviside(a: Var, at_zero: Var) -> Var {
    let step = select(a.equal(0.0), at_zero, a.greater(0.0).indicator());
    select(a.equal(a), step, f64::NAN)
}

/// Orders by `select`, since the kinks of `max` and `abs` would lose the curvature at a tie.
fn log_add_exp(a: Var, b: Var) -> Var {
    let ordered = a.greater_equal(b);
    let (high, low) = (select(ordered, a, b), select(ordered, b, a));
    let same_infinity = a.equal(b) & a.abs().equal(f64::INFINITY);
    select(same_infinity, a, high + (low - high).exp().ln_1p())
}

/// The two logarithms cancel near a half.
fn logit(a: Var) -> Var {
    let centred = 2.0 * a - 1.0;
    select((centred * centred).less(0.2), 2.0 * centred.atanh(), a.ln() - (-a).ln_1p())
}

/// `a * log`, where zero times the logarithm of zero is zero.
fn times_log(a: Var, log: Var) -> Var {
    select(a.equal(0.0) & log.abs().equal(f64::INFINITY), 0.0, a * log)
}

/// Near zero `1 - a` loses the digits of `a`, which a Newton step restores.
fn erf_inv(a: Var) -> Var {
    let side = select(a.less(0.0), 1.0, -1.0);
    let rough = side * (0.5 * (1.0 + side * a)).norm_cdf_inv() / SQRT_2;
    let step = (rough.erf() - a) * (rough * rough).exp() / FRAC_2_SQRT_PI;
    select(a.abs().less(0.5), rough - step, rough)
}

fn gamma(a: Var) -> Var {
    let magnitude = a.lgamma().exp();
    let negative = a.less(0.0);
    let signed = select(negative & (a.floor() % 2.0).not_equal(0.0), -magnitude, magnitude);
    select(negative & a.equal(a.floor()), f64::NAN, signed)
}
