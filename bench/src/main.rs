//! The Rust entrants of the benchmarks. `bench/run` starts them and reads their figures.

mod echidna_peer;
mod entrant;
mod features;
mod figures;
mod own;

use std::path::PathBuf;

use advm_corpus::{Model, noise};
use clap::{Args, Parser};

use entrant::{Case, Entrant};
use figures::{Stopwatch, report};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
enum Command {
    /// Prints a model's size, recording point, another point and a direction
    Case {
        model: String,
        #[arg(long)]
        size: Option<usize>,
        /// Divide the size by this
        #[arg(long, default_value_t = 1)]
        shrink: usize,
    },
    /// Times advm on a model
    Advm {
        #[command(flatten)]
        heat: Heat,
        #[command(flatten)]
        settings: own::Settings,
    },
    /// Times echidna on a model
    Echidna {
        #[command(flatten)]
        heat: Heat,
        #[arg(long)]
        optimise: bool,
    },
    /// Times a model's value on plain f64
    Plain(Heat),
    /// Times single calls against a batch
    Batch(Feature),
    /// Times a sparse Hessian
    Hessian {
        #[command(flatten)]
        feature: Feature,
        shape: features::Shape,
    },
    /// Times a dense solve and its adjoint
    Solve(Feature),
    /// Times regions with shared inputs
    Regions {
        #[command(flatten)]
        feature: Feature,
        #[arg(long)]
        preaccumulate: bool,
    },
}

/// What every entrant of the race is told.
#[derive(Args)]
struct Heat {
    model: String,
    size: usize,
    case: PathBuf,
    seconds: f64,
}

#[derive(Args)]
struct Feature {
    size: usize,
    seconds: f64,
}

impl Heat {
    fn run(&self, entrant: impl Entrant) -> Result {
        entrant::measure(entrant, &Case::read(&self.case)?, Stopwatch(self.seconds))
    }
}

fn find(name: &str) -> Result<&'static Model> {
    Ok(advm_corpus::find(name).ok_or_else(|| format!("the corpus has no model {name}"))?)
}

fn main() -> Result {
    match Command::parse() {
        Command::Case { model, size, shrink } => {
            let model = find(&model)?;
            let size = (size.unwrap_or(model.default_size) / shrink.max(1)).max(3);
            let point = model.nearby_point(size);
            report("size", [size as f64]);
            report("recorded", model.point(size));
            report("direction", (0..point.len()).map(|k| noise(point.len() + k)));
            report("point", point);
            Ok(())
        }
        Command::Advm { heat, settings } => heat.run(own::Advm::new(find(&heat.model)?, heat.size, settings)),
        Command::Echidna { heat, optimise } => heat.run(echidna_peer::Echidna::new(&heat.model, heat.size, optimise)?),
        Command::Plain(heat) => {
            let (model, point) = (find(&heat.model)?, Case::read(&heat.case)?.point);
            let value = || model.value(heat.size, std::hint::black_box(&point));
            report("primal.result", [value()]);
            report("primal", [Stopwatch(heat.seconds).best(|| Ok(value()))?]);
            Ok(())
        }
        Command::Batch(Feature { size, seconds }) => features::batch(size, Stopwatch(seconds)),
        Command::Hessian { feature, shape } => features::hessian(shape, feature.size, Stopwatch(feature.seconds)),
        Command::Solve(Feature { size, seconds }) => features::solve(size, Stopwatch(seconds)),
        Command::Regions { feature, preaccumulate } => {
            features::regions(feature.size, preaccumulate, Stopwatch(feature.seconds))
        }
    }
}
