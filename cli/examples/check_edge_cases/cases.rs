//! Writes each edge case as a model, and runs it through the binary in every mode.

use std::error::Error;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

type Outcome<T> = Result<T, Box<dyn Error>>;

/// A few units in the last place. A subnormal may be off by its last unit.
fn agrees(actual: f64, expected: f64) -> bool {
    actual == expected
        || (actual.is_nan() && expected.is_nan())
        || (expected.is_finite() && expected != 0.0 && (actual - expected).abs() <= 1e-15 * expected.abs() + 5e-324)
}

fn number(value: &Value) -> Outcome<f64> {
    let number = value.as_f64().or_else(|| value.as_str()?.parse().ok());
    Ok(number.ok_or_else(|| format!("{value} is not a number"))?)
}

/// Compares a vector of results. `null` leaves a vector, or an element of it, unspecified.
fn compare(line: &Value, key: &str, expected: &Value) -> Outcome<()> {
    let Some(expected) = expected.as_array() else { return Ok(()) };
    let actual = line[key].as_array().filter(|it| it.len() == expected.len());
    for (actual, expected) in actual.ok_or_else(|| format!("no fitting {key} in {line}"))?.iter().zip(expected) {
        if !expected.is_null() && !agrees(number(actual)?, number(expected)?) {
            return Err(format!("{key} has {actual} for {expected}").into());
        }
    }
    Ok(())
}

fn advm(binary: &Path, model: &Path, arguments: &[&str]) -> Outcome<Vec<Value>> {
    let output = Command::new(binary).args(arguments).arg(model).args(["--format", "json"]).output()?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    Ok(serde_json::Deserializer::from_slice(&output.stdout).into_iter().collect::<Result<_, _>>()?)
}

/// Checks one case, of a model that is recorded elsewhere than at the case's point.
pub fn check(binary: &Path, case: &Value) -> Outcome<()> {
    let expression = case["expr"].as_str().ok_or("the case has no `expr`")?;
    let point = case["at"].as_array().filter(|at| (1..=3).contains(&at.len())).ok_or("the case has no `at`")?;
    let directory = tempfile::tempdir()?;
    let model = directory.path().join("case.adm");
    let inputs: String = ["x", "y", "z"][..point.len()].iter().map(|name| format!("input {name} = 0.75\n")).collect();
    std::fs::write(&model, format!("{inputs}output f = {expression}\n"))?;

    // A point on its own and a batch take different paths through the VM.
    for copies in [1, 9] {
        let at = Value::from(vec![case["at"].clone(); copies]).to_string();
        for (mode, has_direction, has_weights) in [
            ("primal", false, false),
            ("tangent", true, false),
            ("adjoint", false, true),
            ("tangent-over-adjoint", true, true),
        ] {
            for axis in 0..if has_direction { point.len() } else { 1 } {
                let direction = format!("{}=1", ["x", "y", "z"][axis]);
                let mut arguments = vec!["run", "--mode", mode, "--at", &at];
                arguments.extend(["--direction", &direction].into_iter().filter(|_| has_direction));
                let lines = advm(binary, &model, &arguments)?;
                if lines.len() != copies {
                    return Err(format!("{mode}: {} lines for {copies} points", lines.len()).into());
                }
                let expected = [
                    ("outputs", true, &Value::from([case["value"].clone()])),
                    ("tangent", has_direction, &Value::from([case["gradient"][axis].clone()])),
                    ("adjoint", has_weights, &case["gradient"]),
                    ("tangent_over_adjoint", has_direction && has_weights, &case["hessian"][axis]),
                ];
                for (key, _, expected) in expected.into_iter().filter(|(_, is_yielded, _)| *is_yielded) {
                    let mut compared = lines.iter().map(|line| compare(line, key, expected));
                    compared.try_for_each(|it| it.map_err(|error| format!("{mode}, batch of {copies}: {error}")))?;
                }
            }
        }
    }
    Ok(())
}
