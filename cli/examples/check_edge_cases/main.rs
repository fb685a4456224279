//! Checks a file of edge cases against the `advm` binary.
//!
//! Usage: `check_edge_cases ADVM FILE`. The file is a JSON array of objects with `expr`, in `x`, `y`
//! and `z`, its point `at`, and its `value`, `gradient` and `hessian` there.

mod cases;

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::Value;

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [binary, file] = &arguments[..] else { return Err("usage: check_edge_cases ADVM FILE".into()) };
    let cases: Vec<Value> = serde_json::from_slice(&std::fs::read(file)?)?;
    let mut failed = 0;
    for case in &cases {
        if let Err(error) = cases::check(binary, case) {
            println!("{} at {}: {error}", case["expr"], case["at"]);
            failed += 1;
        }
    }
    println!("{} passed, {failed} failed", cases.len() - failed);
    Ok(if failed == 0 && !cases.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
