//! Each function's value and first two derivatives, against formulas written apart from advm's.

use crate::jet::{Jet, differentiate};
use advm::{Var, frontend, record};
use advm_tests::edge_cases::{Case, Function, cases};
use advm_tests::{Query, Tolerance};
use std::f64::consts::{LN_2, LN_10, PI};

const TOLERANCE: Tolerance = Tolerance::Mixed(1e-13);
const ANY: &[f64] = &[-2.6, -0.4, 0.3, 1.7];
const POSITIVE: &[f64] = &[0.3, 1.7, 40.5];
const WITHIN_ONE: &[f64] = &[-0.8, 0.1, 0.6];

type Formula = fn(Jet, Jet) -> Jet;

fn level(x: Jet, function: fn(f64) -> f64) -> Jet {
    function(x.value).into()
}

fn check(text: &'static str, function: Function, formula: Formula, at: &[f64]) {
    let along = |axis: usize| {
        let v = (0..at.len()).map(|k| f64::from(k == axis)).collect();
        let query = Query { x: at.to_vec(), v, w: vec![1.0] };
        differentiate(|x| vec![formula(x[0], x[x.len() - 1])], &query).0
    };
    let hessian = (0..at.len()).flat_map(|axis| along(axis).tangent_over_adjoint).collect();
    let case =
        Case { text, function, at: at.to_vec(), value: along(0).outputs[0], gradient: along(0).adjoint, hessian };
    case.check(TOLERANCE).unwrap();
}

#[test]
fn every_edge_case_holds_in_every_mode() {
    let faults: Vec<_> = cases().iter().filter_map(|case| case.check(Tolerance::Relative(1e-14)).err()).collect();
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn functions_of_one_number_match_their_formulas() {
    macro_rules! table {
        ($x:ident; $($method:ident $points:expr => $formula:expr;)*) => {$(
            for &at in $points {
                check(stringify!($method), |x, _| x.$method(), |$x, _| $formula, &[at]);
                check(stringify!($method), |x, _| num_traits::Float::$method(x), |$x, _| $formula, &[at]);
            }
        )*};
    }
    table! { x;
        sqrt POSITIVE => x.sqrt();
        cbrt POSITIVE => (x.ln() / 3.0).exp();
        recip ANY => Jet::from(1.0) / x;
        exp ANY => x.exp();
        exp2 ANY => (x * LN_2).exp();
        exp_m1 ANY => x.exp() - 1.0;
        ln POSITIVE => x.ln();
        log2 POSITIVE => x.ln() / LN_2;
        log10 POSITIVE => x.ln() / LN_10;
        ln_1p WITHIN_ONE => (x + 1.0).ln();
        sin ANY => x.sin();
        cos ANY => x.cos();
        tan ANY => x.sin() / x.cos();
        asin WITHIN_ONE => (x / (-x * x + 1.0).sqrt()).atan();
        acos WITHIN_ONE => -(x / (-x * x + 1.0).sqrt()).atan() + PI / 2.0;
        atan ANY => x.atan();
        sinh ANY => (x.exp() - (-x).exp()) * 0.5;
        cosh ANY => (x.exp() + (-x).exp()) * 0.5;
        tanh ANY => x.tanh();
        asinh ANY => (x + (x * x + 1.0).sqrt()).ln();
        acosh &POSITIVE[1..] => (x + (x * x - 1.0).sqrt()).ln();
        atanh WITHIN_ONE => ((x + 1.0) / (-x + 1.0)).ln() * 0.5;
        to_degrees ANY => x * (180.0 / PI);
        to_radians ANY => x * (PI / 180.0);
        abs ANY => x.abs();
        signum ANY => level(x, f64::signum);
        floor ANY => level(x, f64::floor);
        ceil ANY => level(x, f64::ceil);
        trunc ANY => level(x, f64::trunc);
        round &[-2.5, 0.49999999999999994, 0.5, 1.7, 4503599627370497.0] => level(x, f64::round);
        fract ANY => x - level(x, f64::trunc);
    }
}

#[test]
fn functions_of_two_numbers_match_their_formulas() {
    macro_rules! table {
        ($x:ident, $y:ident; $($function:expr, $first:expr, $second:expr => $formula:expr;)*) => {$(
            for (&a, &b) in $first.iter().zip($second.iter().rev()) {
                check(stringify!($function), |$x, $y| $function, |$x, $y| $formula, &[a, b]);
            }
        )*};
    }
    table! { x, y;
        x + y, ANY, ANY => x + y;
        x - y, ANY, ANY => x - y;
        -x * y, ANY, ANY => -x * y;
        x / y, ANY, ANY => x / y;
        x % y, ANY, ANY => x - y * level(x / y, f64::trunc);
        x.mul_add(y, x), ANY, ANY => x * y + x;
        x.mul_add(x, y), ANY, ANY => x * x + y;
        x.powf(y), POSITIVE, ANY => x.powf(y);
        x.powi(5) * y.powi(-3), ANY, ANY => x * x * x * x * x / (y * y * y);
        x.powi(0) + y.powi(1), ANY, ANY => x * 0.0 + y + 1.0;
        x.log(y), POSITIVE, POSITIVE => x.ln() / y.ln();
        x.sign() * y, ANY, ANY => level(x, f64::signum) * y;
        x.hypot(y), ANY, ANY => (x * x + y * y).sqrt();
        x.atan2(y), ANY, ANY => (x / ((x * x + y * y).sqrt() + y)).atan() * 2.0;
        x.min(y), ANY, ANY => x.min(y);
        x.max(y), ANY, ANY => x.max(y);
        x.clamp(y, y + 1.0), ANY, ANY => x.max(y).min(y + 1.0);
        x.copysign(y), ANY, WITHIN_ONE => x.abs() * level(y, f64::signum);
        num_traits::Float::abs_sub(x, y), ANY, ANY => (x - y).max(0.0.into());
        x.sin_cos().0 * y.sin_cos().1, ANY, ANY => x.sin() * y.cos();
    }
}

#[test]
fn special_functions_match_mpmath() {
    type Row = (&'static str, fn(Var) -> Var, f64, [f64; 3]);
    #[rustfmt::skip]
    let table: &[Row] = &[
        ("erf", Var::erf, 0.3, [0.3286267594591274, 1.031260909618963, -0.6187565457713778]),
        ("erf", Var::erf, -2.5, [-0.999593047982555, 0.0021782842303527095, 0.010891421151763548]),
        ("erfc", Var::erfc, -0.3, [1.3286267594591274, -1.031260909618963, -0.6187565457713778]),
        ("erfc", Var::erfc, 9.0, [4.13703174651381e-37, -7.492073428245974e-36, 1.3485732170842753e-34]),
        ("lgamma", Var::lgamma, 0.3, [1.0957979948180756, -3.502524222200133, 12.245364546107732]),
        ("lgamma", Var::lgamma, 40.0, [106.63176026064346, 3.676327374034843, 0.02531510384129103]),
        ("lgamma", Var::lgamma, -2.3, [0.36956666345500805, 3.3173231575618227, 14.725912160961292]),
        ("norm_cdf", Var::norm_cdf, 0.3, [0.6179114221889527, 0.3813878154605241, -0.11441634463815722]),
        ("norm_cdf", Var::norm_cdf, -12.0, [1.776482112077679e-33, 2.1463837356630605e-32, 2.5756604827956722e-31]),
        ("norm_cdf_inv", Var::norm_cdf_inv, 0.3, [-0.5244005127080408, 2.8761036592642926, -4.3378264936389535]),
        ("norm_cdf_inv", Var::norm_cdf_inv, 1e-06, [-4.753424308822899, 202088.27038913718, -194128275526.1267]),
    ];
    for &(name, function, at, expected) in table {
        let tape = record(&[0.5], |x| vec![function(x[0])]).unwrap();
        for mut vm in advm_tests::vms(&tape) {
            let found = vm.tangent_over_adjoint(&[at], &[1.0], &[1.0]).unwrap();
            let found = [found.outputs[0], found.adjoint[0], found.tangent_over_adjoint[0]];
            assert_eq!(Tolerance::Relative(1e-13).compare(&found, &expected), Ok(()), "{name} at {at}");
        }
    }
}

#[test]
fn every_named_function_replays_with_the_bits_of_its_recording() {
    let numbers = [0.0, -0.0, 0.3, -1.0, 2.5, -7.0, 1e-310, 710.0, 1e22, f64::INFINITY, f64::NAN];
    for function in frontend::functions() {
        let triples = numbers.iter().flat_map(|&a| numbers.map(|b| [a, b, -a]));
        let at: Vec<f64> = triples.flatten().collect();
        let apply = |x: &[Var]| -> Vec<Var> { x.chunks(3).map(|x| function.apply(&x[..function.arity])).collect() };
        let folded = apply(&at.iter().copied().map(Var::constant).collect::<Vec<_>>());
        let folded: Vec<f64> = folded.into_iter().map(Var::unguarded_value).collect();
        for recorder in advm_tests::recorders() {
            let tape = recorder.record(&vec![0.5; at.len()], apply).unwrap();
            for mut vm in advm_tests::vms(&tape) {
                let found = vm.primal(&at).unwrap().outputs;
                assert_eq!(Tolerance::Bits.compare(found, &folded), Ok(()), "{}", function.name);
            }
        }
    }
}

#[test]
fn smoothed_functions_tend_to_the_sharp_ones_and_have_consistent_slopes() {
    let tape = record(&[0.1, 1.0], |x| vec![x[0].smooth_step(x[1]), x[0].smooth_abs(x[1]), x[0].smooth_max(0.0, x[1])]);
    let mut vm = tape.unwrap().vm();
    Tolerance::Mixed(1e-6).assert(vm.primal(&[2.0, 1e-7]).unwrap().outputs, &[1.0, 2.0, 2.0]);
    Tolerance::Mixed(1e-6).assert(vm.primal(&[-2.0, 1e-7]).unwrap().outputs, &[0.0, 2.0, 0.0]);
    assert_eq!(vm.primal(&[0.0, 1.0]).unwrap().outputs[0], 0.5);
    // Central differences, at the former kink too.
    for x in [-0.3, 0.0, 0.2] {
        let mut at =
            |x: f64| advm_tests::Results::from(vm.tangent_over_adjoint(&[x, 1.0], &[1.0, 0.0], &[1.0; 3]).unwrap());
        let (below, here, above) = (at(x - 1e-5), at(x), at(x + 1e-5));
        let slopes = |a: &[f64], b: &[f64]| -> Vec<f64> { a.iter().zip(b).map(|(a, b)| (b - a) / 2e-5).collect() };
        Tolerance::Mixed(1e-7).assert(&here.tangent, &slopes(&below.outputs, &above.outputs));
        Tolerance::Mixed(1e-7).assert(&here.tangent_over_adjoint, &slopes(&below.adjoint, &above.adjoint));
    }
}

#[test]
fn lanes_give_the_bits_of_scalars_at_all_magnitudes() {
    let magnitude = |k: usize| {
        if k.is_multiple_of(3) { 2f64.powi((k % 2090) as i32 - 1070) } else { 1.5f64.powi((k % 50) as i32 - 15) }
    };
    let at: Vec<f64> = crate::support::scattered(6000, 0).iter().enumerate().map(|(k, x)| x * magnitude(k)).collect();
    for function in frontend::functions().iter().filter(|function| function.arity == 1) {
        let apply = |x: Var| function.apply(&[x]);
        let expected: Vec<f64> = at.iter().map(|&x| apply(Var::constant(x)).unguarded_value()).collect();
        let tape = advm::record(&vec![0.5; at.len()], |x| x.iter().copied().map(apply).collect()).unwrap();
        for mut vm in advm_tests::vms(&tape) {
            assert_eq!(
                Tolerance::Bits.compare(vm.primal(&at).unwrap().outputs, &expected),
                Ok(()),
                "{}",
                function.name
            );
        }
    }
}

#[test]
fn a_curvature_is_right_where_a_slope_alone_would_leave_the_range_of_floats() {
    let curvature = |function: fn(Var) -> Var, x: f64| {
        let tape = record(&[1.0], |x| vec![function(x[0])]).unwrap();
        let derived = advm::derive(&tape, advm::Mode::Adjoint).unwrap();
        let twice = derived.vm().tangent(&[x, 1.0], &[1.0, 0.0]).unwrap().tangent[1];
        [tape.vm().hessian(&[x], &[1.0]).unwrap()[0], twice]
    };
    Tolerance::Mixed(1e-15).assert(&curvature(|x| (1.0 + x.exp()).ln(), 400.0), &[0.0; 2]);
    Tolerance::Relative(1e-14).assert(&curvature(|x| x.hypot(1.0), 1e8), &[1e-24; 2]);
    Tolerance::Relative(1e-14).assert(&curvature(Var::logistic, -400.0), &[(-400f64).exp(); 2]);
}
