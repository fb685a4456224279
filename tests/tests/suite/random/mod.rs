//! Properties of random programs. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` widen the search.

mod back_ends;
mod program;
mod strategies;
mod structure;

use crate::jet::{Jet, differentiate};
use crate::support::{config, inner_product, scattered, tighten};
use advm::{Batch, Error, Mode, Recorder, SparseHessian, SparseJacobian, Tape, Var, Vm, derive};
use advm_tests::edge_cases::run_derived;
use advm_tests::{MODES, Query, Results, Tolerance, reloaded};
use program::{Expansion, PARAMETERS, PATH, Program};
use proptest::prelude::*;
use proptest::test_runner::TestCaseResult;
use strategies::{Settings, flat_program, settings, structured_program};
use structure::Structure;

/// A program whose numbers grow beyond this is too ill-conditioned to compare.
const PEAK_LIMIT: f64 = 1e3;
const ROUNDING: Tolerance = Tolerance::Mixed(1e-9);

#[track_caller]
fn hold(outcome: Result<(), String>) -> TestCaseResult {
    let line = std::panic::Location::caller().line();
    outcome.map_err(|fault| TestCaseError::fail(format!("line {line}: {fault}")))
}

/// A program with a point to record at and another to replay at.
#[derive(Clone, Debug)]
struct Trial {
    program: Program,
    seed: usize,
    /// How far apart the points are.
    distance: f64,
}

fn trial(program: impl Strategy<Value = Program>) -> impl Strategy<Value = Trial> {
    let distance = prop_oneof![Just(0.5), Just(1e-3)];
    (program, 0..1000usize, distance).prop_map(|(program, seed, distance)| Trial { program, seed, distance })
}

impl Trial {
    /// The inputs, then the parameters. Point 0 is for recording.
    fn point(&self, number: usize) -> (Vec<f64>, Vec<f64>) {
        let len = self.program.inputs + PARAMETERS;
        let moves = scattered(len, self.seed + number).into_iter().map(|d| d * self.distance);
        let mut x: Vec<f64> = scattered(len, self.seed).iter().zip(moves).map(|(x, d)| x + d).collect();
        let parameters = x.split_off(self.program.inputs);
        (x, parameters)
    }

    fn record(&self, recorder: &Recorder, point: usize, expand: Expansion<Var>) -> Result<Tape, Error> {
        let (x, parameters) = self.point(point);
        recorder.record_named(|ports| {
            let (x, parameters) = (ports.inputs("x", &x), ports.parameters("p", &parameters));
            ports.outputs("y", &self.program.run(&x, &parameters, expand));
        })
    }

    /// A workspace for the saved and loaded tape, with the parameters of point 1.
    fn vm(&self, settings: &Settings) -> Result<Vm, Error> {
        let mut vm = reloaded(&self.record(&settings.recorder(), 0, Structure::built)?).vm();
        vm.set_instruction_set(settings.instruction_set)?;
        vm.set_threads(settings.threads);
        vm.set_parameters(&self.point(1).1)?;
        settings.slack.inspect(|&slack| tighten(&mut vm, slack));
        Ok(vm)
    }

    fn run_reference(&self, x: &[Jet], point: usize) -> Vec<Jet> {
        let parameters: Vec<Jet> = self.point(point).1.into_iter().map(Jet::from).collect();
        PATH.take();
        self.program.run(x, &parameters, Structure::unrolled)
    }

    /// The outcomes of the branches at a point.
    fn path(&self, point: usize) -> Vec<bool> {
        let x: Vec<Jet> = self.point(point).0.into_iter().map(Jet::from).collect();
        self.run_reference(&x, point);
        PATH.take()
    }

    /// A query at point 1, with some zeros in its seeds, and the reference's answer.
    fn reference(&self) -> Result<(Query, Results), TestCaseError> {
        let x = self.point(1).0;
        let outputs = self.run_reference(&vec![Jet::default(); x.len()], 1).len();
        let seeds = |len, seed| scattered(len, seed).iter().map(|&s| if s < -0.8 { 0.0 } else { s }).collect();
        let query = Query { v: seeds(x.len(), self.seed + 2), w: seeds(outputs, self.seed + 3), x };
        let (results, peak) = differentiate(|x| self.run_reference(x, 1), &query);
        prop_assume!(peak < PEAK_LIMIT);
        Ok((query, results))
    }

    fn check_modes(&self, settings: &Settings) -> TestCaseResult {
        let (query, expected) = self.reference()?;
        let mut vm = self.vm(settings)?;
        hold(query.check(&mut vm, &expected, ROUNDING))?;
        let fresh = self.record(&Recorder::new(), 1, Structure::built)?;
        for mode in MODES {
            hold(Tolerance::Bits.compare(&query.run(&mut vm, mode)?.outputs, fresh.outputs().values()))?;
        }
        let forward = inner_product(&query.w, &query.run(&mut vm, Mode::Tangent)?.tangent);
        let reverse = inner_product(&query.v, &query.run(&mut vm, Mode::Adjoint)?.adjoint);
        hold(ROUNDING.compare(&[forward], &[reverse]))
    }

    fn check_batch(&self, settings: &Settings, count: usize) -> TestCaseResult {
        let mut vm = self.vm(&Settings { slack: None, ..settings.clone() })?;
        let (n, m) = (self.program.inputs, vm.tape().outputs().len());
        let (points, parameters): (Vec<_>, Vec<_>) = (0..count).map(|k| self.point(k)).unzip();
        let (x, p, v, w) = (points.concat(), parameters.concat(), scattered(count * n, 1), scattered(count * m, 2));
        for mode in MODES {
            let results = vm.batch(mode, &Batch::new(count, &x).directions(&v).weights(&w).parameters(&p))?;
            for k in 0..count {
                vm.set_parameters(&parameters[k])?;
                match (vm.run(mode, &points[k], &v[k * n..][..n], &w[k * m..][..m]), results.get(k)) {
                    (Ok(alone), Ok(found)) => hold(compare_unsigned_zeros(alone.into(), found.into(), mode))?,
                    (Err(Error::Guard(_)), Err(Error::Guard(_))) => {}
                    (alone, found) => {
                        prop_assert!(false, "point {k}: {alone:?} alone, {found:?} in a batch")
                    }
                }
            }
        }
        Ok(())
    }

    fn check_drivers(&self, settings: &Settings) -> TestCaseResult {
        let (Query { x, v, w }, expected) = self.reference()?;
        let mut vm = self.vm(&Settings { slack: None, ..settings.clone() })?;
        let (jacobian, hessian) = (vm.jacobian(&x)?, vm.hessian(&x, &w)?);
        for (matrix, product) in [(&jacobian, &expected.tangent), (&hessian, &expected.tangent_over_adjoint)] {
            let found: Vec<f64> = matrix.chunks(x.len()).map(|row| inner_product(row, &v)).collect();
            hold(ROUNDING.compare(&found, product))?;
        }
        hold(ROUNDING.compare(&vm.tangents(&x, &v.repeat(11))?, &expected.tangent.repeat(11)))?;
        hold(ROUNDING.compare(&vm.adjoints(&x, &w.repeat(11))?, &expected.adjoint.repeat(11)))?;
        let products = vm.hvps(&x, &v.repeat(11), &w)?;
        hold(ROUNDING.compare(&products, &expected.tangent_over_adjoint.repeat(11)))?;

        let (mut first, mut second) = (SparseJacobian::new(vm.tape())?, SparseHessian::new(vm.tape())?);
        hold(ROUNDING.compare(&first.evaluate(&mut vm, &x)?.to_dense(), &jacobian))?;
        hold(ROUNDING.compare(&second.evaluate(&mut vm, &x, &w)?.to_dense(), &hessian))?;
        for (pattern, mut rest) in [(first.matrix(), jacobian), (second.matrix(), hessian)] {
            pattern.triplets().for_each(|(row, column, _)| rest[row * x.len() + column] = 0.0);
            prop_assert!(rest.iter().all(|&entry| entry == 0.0), "a nonzero lies outside the pattern");
        }

        let mut linearization = vm.linearize(&x)?;
        hold(ROUNDING.compare(linearization.outputs(), &expected.outputs))?;
        for _ in 0..2 {
            hold(ROUNDING.compare(linearization.tangent(&v)?, &expected.tangent))?;
            hold(ROUNDING.compare(linearization.adjoint(&w)?, &expected.adjoint))?;
        }
        Ok(())
    }
}

/// The same bits, except that a derivative of zero may have either sign.
fn compare_unsigned_zeros(mut expected: Results, mut found: Results, mode: Mode) -> Result<(), String> {
    for Results { tangent, adjoint, tangent_over_adjoint, .. } in [&mut expected, &mut found] {
        [tangent, adjoint, tangent_over_adjoint].into_iter().flatten().for_each(|x| *x += 0.0);
    }
    expected.compare(&found, mode, Tolerance::Bits)
}

proptest! {
    #![proptest_config(config(300))]

    #[test]
    fn flat_programs_agree_with_dual_numbers(trial in trial(flat_program(false)), settings in settings()) {
        trial.check_modes(&settings)?;
    }

    #[test]
    fn a_guard_fails_exactly_when_the_path_changes(trial in trial(flat_program(true)), settings in settings()) {
        let (query, _) = trial.reference()?;
        if trial.path(0) == trial.path(1) {
            return trial.check_modes(&settings);
        }
        let mut vm = trial.vm(&settings)?;
        for mode in MODES {
            prop_assert!(matches!(query.run(&mut vm, mode), Err(Error::Guard(_))));
        }
    }

    #[test]
    fn nested_structures_agree_with_flat_recordings(trial in trial(structured_program()), settings in settings()) {
        trial.check_modes(&settings)?;
        let (query, _) = trial.reference()?;
        let flat = trial.record(&Recorder::new(), 1, Structure::unrolled)?;
        let expected = query.run(&mut flat.vm(), Mode::TangentOverAdjoint)?;
        hold(query.check(&mut trial.vm(&settings)?, &expected, ROUNDING))?;
    }
}

proptest! {
    #![proptest_config(config(80))]

    #[test]
    fn batches_give_the_bits_of_single_calls(trial in trial(flat_program(true)), settings in settings(), count in 1..40usize) {
        trial.reference()?;
        trial.check_batch(&settings, count)?;
    }

    #[test]
    fn batches_of_structures_give_the_bits_of_single_calls(trial in trial(structured_program()), settings in settings(), count in 1..20usize) {
        trial.reference()?;
        trial.check_batch(&settings, count)?;
    }

    #[test]
    fn drivers_agree_on_flat_programs(trial in trial(flat_program(false)), settings in settings()) {
        trial.check_drivers(&settings)?;
    }

    #[test]
    fn drivers_agree_on_structures(trial in trial(structured_program()), settings in settings()) {
        trial.check_drivers(&settings)?;
    }

    #[test]
    fn the_four_second_order_combinations_agree(trial in trial(flat_program(false)), settings in settings()) {
        let (Query { x, v, w }, expected) = trial.reference()?;
        let tape = trial.vm(&settings)?.tape().clone();
        let (no_inputs, no_outputs) = (vec![0.0; x.len()], vec![0.0; w.len()]);
        let derived = |mode| -> Result<Vm, Error> {
            let mut vm = reloaded(&derive(&tape, mode)?).vm();
            vm.set_parameters(&trial.point(1).1)?;
            Ok(vm)
        };
        let join = |a: &[f64], b: &[f64]| [a, b].concat();
        let (mut tangent, mut adjoint) = (derived(Mode::Tangent)?, derived(Mode::Adjoint)?);
        let product = &expected.tangent_over_adjoint;

        let found = adjoint.tangent(&join(&x, &w), &join(&v, &no_outputs))?.tangent;
        hold(ROUNDING.compare(found, &join(&expected.tangent, product)))?;
        let found = adjoint.adjoint(&join(&x, &w), &join(&no_outputs, &v))?.adjoint;
        hold(ROUNDING.compare(found, &join(product, &expected.tangent)))?;
        let found = tangent.adjoint(&join(&x, &v), &join(&no_outputs, &w))?.adjoint;
        hold(ROUNDING.compare(found, &join(product, &expected.adjoint)))?;
        let u = scattered(x.len(), 5);
        let found = tangent.tangent(&join(&x, &v), &join(&u, &no_inputs))?.tangent;
        hold(ROUNDING.compare(&[inner_product(&found[w.len()..], &w)], &[inner_product(product, &u)]))?;
    }

    #[test]
    fn derived_structures_agree_with_dual_numbers(trial in trial(structured_program())) {
        let (query, expected) = trial.reference()?;
        let derived = derive(&trial.record(&Recorder::new(), 1, Structure::built)?, Mode::TangentOverAdjoint)?;
        hold(expected.compare(&run_derived(&derived, &query)?, Mode::TangentOverAdjoint, ROUNDING))?;
    }
}
