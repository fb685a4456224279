//! Checks advm against results from elsewhere: `check_expected DIR [--full]`.
//!
//! `DIR` holds `edge-cases.json` and `workloads.json`. With `--full` the workloads also run at the
//! sizes of the literature, which needs a release build.

use advm::{Mode, Recorder, Tape};
use advm_tests::edge_cases::{Case, cases};
use advm_tests::{Query, Results, Tolerance};
use serde_json::Value;
use std::error::Error;
use std::path::Path;
use std::process::ExitCode;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const FULL_SIZES: [(&str, usize); 5] =
    [("pde", 88_804), ("mc", 10_000_000), ("libor", 10_000), ("burgers", 10_000), ("sde", 10_000)];

/// Every number in a value, in order. `null` has none.
fn numbers(value: &Value) -> Outcome<Vec<f64>> {
    Ok(match value {
        Value::Null => Vec::new(),
        Value::Array(items) => items.iter().map(numbers).collect::<Outcome<Vec<_>>>()?.concat(),
        Value::String(text) => vec![text.parse()?],
        other => vec![other.as_f64().ok_or_else(|| format!("{other} is not a number"))?],
    })
}

fn check_edge_case(entry: &Value) -> Outcome {
    let known = cases().into_iter().find(|case| entry["expr"] == case.text);
    let case = Case {
        at: numbers(&entry["at"])?,
        value: *numbers(&entry["value"])?.first().ok_or("the value is missing")?,
        gradient: numbers(&entry["gradient"])?,
        hessian: numbers(&entry["hessian"])?,
        ..known.ok_or("this function is not in the table of edge_cases.rs")?
    };
    Ok(case.check(Tolerance::Relative(1e-14))?)
}

fn check_workload(tape: &Tape, entry: &Value) -> Outcome {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("tape.bin");
    tape.save(&path)?;
    let mut vm = Tape::load(&path)?.vm();
    let query = Query { x: numbers(&entry["x"])?, v: numbers(&entry["direction"])?, w: vec![1.0] };
    let expected = Results {
        outputs: numbers(&entry["outputs"])?,
        tangent: numbers(&entry["tangent"])?,
        adjoint: numbers(&entry["adjoint"])?,
        tangent_over_adjoint: numbers(&entry["tangent_over_adjoint"])?,
    };
    if expected.outputs.is_empty() || expected.adjoint.is_empty() {
        return Err("the outputs or the adjoint are missing".into());
    }
    let tolerance = Tolerance::OfLargest(1e-9);
    if query.v.is_empty() {
        return Ok(expected.compare(&query.run(&mut vm, Mode::Adjoint)?, Mode::Adjoint, tolerance)?);
    }
    Ok(query.check(&mut vm, &expected, tolerance)?)
}

/// Prints a line for each check and returns whether all passed.
fn check_directory(directory: &Path, full: bool) -> Outcome<bool> {
    let read = |name: &str| -> Outcome<Vec<u8>> {
        let path = directory.join(name);
        Ok(std::fs::read(&path).map_err(|error| format!("{}: {error}", path.display()))?)
    };
    let edge_cases: Vec<Value> = serde_json::from_slice(&read("edge-cases.json")?)?;
    let workloads: serde_json::Map<_, _> = serde_json::from_slice(&read("workloads.json")?)?;
    let mut passed = !edge_cases.is_empty() && !workloads.is_empty();
    let mut report = |name: String, outcome: Outcome| match outcome {
        Ok(()) => println!("ok     {name}"),
        Err(fault) => {
            println!("FAILED {name}: {fault}");
            passed = false;
        }
    };
    for entry in &edge_cases {
        report(format!("{} at {}", entry["expr"], entry["at"]), check_edge_case(entry));
    }
    for (key, entry) in &workloads {
        let name = key.trim_end_matches("-full");
        let model = advm_corpus::find(name).ok_or_else(|| format!("there is no model {name}"))?;
        let size = match FULL_SIZES.iter().find(|(model, _)| *model == name) {
            _ if name == key => model.default_size,
            _ if !full => continue,
            found => found.ok_or_else(|| format!("{name} has no full size"))?.1,
        };
        let check = |tape: Result<Tape, advm::Error>| check_workload(&tape?, entry);
        report(key.clone(), check(model.record(size, &Recorder::new())));
        if let Some(tape) = model.record_structured(size, &Recorder::new()) {
            report(format!("{key}, structured"), check(tape));
        }
    }
    Ok(passed)
}

fn main() -> Outcome<ExitCode> {
    let (flags, paths): (Vec<_>, Vec<_>) = std::env::args_os().skip(1).partition(|word| word == "--full");
    let [directory] = &paths[..] else {
        return Err("usage: check_expected DIR [--full]".into());
    };
    let passed = check_directory(directory.as_ref(), !flags.is_empty())?;
    Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
