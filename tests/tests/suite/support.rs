//! Assertions that several modules need.

use crate::jet::{Jet, differentiate};
use advm::{Batch, Ensemble, Error, Mode, Tape, Var, Vm, derive, record, repeat};
use advm_tests::edge_cases::run_derived;
use advm_tests::{MODES, Query, Tolerance, reloaded, vms};
use proptest::prelude::ProptestConfig;

pub type Model = fn(&[Var]) -> Vec<Var>;

pub const CLOSE: Tolerance = Tolerance::Mixed(1e-10);

/// Numbers between -1 and 1 without a pattern.
pub fn scattered(count: usize, seed: usize) -> Vec<f64> {
    (0..count).map(|k| (((k + 1) * (k + 7 * seed + 3)) as f64).sin()).collect()
}

/// A query at `x` with a scattered direction and weights.
pub fn query(tape: &Tape, x: &[f64]) -> Query {
    Query { x: x.to_vec(), v: scattered(x.len(), 1), w: scattered(tape.outputs().len(), 2) }
}

pub fn inner_product(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Sets the budget to the least that every mode accepts, plus `slack`.
pub fn tighten(vm: &mut Vm, slack: u64) {
    vm.set_memory(1);
    let minimum = MODES.map(|mode| match vm.plan(mode) {
        Err(Error::Budget { minimum, .. }) => minimum,
        other => other.expect("only the budget can be at fault").bytes,
    });
    vm.set_memory(minimum.into_iter().fold(1, u64::max) + slack);
}

/// Checks a saved and loaded tape against a reference at each point: in every mode, on every
/// instruction set, at the least budget, in one batch and under the drivers.
#[track_caller]
pub fn assert_agrees(tape: &Tape, points: &[&[f64]], reference: impl Fn(&[Jet]) -> Vec<Jet>) {
    let tape = reloaded(tape);
    let mut frugal = tape.vm();
    tighten(&mut frugal, 0);
    let mut vms: Vec<Vm> = vms(&tape).chain([frugal]).collect();
    let (rows, seeds) = (points.concat().repeat(5), query(&tape, points[0]));
    let batch = Batch::new(5 * points.len(), &rows).directions(&seeds.v).weights(&seeds.w);
    let batches = MODES.map(|mode| vms[0].batch(mode, &batch).unwrap());
    for (row, x) in points.iter().enumerate() {
        let query = query(&tape, x);
        let (expected, _) = differentiate(&reference, &query);
        for vm in &mut vms {
            query.check(vm, &expected, CLOSE).unwrap();
        }
        for (mode, results) in MODES.into_iter().zip(&batches) {
            expected.compare(&results.get(row).unwrap().into(), mode, CLOSE).unwrap();
        }
        let times_direction =
            |matrix: &[f64]| -> Vec<f64> { matrix.chunks(x.len()).map(|row| inner_product(row, &query.v)).collect() };
        let vm = &mut vms[0];
        let (jacobian, hessian) = (vm.jacobian(x).unwrap(), vm.hessian(x, &query.w).unwrap());
        CLOSE.assert(&times_direction(&jacobian), &expected.tangent);
        CLOSE.assert(&times_direction(&hessian), &expected.tangent_over_adjoint);
        let mut sparse = advm::SparseJacobian::new(&tape).unwrap();
        CLOSE.assert(&sparse.evaluate(vm, x).unwrap().to_dense(), &jacobian);
        let mut sparse = advm::SparseHessian::new(&tape).unwrap();
        CLOSE.assert(&sparse.evaluate(vm, x, &query.w).unwrap().to_dense(), &hessian);
        let mut linearization = vm.linearize(x).unwrap();
        CLOSE.assert(linearization.tangent(&query.v).unwrap(), &expected.tangent);
        CLOSE.assert(linearization.adjoint(&query.w).unwrap(), &expected.adjoint);
    }
}

/// Records at the first point and checks at all of them: the function alone, inside an ensemble
/// inside a loop, and derived, unless `derive` refuses and names one of `refusals`.
#[track_caller]
pub fn assert_instruction_agrees(
    function: impl Fn(&[Var]) -> Vec<Var>,
    reference: impl Fn(&[Jet]) -> Vec<Jet>,
    points: &[&[f64]],
    refusals: &[&str],
) {
    let tape = record(points[0], &function).unwrap();
    assert_agrees(&tape, points, &reference);

    let zeros = vec![Var::default(); tape.outputs().len()];
    let nested = record(points[0], |x| {
        repeat(2, &zeros, |step, state| {
            let sums = Ensemble::new(3).sum(|member| {
                let factor = 1.0 + 0.01 * (member.index() + step);
                function(&x.iter().map(|&x| x * factor).collect::<Vec<_>>())
            });
            state.iter().zip(sums).map(|(&state, sum)| state + sum).collect()
        })
    });
    assert_agrees(&nested.unwrap(), points, |x| {
        let mut total = vec![Jet::default(); zeros.len()];
        for factor in [1.0, 1.01, 1.02, 1.01, 1.02, 1.03] {
            let terms = reference(&x.iter().map(|&x| x * factor).collect::<Vec<_>>());
            total.iter_mut().zip(terms).for_each(|(total, term)| *total = *total + term);
        }
        total
    });

    match derive(&tape, Mode::TangentOverAdjoint) {
        Err(error) => assert!(refusals.iter().any(|name| error.to_string().contains(name)), "{error}"),
        Ok(derived) => points.iter().for_each(|x| {
            let query = query(&tape, x);
            let found = run_derived(&derived, &query).unwrap();
            let (expected, _) = differentiate(&reference, &query);
            expected.compare(&found, Mode::TangentOverAdjoint, CLOSE).unwrap();
        }),
    }
}

/// The error, after checking that its message has all the words.
#[track_caller]
pub fn failure<T>(outcome: Result<T, Error>, words: &[&str]) -> Error {
    let Err(error) = outcome else { panic!("no error") };
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{error}");
    error
}

/// As [`failure`], for an error that must point into the calling file.
#[track_caller]
pub fn located_failure<T>(outcome: Result<T, Error>, words: &[&str]) -> Error {
    let error = failure(outcome, words);
    let file = error.site().map(|site| site.file());
    assert_eq!(file, Some(std::panic::Location::caller().file()), "{error}");
    error
}

/// Seeded, so that every run tries the same cases.
pub fn config(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
