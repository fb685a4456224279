//! The course that every entrant runs. `peers/entrant.hpp` is the same in C++.

use std::hint::black_box;
use std::path::Path;
use std::time::Instant;

use crate::Result;
use crate::figures::{Stopwatch, peak_memory, report};

const MOST_RECORDINGS: usize = 3;

/// Where to record, and where to differentiate.
pub struct Case {
    pub recorded: Vec<f64>,
    pub point: Vec<f64>,
    pub direction: Vec<f64>,
}

impl Case {
    /// Reads the three vectors, one a line.
    pub fn read(path: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(path)?;
        let mut lines = text.lines();
        let mut vector = || -> Result<Vec<f64>> {
            let line = lines.next().ok_or("a case has three lines")?;
            line.split_whitespace().map(|word| Ok(word.parse()?)).collect()
        };
        Ok(Self { recorded: vector()?, point: vector()?, direction: vector()? })
    }
}

/// A tool, set up for one model.
pub trait Entrant {
    /// A tape, with whatever it needs to run.
    type Replay: Replay;

    fn record(&self, x: &[f64]) -> Result<Self::Replay>;

    fn gradient_only(&self) -> bool {
        false
    }
}

pub trait Replay {
    fn primal(&mut self, x: &[f64]) -> Result<f64>;
    fn gradient(&mut self, x: &[f64]) -> Result<(f64, &[f64])>;
    fn hessian_product(&mut self, x: &[f64], v: &[f64]) -> Result<&[f64]>;
}

/// Reports each figure as soon as it is known, so that a time limit loses only the later ones.
pub fn measure(entrant: impl Entrant, case: &Case, stopwatch: Stopwatch) -> Result {
    let (x, v) = (&case.point[..], &case.direction[..]);
    let (begun, mut record, mut first) = (Instant::now(), f64::INFINITY, f64::INFINITY);
    let mut recordings = 0;
    let mut replay = loop {
        let start = Instant::now();
        let mut replay = entrant.record(&case.recorded)?;
        record = record.min(start.elapsed().as_secs_f64());
        replay.gradient(x)?;
        first = first.min(start.elapsed().as_secs_f64());
        recordings += 1;
        if recordings == 1 {
            report("memory", [peak_memory()?]);
        }
        if recordings == MOST_RECORDINGS || begun.elapsed().as_secs_f64() > 4.0 * stopwatch.0 {
            break replay;
        }
    };
    report("record", [record]);
    report("first", [first]);

    let (value, gradient) = replay.gradient(x)?;
    report("value.result", [value]);
    report("gradient.result", gradient.iter().copied());
    report("gradient", [stopwatch.best(|| Ok(replay.gradient(black_box(x))?.0))?]);
    if entrant.gradient_only() {
        return Ok(());
    }
    report("primal.result", [replay.primal(x)?]);
    report("primal", [stopwatch.best(|| replay.primal(black_box(x)))?]);
    report("hvp.result", replay.hessian_product(x, v)?.iter().copied());
    report("hvp", [stopwatch.best(|| Ok(replay.hessian_product(black_box(x), v)?[0]))?]);
    Ok(())
}
