//! Derivatives as tapes of their own, to any order.

use advm::{Mode, Tape, Var, derive, record};
use advm_tests::{Tolerance, reloaded};

/// The derivative of a function of one number, as another such function.
fn derivative(tape: &Tape, mode: Mode) -> Tape {
    let derived = reloaded(&derive(tape, mode).unwrap());
    record(&[0.4], |x| vec![advm::call(&derived, &[x[0], 1.0.into()])[1]]).unwrap()
}

fn assert_derivatives(function: fn(Var) -> Var, x: f64, expected: [f64; 5]) {
    for modes in [[Mode::Tangent; 2], [Mode::Adjoint; 2], [Mode::Tangent, Mode::Adjoint]] {
        let mut tape = record(&[0.4], |x| vec![function(x[0])]).unwrap();
        let found = [0, 1, 2, 3, 4].map(|order| {
            tape = derivative(&tape, modes[order % 2]);
            tape.vm().primal(&[x]).unwrap().outputs[0]
        });
        Tolerance::OfLargest(1e-13).assert(&found, &expected);
    }
}

#[test]
fn derivatives_up_to_order_five_match_closed_forms() {
    let orders = [1.0, 2.0, 3.0, 4.0, 5.0];
    let (sin, cos) = 0.7f64.sin_cos();
    assert_derivatives(Var::sin, 0.7, [cos, -sin, -cos, sin, cos]);
    assert_derivatives(|x| x * x.exp(), 0.7, orders.map(|n| (0.7 + n) * 0.7f64.exp()));
    assert_derivatives(Var::ln, 2.0, [0.5, -0.25, 0.25, -0.375, 0.75]);
    assert_derivatives(|x| 1.0 / (1.0 - x), 0.0, [1.0, 2.0, 6.0, 24.0, 120.0]);
    assert_derivatives(Var::sqrt, 1.0, [0.5, -0.25, 0.375, -0.9375, 3.28125]);
    assert_derivatives(|x| x.powf(x), 1.0, [1.0, 2.0, 3.0, 8.0, 10.0]);
}

#[test]
fn zeros_on_the_way_do_not_lose_higher_derivatives() {
    assert_derivatives(|x| x.powf(4.0), 0.0, [0.0, 0.0, 0.0, 24.0, 0.0]);
    assert_derivatives(|x| x * x * x * x * x, 0.0, [0.0, 0.0, 0.0, 0.0, 120.0]);
    assert_derivatives(Var::tan, 0.0, [1.0, 0.0, 2.0, 0.0, 16.0]);
    assert_derivatives(Var::tanh, 0.0, [1.0, 0.0, -2.0, 0.0, 16.0]);
    assert_derivatives(Var::atan, 0.0, [1.0, 0.0, -2.0, 0.0, 24.0]);
    assert_derivatives(Var::asin, 0.0, [1.0, 0.0, 1.0, 0.0, 9.0]);
    assert_derivatives(Var::asinh, 0.0, [1.0, 0.0, -1.0, 0.0, 9.0]);
    let density = (2.0 * std::f64::consts::PI).sqrt().recip();
    assert_derivatives(Var::norm_cdf, 0.0, [1.0, 0.0, -1.0, 0.0, 3.0].map(|c| c * density));
}

#[test]
fn the_derivatives_of_lgamma_at_one_are_values_of_zeta() {
    let pi = std::f64::consts::PI;
    let (euler, zeta_3, zeta_5) = (0.5772156649015329, 1.2020569031595942, 1.03692775514337);
    assert_derivatives(Var::lgamma, 1.0, [-euler, pi * pi / 6.0, -2.0 * zeta_3, pi.powi(4) / 15.0, -24.0 * zeta_5]);
}

#[test]
fn a_derived_tape_can_be_derived_directly() {
    let mut tape = record(&[0.4], |x| vec![(2.0 * x[0]).exp()]).unwrap();
    let mut x = vec![0.0];
    for order in 1..=5 {
        tape = derive(&tape, Mode::Tangent).unwrap();
        x.extend((0..x.len()).map(|k| f64::from(k == 0)));
        assert_eq!(tape.vm().primal(&x).unwrap().outputs.last(), Some(&2f64.powi(order)));
    }
}

#[test]
fn a_derived_while_loop_is_right_or_fails_a_guard() {
    let tape = record(&[3.0], |x| advm::repeat_while(50, x, |y| y[0].less(100.0), |_, y| vec![y[0] * y[0]])).unwrap();
    let mut vm = derive(&tape, Mode::Adjoint).unwrap().vm();
    assert_eq!(vm.primal(&[2.0, 1.0]).unwrap().outputs, [256.0, 1024.0]);
    for (x, expected) in [(10.0, [100.0, 20.0]), (1.5, [1.5f64.powi(16), 16.0 * 1.5f64.powi(15)])] {
        match vm.primal(&[x, 1.0]) {
            Ok(result) => assert_eq!(result.outputs, expected),
            Err(error) => assert!(matches!(error, advm::Error::Guard(_)), "{error}"),
        }
    }
}
