//! Repeats one task on each of some models, to have something to point a profiler at.
//!
//! `cargo run --release -p advm-corpus --example profile -- pde,mc --task adjoint,record`

use std::error::Error;
use std::hint::black_box;
use std::time::{Duration, Instant};

use advm::{Mode, Recorder, Schedule};
use clap::{Parser, ValueEnum};

#[derive(Parser)]
struct Arguments {
    #[arg(value_delimiter = ',', default_value = "pde,mc,libor,burgers,mlp,sde")]
    models: Vec<String>,
    #[arg(long, value_enum, value_delimiter = ',', default_value = "adjoint")]
    task: Vec<Task>,
    #[arg(long)]
    size: Option<usize>,
    #[arg(long)]
    structured: bool,
    #[arg(long)]
    compact: bool,
    /// Replay the tapes NAME.bin in this folder, in place of fresh recordings
    #[arg(long)]
    saved: Option<std::path::PathBuf>,
    /// A budget in bytes
    #[arg(long)]
    memory: Option<u64>,
    #[arg(long, default_value_t = 1)]
    threads: usize,
    /// How long to repeat each task
    #[arg(long, default_value_t = 300)]
    milliseconds: u64,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Task {
    /// The model itself, on `f64`
    Plain,
    Record,
    /// From the source to the first gradient
    First,
    Primal,
    Tangent,
    Adjoint,
    TangentOverAdjoint,
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments = Arguments::parse();
    let schedule = if arguments.compact { Schedule::Compact } else { Schedule::Fast };
    let recorder = Recorder::new().schedule(schedule);
    for name in &arguments.models {
        let model = advm_corpus::find(name).ok_or(format!("no model is called {name}"))?;
        let size = arguments.size.unwrap_or(model.default_size);
        let record = || match arguments.structured.then(|| model.record_structured(size, &recorder)) {
            Some(Some(tape)) => tape,
            Some(None) => Err(advm::Error::Invalid(format!("{name} has no structured version"))),
            None => model.record(size, &recorder),
        };
        let tape = arguments
            .saved
            .as_ref()
            .map_or_else(record, |folder| advm::Tape::load(folder.join(format!("{name}.bin"))))?;
        let (mut vm, x, sizes) = (tape.vm(), model.nearby_point(size), tape.inspect());
        vm.set_threads(arguments.threads);
        arguments.memory.into_iter().for_each(|bytes| vm.set_memory(bytes));
        print!(
            "{name:11} {:8} operations {:8} instructions {:4} kernels",
            sizes.operations, sizes.instructions, sizes.kernels
        );
        for &task in &arguments.task {
            let mode = match task {
                Task::Plain | Task::Record | Task::First => None,
                Task::Primal => Some(Mode::Primal),
                Task::Tangent => Some(Mode::Tangent),
                Task::Adjoint => Some(Mode::Adjoint),
                Task::TangentOverAdjoint => Some(Mode::TangentOverAdjoint),
            };
            // Reading the clock takes as long as a small tape does.
            let calls = if sizes.operations < 1000 { 100 } else { 1 };
            let (begun, mut best) = (Instant::now(), Duration::MAX);
            while best == Duration::MAX || begun.elapsed().as_millis() < arguments.milliseconds.into() {
                let start = Instant::now();
                for _ in 0..calls {
                    match mode {
                        Some(mode) => vm.run(mode, &x, &x, &[1.0]).map(drop)?,
                        None if matches!(task, Task::Plain) => _ = black_box(model.value(size, black_box(&x))),
                        None if matches!(task, Task::Record) => record().map(drop)?,
                        None => {
                            advm::internal::clear_kernel_cache();
                            let mut vm = record()?.vm();
                            vm.set_threads(1);
                            vm.gradient(&x).map(drop)?
                        }
                    }
                }
                best = best.min(start.elapsed() / calls);
            }
            print!("  {task:?} {best:9.2?}");
        }
        println!();
    }
    Ok(())
}
