//! Small functions on which differentiation tools go wrong, and a check of one in every kernel.

use crate::{MODES, Query, Results, Tolerance, recorders, reloaded, vms};
use advm::{Batch, Ensemble, Mode, Tape, Var, derive, select};
use std::f64::consts::{FRAC_1_SQRT_2, FRAC_PI_4, LN_2, SQRT_2};

/// A function of one or two numbers. The second is a constant if the point has one coordinate.
pub type Function = fn(Var, Var) -> Var;

/// A function at a point, with its true derivatives. Empty ones are not specified.
#[derive(Clone, Debug)]
pub struct Case {
    /// The function in words.
    pub text: &'static str,
    /// The function.
    pub function: Function,
    /// The point.
    pub at: Vec<f64>,
    /// The value there.
    pub value: f64,
    /// The gradient.
    pub gradient: Vec<f64>,
    /// The Hessian, row by row.
    pub hessian: Vec<f64>,
}

/// Copies of a function side by side: enough for whole vectors and a remainder.
const COPIES: usize = 19;

impl Case {
    /// Checks every mode on every instruction set and schedule: alone, in a run, in an ensemble,
    /// in a batch and in a derived tape.
    pub fn check(&self, tolerance: Tolerance) -> Result<(), String> {
        let n = self.at.len();
        let apply = |x: &[Var]| (self.function)(x[0], x.get(1).copied().unwrap_or_default());
        let flat = |x: &[Var]| x.chunks(n).map(apply).collect();
        let ensemble = |x: &[Var]| Ensemble::new(COPIES).values(x).collect(|member| vec![apply(member.values())]);
        let [fast, compact] = recorders();
        // Recording elsewhere shows up whatever depends on the recording point.
        let elsewhere = vec![0.625; n * COPIES];
        let tapes = [
            ("alone", compact.record(&self.at, flat)),
            ("recorded elsewhere", fast.record(&elsewhere[..n], flat)),
            ("in a run", fast.record(&elsewhere, flat)),
            ("in an ensemble", fast.record(&elsewhere, ensemble)),
        ];
        for (setting, tape) in tapes {
            let outcome = tape.map_err(|error| error.to_string());
            let outcome = outcome.and_then(|tape| self.check_tape(&reloaded(&tape), tolerance));
            outcome.map_err(|fault| format!("{} at {:?}, {setting}: {fault}", self.text, self.at))?;
        }
        Ok(())
    }

    fn check_tape(&self, tape: &Tape, tolerance: Tolerance) -> Result<(), String> {
        let (n, copies) = (self.at.len(), tape.outputs().len());
        let derived = derive(tape, Mode::TangentOverAdjoint).map_err(|error| error.to_string())?;
        for axis in 0..n {
            let unit: Vec<f64> = (0..n).map(|k| f64::from(k == axis)).collect();
            let query = Query { x: self.at.repeat(copies), v: unit.repeat(copies), w: vec![1.0; copies] };
            let expected = Results {
                outputs: vec![self.value; copies],
                tangent: self.gradient.get(axis..=axis).unwrap_or_default().repeat(copies),
                adjoint: self.gradient.repeat(copies),
                tangent_over_adjoint: self.hessian.chunks(n).nth(axis).unwrap_or_default().repeat(copies),
            };
            for mut vm in vms(tape) {
                query.check(&mut vm, &expected, tolerance)?;
                for mode in MODES {
                    let batch = Batch::new(9, &query.x).directions(&query.v);
                    let results = vm.batch(mode, &batch).map_err(|error| error.to_string())?;
                    let found = results.get(3).map_err(|error| error.to_string())?.into();
                    expected.compare(&found, mode, tolerance).map_err(|fault| format!("batch: {fault}"))?;
                }
            }
            let found = run_derived(&derived, &query).map_err(|error| error.to_string())?;
            let outcome = expected.compare(&found, Mode::TangentOverAdjoint, tolerance);
            outcome.map_err(|fault| format!("derived: {fault}"))?;
        }
        Ok(())
    }
}

/// The outputs of a tape that was derived in tangent-over-adjoint mode.
pub fn run_derived(derived: &Tape, Query { x, v, w }: &Query) -> Result<Results, advm::Error> {
    let mut vm = derived.vm();
    let all = vm.primal(&[&x[..], v, w].concat())?.outputs;
    let (forward, reverse) = all.split_at(2 * w.len());
    Ok(Results {
        outputs: forward[..w.len()].to_vec(),
        tangent: forward[w.len()..].to_vec(),
        adjoint: reverse[..x.len()].to_vec(),
        tangent_over_adjoint: reverse[x.len()..].to_vec(),
    })
}

macro_rules! cases {
    ($x:ident, $y:ident; $($text:literal $function:expr => $($at:tt $value:expr, $gradient:tt $hessian:tt)|+;)*) => {
        vec![$($(Case {
            text: $text,
            #[allow(unused_variables)]
            function: |$x, $y| $function,
            at: Vec::from($at),
            value: $value,
            gradient: Vec::from($gradient),
            hessian: Vec::from($hessian),
        }),+),*]
    };
}

/// The table. A line is the text, the function, and for each point the value, gradient and Hessian.
#[allow(clippy::eq_op)]
pub fn cases() -> Vec<Case> {
    const INF: f64 = f64::INFINITY;
    const NAN: f64 = f64::NAN;
    const BEND: f64 = SQRT_2 / 4.0;
    const SIN_1E22: f64 = -0.8522008497671888;
    const SUBNORMAL: f64 = 2.0322308024e-313;
    let sech_squared_30 = 4.0 * (-60f64).exp();
    cases! { x, y;
        // What is not taken, or not used, contributes nothing.
        "select(x > 0, sqrt(x), 0)" select(x.greater(0.0), x.sqrt(), 0.0)
            => [-1.0] 0.0, [0.0] [0.0] | [0.0] 0.0, [0.0] [0.0] | [4.0] 2.0, [0.25] [-0.03125];
        "select(x == 0, 1, sin(x) / x)" select(x.equal(0.0), 1.0, x.sin() / x) => [0.0] 1.0, [0.0] [0.0];
        "select(x > 0, x * ln(x), y)" select(x.greater(0.0), x * x.ln(), y)
            => [0.0, 2.0] 2.0, [0.0, 1.0] [0.0; 4] | [-1.0, 2.0] 2.0, [0.0, 1.0] [0.0; 4];
        "x + 0 * select(x < 0, exp(x), 1)" x + 0.0 * select(x.less(0.0), x.exp(), 1.0)
            => [710.0] 710.0, [1.0] [0.0];
        "min(exp(x), y)" x.exp().min(y) => [800.0, 2.0] 2.0, [0.0, 1.0] [0.0; 4];
        "max(sqrt(x), y)" x.sqrt().max(y) => [-1.0, 2.0] 2.0, [0.0, 1.0] [0.0; 4];
        "ln(y)" y.ln() => [1.0, 0.0] -INF, [0.0, INF] [];
        "sqrt(x) + y*y" x.sqrt() + y * y => [0.0, 3.0] 9.0, [INF, 6.0] [-INF, 0.0, 0.0, 2.0];
        "sqrt(floor(x))" x.floor().sqrt() => [0.5] 0.0, [0.0] [0.0];

        // Powers.
        "x^1.875" x.powf(1.875) => [0.0] 0.0, [0.0] [INF];
        "x^2.0" x.powf(2.0) => [-2.0] 4.0, [-4.0] [2.0] | [0.0] 0.0, [0.0] [2.0];
        "x^3.0" x.powf(3.0) => [-2.0] -8.0, [12.0] [-12.0] | [0.0] 0.0, [0.0] [0.0];
        "x^1.0" x.powf(1.0) => [0.0] 0.0, [1.0] [0.0];
        "x^0.0" x.powf(0.0) => [0.0] 1.0, [0.0] [0.0] | [NAN] 1.0, [0.0] [0.0];
        "powi(x, -2)" x.powi(-2) => [-2.0] 0.25, [0.25] [0.375];
        "x^y" x.powf(y) => [0.0, 3.0] 0.0, [0.0; 2] [0.0; 4] | [1.0, 0.0] 1.0, [0.0; 2] [0.0, 1.0, 1.0, 0.0];

        // Kinks.
        "min(x, y)" x.min(y) => [1.0, 1.0] 1.0, [0.5; 2] [0.0; 4] | [NAN, 1.0] 1.0, [0.0, 1.0] [0.0; 4];
        "max(x, y)" x.max(y) => [1.0, 1.0] 1.0, [0.5; 2] [0.0; 4] | [1.0, NAN] 1.0, [1.0, 0.0] [0.0; 4];
        "max(x, x)" x.max(x) => [2.0] 2.0, [1.0] [0.0];
        "abs(x)" x.abs() => [0.0] 0.0, [0.0] [0.0] | [-0.0] 0.0, [0.0] [0.0];
        "max(x, 0) + log1p(exp(-abs(x)))" x.max(0.0) + (-x.abs()).exp().ln_1p() => [0.0] LN_2, [0.5] [];

        // Zero absorbs infinity, but a zero value still carries a tangent.
        "sqrt(x*x + y*y)^2" (x * x + y * y).sqrt().powi(2) => [0.0, 0.0] 0.0, [0.0; 2] [];
        "sqrt(x) * sqrt(x)" x.sqrt() * x.sqrt() => [0.0] 0.0, [0.0] [];
        "1 / (x*x + 1)" 1.0 / (x * x + 1.0) => [0.0] 1.0, [0.0] [-2.0];
        "x * y" x * y => [0.0, 0.0] 0.0, [0.0; 2] [0.0, 1.0, 1.0, 0.0] | [INF, 2.0] INF, [2.0, INF] [0.0, 1.0, 1.0, 0.0];
        "x * sin(y)" x * y.sin() => [0.0, 0.0] 0.0, [0.0; 2] [0.0, 1.0, 1.0, 0.0];

        // No rewrite changes a value.
        "x / x" x / x => [0.0] NAN, [] [];
        "x - x" x - x => [INF] NAN, [] [];
        "x * 0" x * 0.0 => [INF] NAN, [] [];
        "1 / (x + 0.0)" 1.0 / (x + 0.0) => [-0.0] INF, [] [];
        "1 / (0.0 - x)" 1.0 / (0.0 - x) => [0.0] INF, [] [];
        "1 / (x * 0.0) - 1 / (x * -0.0)" 1.0 / (x * 0.0) - 1.0 / (x * -0.0) => [1.0] INF, [] [];
        "1 / -(x - y)" 1.0 / -(x - y) => [1.0, 1.0] -INF, [] [];
        "x + y - y" x + y - y => [1.0, 1e20] 0.0, [1.0, 0.0] [0.0; 4];
        "x * x - y" x * x - y => [1.0 + 1e-9, (1.0 + 1e-9) * (1.0 + 1e-9)] 0.0, [] [];
        "x - (y + x)" x - (y + x) => [2.0, 5.0] -5.0, [0.0, -1.0] [0.0; 4];
        "x" x => [3.0] 3.0, [1.0] [0.0];
        "7" Var::constant(7.0) => [3.0] 7.0, [0.0] [0.0];

        // Slopes neither overflow nor cancel.
        "tanh(x)" x.tanh() => [800.0] 1.0, [0.0] [0.0] | [30.0] 1.0, [sech_squared_30] [-2.0 * sech_squared_30];
        "atan2(y, x)" y.atan2(x) => [1e200, 1e200] FRAC_PI_4, [-5e-201, 5e-201] [0.0; 4]
            | [1e-200, 1e-200] FRAC_PI_4, [-5e199, 5e199] []
            | [1.0, 0.0] 0.0, [0.0, 1.0] [0.0, -1.0, -1.0, 0.0];
        "hypot(x, y)" x.hypot(y) => [1.0, 1.0] SQRT_2, [FRAC_1_SQRT_2; 2] [BEND, -BEND, -BEND, BEND]
            | [3e200, 4e200] 5e200, [0.6, 0.8] [1.28e-201, -0.96e-201, -0.96e-201, 0.72e-201]
            | [0.0, 0.0] 0.0, [0.0; 2] [];
        "x / y" x / y => [1e200, 1e200] 1.0, [1e-200, -1e-200] [0.0; 4] | [1e-200, 1e-200] 1.0, [1e200, -1e200] [];
        "asinh(x)" x.asinh() => [1e200] 2e200f64.ln(), [1e-200] [0.0];
        "acosh(x)" x.acosh() => [1e200] 2e200f64.ln(), [1e-200] [0.0];
        "expm1(x)" x.exp_m1() => [-50.0] -1.0, [(-50f64).exp()] [(-50f64).exp()];
        "sqrt(x)" x.sqrt() => [-0.0] 0.0, [INF] [];
        "sin(x)" x.sin() => [1e22] SIN_1E22, [0.523214785395139] [-SIN_1E22];
        "exp(x)" x.exp() => [-720.0] SUBNORMAL, [SUBNORMAL] [SUBNORMAL];
    }
}
