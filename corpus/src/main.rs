//! Records a model of the corpus as a tape file.

use std::io::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use advm::{Recorder, Schedule};
use advm_corpus::{Model, find, models};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, ValueEnum};

/// Records a case study as a tape file.
#[derive(Parser)]
#[command(version, after_help = "Example:\n  advm-corpus libor --size 100 -o libor.bin")]
struct Arguments {
    /// The model to record
    #[arg(value_name = "NAME", value_parser = model_parser())]
    model: &'static Model,
    /// How many steps, paths or samples [default: the benchmark size]
    #[arg(long, value_name = "N")]
    size: Option<NonZeroUsize>,
    /// Record on ensembles, loops and matrix products instead of plain loops
    #[arg(long)]
    structured: bool,
    /// What to compile the tape for
    #[arg(long, value_enum, default_value = "fast")]
    schedule: Goal,
    /// The tape file to write
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Goal {
    /// The quickest replay
    Fast,
    /// The least adjoint memory
    Compact,
}

fn model_parser() -> impl TypedValueParser<Value = &'static Model> {
    let describe = |model: &Model| {
        let size = model.size_unit.map(|unit| format!(" ({} {unit})", model.default_size));
        PossibleValue::new(model.name).help(format!("{}{}", model.about, size.unwrap_or_default()))
    };
    PossibleValuesParser::new(models().iter().map(describe)).try_map(|name| find(&name).ok_or("no such model"))
}

fn usage_error(message: String) -> ! {
    Arguments::command().error(ErrorKind::ArgumentConflict, message).exit()
}

fn main() -> ExitCode {
    let Arguments { model, size, structured, schedule, output } = Arguments::parse();
    if size.is_some() && model.size_unit.is_none() {
        usage_error(format!("{} has only one size; leave out --size", model.name));
    }
    let size = size.map_or(model.default_size, NonZeroUsize::get);
    let recorder = Recorder::new().schedule(match schedule {
        Goal::Fast => Schedule::Fast,
        Goal::Compact => Schedule::Compact,
    });
    let tape = if structured {
        model.record_structured(size, &recorder).unwrap_or_else(|| {
            let others: Vec<_> = models().iter().filter(|m| m.has_structure()).map(|m| m.name).collect();
            usage_error(format!("{} has no structured version; these do: {}", model.name, others.join(", ")))
        })
    } else {
        model.record(size, &recorder)
    };
    match tape.and_then(|tape| tape.save(&output)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // With standard error closed, the exit status is all that is left to report with.
            let _ = writeln!(std::io::stderr(), "error: {error}");
            ExitCode::FAILURE
        }
    }
}
