//! A solver that fails is an error just where an output or a guard depends on it.

use crate::jet::Jet;
use crate::support::{CLOSE, assert_agrees, located_failure};
use advm::{Batch, Ensemble, Mode, Var, find_root, fixed_point, minimize, record, repeat, repeat_while, select, solve};
use advm_tests::{MODES, Tolerance};

/// Ways to the square root of a positive number, which all fail at -4.
const ROOTS: [fn(Var) -> Var; 5] = [
    |p| find_root(&[1.0.into()], |x| vec![x[0] * x[0] - p])[0],
    |p| minimize(&[1.0.into()], |x| x[0].powi(3) / 3.0 - p * x[0])[0],
    |p| fixed_point(&[1.0.into()], |x| vec![0.5 * (x[0] + p / x[0])])[0],
    |p| solve(&[p.max(0.0).sqrt()], &[p])[0],
    |p| {
        let is_rough = |x: &[Var]| (x[0] * x[0] - p).abs().greater(1e-15 * p);
        repeat_while(50, &[1.0.into()], is_rough, |_, x| vec![(x[0] + p / x[0]).abs().max(1e-3) * 0.5])[0]
    },
];

fn root_or_sine(p: Jet) -> Jet {
    if p.value > 0.0 { p.sqrt() } else { p.sin() }
}

#[test]
fn a_failure_on_the_side_that_is_not_taken_is_none() {
    for (root, recorded) in ROOTS.into_iter().zip([2.0, -4.0].into_iter().cycle()) {
        let tape = record(&[recorded], |p| vec![select(p[0].greater(0.0), root(p[0]).exp().ln(), p[0].sin())]);
        assert_agrees(&tape.unwrap(), &[&[3.0], &[-4.0]], |p| vec![root_or_sine(p[0])]);
    }
}

#[test]
fn a_failure_is_followed_through_loops_and_ensembles() {
    let safe = |p: Var| select(p.greater(0.0), ROOTS[0](p), p.sin());
    let tape = record(&[2.0], |p| {
        repeat(2, p, |_, y| Ensemble::new(20).sum(|member| vec![0.1 * safe(y[0] - 0.37 * member.index())]))
    });
    assert_agrees(&tape.unwrap(), &[&[3.0], &[30.0]], |p| {
        let step = |y: Jet| (0..20).fold(Jet::default(), |sum, k| sum + root_or_sine(y - 0.37 * f64::from(k)) * 0.1);
        vec![step(step(p[0]))]
    });
}

#[test]
fn only_the_members_that_are_used_need_a_result() {
    let roots = |p: &[Var]| Ensemble::new(3).collect(|member| vec![ROOTS[0](p[0] - member.index())]);
    let mut vm = record(&[9.0], |p| vec![select(p[0].less(1.8), roots(p)[1], roots(p)[2])]).unwrap().vm();
    CLOSE.assert(vm.gradient(&[1.25]).unwrap(), &[1.0]);
    located_failure(vm.gradient(&[1.9]), &["root finder"]);
    located_failure(vm.gradient(&[0.5]), &["root finder"]);
}

#[test]
fn nothing_that_swallows_a_nan_swallows_a_failure() {
    let uses: [fn(Var) -> Var; 7] = [
        |root| root.min(1.0),
        |root| root.max(1.0),
        |root| select(root.less(1.0), 1.0, 2.0),
        |root| root.powf(0.0),
        |root| if root > 100.0 { 1.0.into() } else { 2.0.into() },
        |root| repeat_while(9, &[root], |y| y[0].greater(100.0), |_, y| vec![y[0] * 0.5])[0].min(1.0),
        |root| repeat(3, &[1.0.into()], |_, y| vec![y[0].min(root)])[0],
    ];
    for (root, then) in ROOTS.into_iter().flat_map(|root| uses.map(|then| (root, then))) {
        located_failure(record(&[-4.0], |p| vec![then(root(p[0]))]), &[]);
        let mut vm = record(&[4.0], |p| vec![then(root(p[0]))]).unwrap().vm();
        for mode in MODES {
            let error = located_failure(vm.run(mode, &[-4.0], &[1.0], &[1.0]), &[]);
            assert!(matches!(error, advm::Error::Solver { .. }), "{error}");
        }
    }
}

#[test]
fn each_point_of_a_batch_has_its_own_outcome() {
    let tape = record(&[4.0, 1.0], |p| vec![select(p[1].greater(0.0), ROOTS[0](p[0]), p[0])]).unwrap();
    let results = tape.vm().batch(Mode::Primal, &Batch::new(3, &[4.0, 1.0, -4.0, 1.0, -4.0, -1.0])).unwrap();
    Tolerance::Relative(1e-14).assert(results.all().outputs, &[2.0, f64::NAN, -4.0]);
    assert!(results.get(1).is_err() && results.get(2).is_ok());
}
