//! The models against independent results, their own other versions, and the saved tapes.

mod command;
mod models;
mod saved;

use advm::{Recorder, Tape};

fn flat(name: &str, size: usize) -> Tape {
    advm_corpus::find(name).unwrap().record(size, &Recorder::new()).unwrap()
}

/// The outputs, the tangent, the adjoint and the tangent over adjoint at `x`.
fn all_results(tape: &Tape, x: &[f64]) -> [Vec<f64>; 4] {
    let direction: Vec<f64> = (0..x.len()).map(advm_corpus::noise).collect();
    let mut vm = tape.vm();
    let found = vm.tangent_over_adjoint(x, &direction, &[1.0]).unwrap();
    [found.outputs, found.tangent, found.adjoint, found.tangent_over_adjoint].map(<[f64]>::to_vec)
}

#[track_caller]
fn assert_close(what: &str, found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len(), "{what}");
    let scale = expected.iter().fold(0.0, |largest: f64, value| largest.max(value.abs()));
    for (k, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!((found - expected).abs() <= tolerance * scale, "{what}[{k}]: {found}, not {expected}");
    }
}

#[track_caller]
fn assert_same_function(what: &str, tape: &Tape, other: &Tape, x: &[f64]) {
    for (found, expected) in all_results(tape, x).iter().zip(all_results(other, x)) {
        assert_close(what, found, &expected, 1e-11);
    }
}
