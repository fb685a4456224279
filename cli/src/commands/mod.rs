//! One function for each command, and what they share.

mod check;
mod inspect;
mod listing;
mod matrix;
mod results;
mod run;
mod save;

use std::ffi::OsString;
use std::io::{Read, Write};
use std::path::Path;

use advm::{Recorder, Tape, Vm};
use clap::CommandFactory;

use crate::args::{Cli, Command, Replay, Schedule, Source};
use crate::failure::{Failure, Problem};
use crate::output::{self, Output};
use crate::points::{Layout, Rows, parse_with_point};
use crate::text::quoted;
use crate::{progress, report};

pub fn execute(command: &Command) -> Result<(), Failure> {
    match command {
        Command::Run(args) => run::run(args),
        Command::Jacobian(args) => matrix::jacobian(args),
        Command::Hessian(args) => matrix::hessian(args),
        Command::Derive(args) => save::derive(args),
        Command::Record(args) => save::record(args),
        Command::Inspect(args) => inspect::inspect(args),
        Command::Disasm(args) => listing::disasm(args),
        Command::Graph(args) => listing::graph(args),
        Command::Check(args) => check::check(args),
        Command::Completions { shell } => {
            // The generator panics if its writer fails, as a closed pipe does.
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Cli::command(), "advm", &mut script);
            let mut out = Output::create(None)?;
            out.write_all(&script)?;
            Ok(out.commit()?)
        }
    }
}

/// Refuses options that get in each other's way, before any work is done.
fn check_files(source: &Source, data: &[&Option<OsString>], output: Option<&Path>) -> Result<(), Failure> {
    let data = || data.iter().copied().flatten();
    if data().filter(|argument| *argument == "-").count() > 1 {
        return Err(Failure::Usage(Problem::new("only one option can read standard input")));
    }
    output::protect(output, data().map(Path::new).chain([source.path.as_path()]))
}

fn is_saved_tape(path: &Path) -> bool {
    let mut start = Vec::new();
    let read = |file: std::fs::File| file.take(64).read_to_end(&mut start);
    path.is_file() && std::fs::File::open(path).and_then(read).is_ok() && Tape::is_tape(&start)
}

/// A tape, with the values of `--set` that are not constants of its model.
struct Loaded<'a> {
    tape: Tape,
    source: &'a Source,
    settings: Vec<&'a (String, String)>,
}

fn load(source: &Source) -> Result<Loaded<'_>, Failure> {
    if source.schedule.is_some() && is_saved_tape(&source.path) {
        let message = format!("{} is recorded already, so --schedule cannot apply", source.path.display());
        return Err(Problem::new(message).help("give the model instead").into());
    }
    let mut options = advm_lang::Options::default();
    options.memory = source.memory;
    options.constants.clone_from(&source.constants);
    options.recorder = Recorder::new().schedule(match source.schedule {
        Some(Schedule::Compact) => advm::Schedule::Compact,
        Some(Schedule::Fast) | None => advm::Schedule::Fast,
    });
    if let Some(monitor) = progress::start("recording") {
        options.recorder = options.recorder.monitor(monitor);
    }
    let declared = if source.set.is_empty() { Vec::new() } else { advm_lang::constants(&source.path)? };
    let (constants, settings): (Vec<_>, Vec<_>) = source.set.iter().partition(|(name, _)| declared.contains(name));
    for (name, value) in constants {
        let value = parse_with_point(value).map_err(|problem| problem.at(quoted(name)).at("--set"))?;
        options.constants.push((name.clone(), value));
    }
    Ok(Loaded { tape: advm_lang::load(&source.path, &options)?, source, settings })
}

impl Loaded<'_> {
    /// The inputs and parameters, with `--set` applied.
    fn layout(&self) -> Result<Layout<'_>, Problem> {
        let mut layout = Layout::points(&self.tape, report::warning);
        for (name, value) in &self.settings {
            layout.fix(name, value).map_err(|problem| problem.at("--set"))?;
        }
        Ok(layout)
    }

    /// The tape, for a command that replays nothing.
    fn as_recorded(&self) -> Result<&Tape, Problem> {
        self.layout()?;
        match self.settings.first() {
            Some((name, _)) => Err(Problem::new(format!("--set: {} is not a constant of a model", quoted(name)))
                .help("inputs and parameters are set when the tape is replayed, as by `advm run`")),
            None => Ok(&self.tape),
        }
    }

    fn vm(&self, threads: Option<u16>) -> Vm {
        let mut vm = self.tape.vm();
        if let Some(bytes) = self.source.memory {
            vm.set_memory(bytes);
        }
        vm.set_threads(threads.unwrap_or(0).into());
        vm.set_monitor(progress::start("replaying"));
        vm
    }

    /// A workspace with its parameters set, and the inputs, for a command that takes one point.
    fn at_one_point(&self, replay: &Replay) -> Result<(Vm, Vec<f64>), Failure> {
        let layout = self.layout()?;
        let mut inputs = only_row(points(replay, &layout)?)?;
        let mut vm = self.vm(replay.threads);
        vm.set_parameters(&inputs.split_off(layout.len()))?;
        Ok((vm, inputs))
    }
}

fn points<'a>(replay: &'a Replay, layout: &'a Layout<'a>) -> Result<Rows<'a>, Problem> {
    match &replay.at {
        Some(argument) => Rows::open("--at", argument, layout, replay.decimal),
        None => Ok(Rows::single("--at", layout.defaults().to_vec(), layout)),
    }
}

fn weights<'a>(argument: Option<&'a OsString>, replay: &Replay, layout: &'a Layout<'a>) -> Result<Rows<'a>, Problem> {
    match argument {
        Some(argument) => Rows::open("--weights", argument, layout, replay.decimal),
        None => Ok(Rows::single("--weights", vec![1.0; layout.len()], layout)),
    }
}

fn only_row(mut rows: Rows) -> Result<Vec<f64>, Problem> {
    rows.advance()?;
    if rows.advance()? {
        let problem = Problem::new("there are several rows, but this command takes one");
        return Err(problem.at(rows.name()).help("`advm run` takes many"));
    }
    Ok(rows.current().to_vec())
}
