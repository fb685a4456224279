//! Implicit functions, against closed forms and against their converged iterations.

use crate::jet::Jet;
use crate::support::{CLOSE, Model, assert_instruction_agrees, located_failure};
use advm::{Solver, Var, find_root, fixed_point, minimize, record};
use advm_tests::{MODES, Tolerance, reloaded};

const POINTS: &[&[f64]] = &[&[0.5, 0.3], &[1.2, -0.4], &[0.0, 0.0]];
const ORIGIN: [Var; 2] = [Var::constant(0.0); 2];

fn square_root(p: &[Var]) -> Vec<Var> {
    find_root(&[1.0.into()], |x| vec![x[0] * x[0] - p[0]])
}

/// A contraction whose Jacobian is not symmetric.
macro_rules! contraction {
    ($x:expr, $p:expr) => {
        vec![($x[1] * $p[0]).cos() * 0.4 + $p[1], ($x[0] + $p[0] * $p[1]).sin() * 0.5 + $x[1] * 0.1]
    };
}

fn converged_contraction(p: &[Jet]) -> Vec<Jet> {
    (0..120).fold(vec![Jet::default(); 2], |x, _| contraction!(x, p))
}

#[test]
fn a_saved_root_is_solved_afresh() {
    let mut vm = reloaded(&record(&[2.0], square_root).unwrap()).vm();
    let result = vm.tangent_over_adjoint(&[9.0], &[1.0], &[1.0]).unwrap();
    let found = [result.outputs[0], result.adjoint[0], result.tangent_over_adjoint[0]];
    Tolerance::Relative(1e-14).assert(&found, &[3.0, 1.0 / 6.0, -1.0 / 108.0]);
    assert_instruction_agrees(square_root, |p| vec![p[0].sqrt()], &[&[2.0], &[1.0], &[1e6]], &["root"]);
}

#[test]
fn a_root_matches_its_converged_iterations() {
    let root = |p: &[Var]| find_root(&ORIGIN, |x| contraction!(x, p).into_iter().zip(x).map(|(g, x)| g - x).collect());
    assert_instruction_agrees(root, converged_contraction, POINTS, &["root"]);
}

#[test]
fn a_fixed_point_matches_its_converged_iterations() {
    let point = |p: &[Var]| fixed_point(&ORIGIN, |x| contraction!(x, p));
    assert_instruction_agrees(point, converged_contraction, POINTS, &["fixed"]);
}

#[test]
fn a_fixed_point_has_its_slopes_even_from_an_exact_guess() {
    let series = |p: &[Var]| fixed_point(&[2.0.into()], |x| vec![p[0] * x[0] + 1.0]);
    assert_instruction_agrees(series, |p| vec![Jet::from(1.0) / (-p[0] + 1.0)], &[&[0.5], &[-0.7]], &["fixed"]);
}

#[test]
fn a_minimiser_matches_converged_descent() {
    let minimiser = |p: &[Var]| {
        minimize(&ORIGIN, |x| x[0] * x[0] + x[1] * x[1] + 0.3 * (x[0] * p[0] + x[1]).sin() - p[1] * p[1] * x[0])
    };
    let descent = |p: &[Jet]| {
        (0..80).fold(vec![Jet::default(); 2], |x, _| {
            let slope = (x[0] * p[0] + x[1]).cos() * 0.3;
            vec![(p[1] * p[1] - slope * p[0]) * 0.5, slope * -0.5]
        })
    };
    assert_instruction_agrees(minimiser, descent, POINTS, &["minim"]);
}

#[test]
fn a_minimiser_follows_rosenbrocks_valley() {
    let minimiser = |p: &[Var]| {
        minimize(&[(-1.2).into(), 1.0.into()], |x| (p[0] - x[0]).powi(2) + 100.0 * (x[1] - x[0] * x[0]).powi(2))
    };
    assert_instruction_agrees(minimiser, |p| vec![p[0], p[0] * p[0]], &[&[1.0], &[-0.5]], &["minim"]);
}

#[test]
fn a_minimiser_does_not_settle_on_a_maximum() {
    let well = |guess: f64| record(&[4.0], |p| minimize(&[guess.into()], |x| (x[0] * x[0] - p[0]).powi(2)));
    CLOSE.assert(well(0.01).unwrap().outputs().values(), &[2.0]);
    match well(0.0) {
        Ok(tape) => CLOSE.assert(&[tape.outputs().values()[0].abs()], &[2.0]),
        failed => _ = located_failure(failed, &[]),
    }
}

#[test]
fn newtons_method_is_safeguarded() {
    // Full steps diverge on the first equation, and leave the domain of the second.
    let tape = record(&[0.5], |p| {
        [
            find_root(&[10.0.into()], |x| vec![(x[0] - p[0]).atan()]),
            find_root(&[50.0.into()], |x| vec![x[0].ln() - p[0]]),
        ]
        .concat()
    });
    CLOSE.assert(tape.unwrap().outputs().values(), &[0.5, 0.5f64.exp()]);
}

#[test]
fn the_scale_of_an_equation_does_not_matter() {
    for scale in [1e-20, 1.0, 1e20] {
        let root = record(&[2.0], |p| find_root(&[1.0.into()], |x| vec![scale * (x[0] * x[0] - p[0])]));
        CLOSE.assert(root.unwrap().outputs().values(), &[2f64.sqrt()]);
        let least = record(&[2.0], |p| minimize(&[0.0.into()], |x| scale * (x[0].exp() - p[0] * x[0])));
        CLOSE.assert(least.unwrap().outputs().values(), &[2f64.ln()]);
        let root = record(&[scale * scale], |p| find_root(&[(3.0 * scale).into()], |x| vec![x[0] * x[0] - p[0]]));
        Tolerance::Relative(1e-10).assert(root.unwrap().outputs().values(), &[scale]);
    }
}

#[test]
fn the_guess_has_no_derivative_and_solvers_nest() {
    let fourth_root = |p: &[Var]| find_root(p, |x| vec![x[0] * x[0] - square_root(&[p[0] * x[0] / x[0]])[0]]);
    assert_instruction_agrees(fourth_root, |p| vec![p[0].sqrt().sqrt()], &[&[2.0], &[7.0]], &["root"]);
}

#[test]
fn a_solver_that_does_not_converge_reports_its_residual_and_site() {
    let solvers: [Model; 3] = [
        |p| find_root(&[0.3.into()], |x| vec![x[0] * x[0] - p[0]]),
        |p| fixed_point(&[0.3.into()], |x| vec![(1.0 - p[0]) * x[0] + 1.0]),
        |p| minimize(&[0.3.into()], |x| p[0] * x[0] * x[0] + x[0]),
    ];
    for solver in solvers {
        located_failure(record(&[-0.5], solver), &["residual"]);
        let mut vm = record(&[0.5], solver).unwrap().vm();
        for mode in MODES {
            located_failure(vm.run(mode, &[-0.5], &[1.0], &[1.0]), &["residual"]);
        }
    }
    let hasty = Solver::new().iterations(2);
    located_failure(record(&[1e6], |p| hasty.find_root(&[1.0.into()], |x| vec![x[0] * x[0] - p[0]])), &["residual"]);
}

#[test]
fn a_system_that_is_not_square_is_refused() {
    located_failure(record(&[1.0], |p| find_root(&ORIGIN, |x| vec![x[0] - p[0]; 3])), &["2", "3"]);
    located_failure(record(&[1.0], |p| fixed_point(&ORIGIN, |x| vec![x[0] - p[0]; 3])), &["2", "3"]);
}

#[test]
fn a_fixed_point_that_creeps_is_not_taken_for_converged() {
    // The limit is p, and each step covers 1e-13 of the way there.
    for solver in [Solver::new(), Solver::new().tolerance(1e-6)] {
        let creep = |p: &[Var]| solver.fixed_point(&[1.0.into()], |x| vec![x[0] + 1e-13 * (p[0] - x[0])]);
        located_failure(record(&[2.0], creep), &["did not converge"]);
    }
}

#[test]
fn a_fixed_point_converges_when_it_is_slow_or_noisy() {
    let slow = record(&[2.0], |p| fixed_point(&[1.0.into()], |x| vec![x[0] + 1e-3 * (p[0] - x[0])]));
    Tolerance::Relative(2e-12).assert(slow.unwrap().outputs().values(), &[2.0]);
    // Rounding at 100 leaves many of these hopping between two numbers.
    let noisy = record(&[2.0], |p| fixed_point(&[1.0.into()], |x| vec![(100.0 + p[0] - 0.9 * x[0]) - 100.0]));
    let mut vm = noisy.unwrap().vm();
    for p in (0..50).map(|k| 2.0 + 0.137 * f64::from(k)) {
        Tolerance::Relative(1e-12).assert(vm.primal(&[p]).unwrap().outputs, &[p / 1.9]);
    }
}

#[test]
fn a_guess_beside_a_pole_is_no_root() {
    let tangent = |p: &[Var]| find_root(&[std::f64::consts::FRAC_PI_2.into()], |x| vec![x[0].tan() - p[0]]);
    let reciprocal = |p: &[Var]| find_root(&[(1.0 + 1e-15).into()], |x| vec![1.0 / (x[0] - 1.0) - p[0]]);
    located_failure(record(&[2.0], tangent), &["did not converge"]);
    CLOSE.assert(record(&[2.0], reciprocal).unwrap().outputs().values(), &[1.5]);
}

#[test]
fn each_unknown_of_a_system_is_judged_on_its_own_scale() {
    for scale in [1.0, 1e10] {
        let system = |p: &[Var]| find_root(&[1.0.into(); 2], |x| vec![scale * (x[0] * x[0] - 2.0), x[1] * x[1] - p[0]]);
        let mut vm = record(&[1.0], system).unwrap().vm();
        let result = vm.adjoint(&[1e-24], &[0.0, 1.0]).unwrap();
        Tolerance::Relative(1e-12).assert(&[result.outputs[1], result.adjoint[0]], &[1e-12, 5e11]);
        located_failure(vm.primal(&[-1e-18]), &["did not converge"]);
    }
}

#[test]
fn each_component_of_a_fixed_point_is_judged_on_its_own_scale() {
    let map = |p: &[Var]| fixed_point(&[1e13.into(), 0.3.into()], |x| vec![1e13.into(), p[0] * x[1] * (1.0 - x[1])]);
    let mut vm = record(&[2.5], map).unwrap().vm();
    Tolerance::Relative(1e-12).assert(vm.primal(&[2.8]).unwrap().outputs, &[1e13, 1.0 - 1.0 / 2.8]);
    // Past 3 it ends in a cycle.
    located_failure(vm.primal(&[3.3]), &["did not converge"]);
    let mut vm = record(&[1.0], |p| fixed_point(&[1.0.into()], |x| vec![0.5 * x[0] + p[0]])).unwrap().vm();
    Tolerance::Relative(1e-12).assert(vm.primal(&[1e-40]).unwrap().outputs, &[2e-40]);
}

#[test]
fn an_inflection_point_is_no_minimum() {
    for power in [3, 5] {
        located_failure(record(&[1.0], |p| minimize(&[3.0.into()], |x| (x[0] - p[0]).powi(power))), &["minimiser"]);
    }
    let flat = record(&[1.0], |p| minimize(&[3.0.into()], |x| (x[0] - p[0]).powi(4)));
    CLOSE.assert(flat.unwrap().outputs().values(), &[1.0]);
}
