//! Checks a directory of `.nl` files against the results of another tool.
//!
//! ```sh
//! cargo run -p advm-lang --example check_nl -- DIRECTORY
//! ```
//!
//! `NAME.json` holds a point, a direction, weights and the four results for `NAME.nl`. A file without
//! one must be refused, by a message that names what is not supported.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use advm::{Csr, Mode, SparseHessian, SparseJacobian, Tape};
use advm_lang::{LoadError, Options};

/// Relative to the largest entry of each vector.
const TOLERANCE: f64 = 1e-9;

#[derive(serde::Deserialize)]
struct Expected {
    x: Vec<f64>,
    direction: Vec<f64>,
    weights: Vec<f64>,
    outputs: Vec<f64>,
    tangent: Vec<f64>,
    adjoint: Vec<f64>,
    tangent_over_adjoint: Vec<f64>,
}

type Outcome<T> = Result<T, Box<dyn Error>>;

/// The largest error so far.
struct Comparison(f64);

impl Comparison {
    fn compare(&mut self, what: &str, found: &[f64], expected: &[f64]) -> Outcome<()> {
        if found.len() != expected.len() {
            return Err(format!("{what}: {} entries, not {}", found.len(), expected.len()).into());
        }
        let scale = expected.iter().fold(f64::MIN_POSITIVE, |scale, e| scale.max(e.abs()));
        for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
            let error = (found - expected).abs() / scale;
            if error.is_nan() || error > TOLERANCE {
                return Err(format!("{what}: entry {index} is {found}, not {expected}").into());
            }
            self.0 = self.0.max(error);
        }
        Ok(())
    }
}

/// The product of a matrix, or of its transpose, with a vector.
fn product(matrix: &Csr, vector: &[f64], transposed: bool) -> Vec<f64> {
    let mut result = vec![0.0; if transposed { matrix.columns() } else { matrix.rows() }];
    for (row, column, value) in matrix.triplets() {
        let (to, from) = if transposed { (column, row) } else { (row, column) };
        result[to] += value * vector[from];
    }
    result
}

fn check_results(tape: &Tape, expected: &Expected) -> Outcome<f64> {
    let Expected { x, direction, weights, .. } = expected;
    let (mut vm, mut worst) = (tape.vm(), Comparison(0.0));
    for (name, mode, has_tangent, has_adjoint) in [
        ("primal", Mode::Primal, false, false),
        ("tangent", Mode::Tangent, true, false),
        ("adjoint", Mode::Adjoint, false, true),
        ("tangent-over-adjoint", Mode::TangentOverAdjoint, true, true),
    ] {
        let found = vm.run(mode, x, direction, weights)?;
        for (what, is_due, found, expected) in [
            ("outputs", true, found.outputs, &expected.outputs),
            ("tangent", has_tangent, found.tangent, &expected.tangent),
            ("adjoint", has_adjoint, found.adjoint, &expected.adjoint),
            ("second order", has_tangent && has_adjoint, found.tangent_over_adjoint, &expected.tangent_over_adjoint),
        ] {
            if is_due {
                worst.compare(&format!("{what} in {name} mode"), found, expected)?;
            }
        }
    }

    let mut jacobian = SparseJacobian::new(tape)?;
    let jacobian = jacobian.evaluate(&mut vm, x)?;
    worst.compare("sparse J v", &product(jacobian, direction, false), &expected.tangent)?;
    worst.compare("sparse J^T w", &product(jacobian, weights, true), &expected.adjoint)?;
    let mut hessian = SparseHessian::new(tape)?;
    let hessian = hessian.evaluate(&mut vm, x, weights)?;
    worst.compare("sparse H v", &product(hessian, direction, false), &expected.tangent_over_adjoint)?;
    Ok(worst.0)
}

fn check(path: &Path) -> Outcome<String> {
    let loaded = advm_lang::load(path, &Options::default());
    let results = path.with_extension("json");
    if results.exists() {
        let expected = serde_json::from_slice(&std::fs::read(results)?)?;
        return Ok(format!("largest error {:.1e}", check_results(&loaded?, &expected)?));
    }
    match loaded {
        Err(LoadError::Source(fault))
            if fault.message.contains("` is not supported") || fault.message.contains(") is not supported") =>
        {
            Ok(format!("refused at line {}: {}", fault.line, fault.message))
        }
        Err(error) => Err(error.into()),
        Ok(_) => Err("it has no results, and was not refused".into()),
    }
}

fn main() -> Outcome<ExitCode> {
    let directory = std::env::args_os().nth(1).ok_or("usage: check_nl DIRECTORY")?;
    let entries = std::fs::read_dir(directory)?.map(|entry| entry.map(|entry| entry.path()));
    let mut paths: Vec<PathBuf> = entries.collect::<Result<_, _>>()?;
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "nl"));
    paths.sort();

    let mut failed = 0;
    for path in &paths {
        let name = path.file_name().unwrap_or_default().display().to_string();
        let report = check(path).unwrap_or_else(|error| {
            failed += 1;
            format!("FAILED: {error}")
        });
        println!("{name:<28}{report}");
    }
    println!("{} passed, {failed} failed", paths.len() - failed);
    Ok(if failed == 0 && !paths.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
