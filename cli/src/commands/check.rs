//! `advm check`.

use std::io::{self, Write};

use advm::CheckOptions;

use crate::args::{Check, ReportFormat};
use crate::failure::{Failure, Problem};
use crate::output::{self, Output, json};
use crate::text::InertLines;

pub fn check(args: &Check) -> Result<(), Failure> {
    let path = args.to.output.as_deref();
    super::check_files(&args.source, &[&args.replay.at], path)?;
    let (mut vm, x) = super::load(&args.source)?.at_one_point(&args.replay)?;
    let mut options = CheckOptions::default();
    options.step = args.step.unwrap_or(options.step);
    options.tolerance = args.tolerance.unwrap_or(options.tolerance);
    options.strict = args.strict;
    let report = vm.check(&x, &options)?;

    let mut out = Output::create(path)?;
    match output::format(args.format, path)? {
        ReportFormat::Table => writeln!(InertLines::new(&mut out), "{}", report.to_string().trim_end())?,
        ReportFormat::Json => {
            let mut value = serde_json::to_value(&report).map_err(io::Error::from)?;
            value["passed"] = report.passed().into();
            json::write_value(&mut out, &value)?;
        }
    }
    out.commit()?;
    if report.passed() { Ok(()) } else { Err(Problem::new("the check failed").into()) }
}
