//! The front ends, through their public interface.

mod branches;
mod diagnostics;
mod examples;
mod expressions;
mod files;
mod mutation;
mod nl;
mod random_programs;
mod structures;

use advm::Tape;
use advm_lang::{Diagnostic, LoadError, Options};
use proptest::test_runner::{Config, RngSeed};

#[track_caller]
fn record(source: &str) -> Tape {
    advm_lang::record_model(source, "m.adm", &Options::default()).unwrap()
}

#[track_caller]
fn outputs(tape: &Tape, x: &[f64]) -> Vec<f64> {
    tape.vm().primal(x).unwrap().outputs.to_vec()
}

/// The first output, then its gradient, which the tangent mode must agree with.
#[track_caller]
fn value_and_gradient(tape: &Tape, x: &[f64]) -> Vec<f64> {
    let unit = |length, one| (0..length).map(|i| f64::from(i == one)).collect::<Vec<_>>();
    let mut vm = tape.vm();
    let reverse = vm.adjoint(x, &unit(tape.outputs().len(), 0)).unwrap();
    let result = [&reverse.outputs[..1], reverse.adjoint].concat();
    let forward = (0..x.len()).map(|i| vm.tangent(x, &unit(x.len(), i)).unwrap().tangent[0]);
    assert_close(&forward.collect::<Vec<_>>(), &result[1..]);
    result
}

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64]) {
    let is_close = |(a, b): (&f64, &f64)| a == b || (a - b).abs() <= 1e-10 * b.abs().max(1.0);
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(is_close),
        "found {found:?}, expected {expected:?}"
    );
}

#[track_caller]
fn diagnostic(result: Result<Tape, LoadError>) -> Diagnostic {
    match result {
        Err(LoadError::Source(diagnostic)) => *diagnostic,
        other => panic!("expected a diagnostic, found {other:?}"),
    }
}

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
