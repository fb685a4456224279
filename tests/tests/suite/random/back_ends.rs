//! Native code and the interpreter give the same bits, at any numbers, and stay inside their buffers.

use super::strategies::{Settings, flat_program, settings};
use super::structure::Structure;
use super::{Trial, hold, trial};
use crate::fence::{Side, fenced};
use crate::support::{config, scattered};
use advm::{Batch, InstructionSet, Mode, Tape, record};
use advm_tests::{MODES, Query, Results, Tolerance, reloaded};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

const SPECIAL: [f64; 8] = [0.0, -0.0, f64::INFINITY, f64::NEG_INFINITY, f64::NAN, 1e300, -1e-310, 1e22];

/// What every way to replay gives at a query. An error counts by its message, which has the values of a guard.
fn outcomes(tape: &Tape, set: InstructionSet, query: &Query) -> Vec<(Mode, Result<Results, String>)> {
    let (mut vm, mut outcomes) = (reloaded(tape).vm(), Vec::new());
    vm.set_instruction_set(set).unwrap();
    vm.set_threads(1);
    let points = [tape.inputs().values(), &query.x].concat().repeat(5);
    for mode in MODES {
        // A second call may take a shorter way.
        outcomes.extend([0; 2].map(|_| (mode, query.run(&mut vm, mode))));
        let batch = vm.batch(mode, &Batch::new(10, &points).directions(&query.v).weights(&query.w)).unwrap();
        outcomes.extend([0, 9].map(|point| (mode, batch.get(point).map(Results::from).map_err(Clone::clone))));
    }
    let products = vm.linearize(&query.x).and_then(|mut linear| {
        let (tangent, adjoint) = (linear.tangent(&query.v)?.to_vec(), linear.adjoint(&query.w)?.to_vec());
        Ok(Results { outputs: [tangent, adjoint].concat(), ..Results::default() })
    });
    outcomes.push((Mode::Primal, products));
    outcomes.into_iter().map(|(mode, outcome)| (mode, outcome.map_err(|error| error.to_string()))).collect()
}

fn compare(tape: &Tape, query: &Query, side: Side) -> Result<(), String> {
    let native = fenced(side, || outcomes(tape, InstructionSet::Avx2, query));
    let interpreted = outcomes(tape, InstructionSet::Portable, query);
    native.into_iter().zip(interpreted).try_for_each(|((mode, found), (_, expected))| match (found, expected) {
        (Ok(found), Ok(expected)) => expected.compare(&found, mode, Tolerance::Bits),
        (Err(found), Err(expected)) if found == expected => Ok(()),
        (found, expected) => Err(format!("{mode:?}: {found:?} in place of {expected:?}")),
    })
}

fn check(trial: &Trial, settings: &Settings, specials: &[(usize, usize, f64)], side: Side) -> Result<(), String> {
    let recorder = Settings { spill_after: None, ..settings.clone() }.recorder();
    let tape = trial.record(&recorder, 0, Structure::built).map_err(|error| error.to_string())?;
    let mut vectors = [trial.point(1).0, scattered(tape.inputs().len(), 1), scattered(tape.outputs().len(), 2)];
    for &(vector, at, number) in specials {
        let len = vectors[vector].len();
        vectors[vector][at % len] = number;
    }
    let [x, v, w] = vectors;
    compare(&tape, &Query { x, v, w }, side)
}

proptest! {
    #![proptest_config(config(120))]

    #[test]
    fn random_programs_give_the_same_bits(
        trial in any::<bool>().prop_flat_map(|branches| trial(flat_program(branches))),
        settings in settings(),
        specials in vec((0..3usize, 0..40usize, select(&SPECIAL[..])), 0..4),
        side in select(&[Side::Start, Side::End][..]),
    ) {
        hold(check(&trial, &settings, &specials, side))?;
    }
}

#[test]
fn every_count_of_rows_around_a_vector_gives_the_same_bits() {
    for rows in 3..=26 {
        let tape = record(&scattered(2 * rows + 2, 0), |x| {
            let stencil: Vec<_> = (0..rows).map(|i| x[i] * x[i + 2].exp() + (i as f64)).collect();
            let mut y: Vec<_> = (0..rows).map(|i| stencil[i * i % rows].sin() * x[2 * i] * x[1]).collect();
            y.push((0..rows).map(|i| (y[i] * x[0]).abs().sqrt()).sum());
            y
        });
        let tape = tape.unwrap();
        for (side, special) in [Side::Start, Side::End].into_iter().zip([0.0, SPECIAL[rows % SPECIAL.len()]]) {
            let mut query = crate::support::query(&tape, tape.inputs().values());
            query.x[rows - 1] = special;
            assert_eq!(compare(&tape, &query, side), Ok(()), "{rows} rows");
        }
    }
}
