//! Taking figures and handing them over. `peers/entrant.hpp` does the same in C++.

use std::hint::black_box;
use std::time::Instant;

use crate::Result;

/// Calls are timed in groups at least this long, so that the clock's own cost vanishes.
const SHORTEST_SAMPLE: f64 = 2e-4;

/// Prints a line of a name and its numbers.
pub fn report(name: &str, numbers: impl IntoIterator<Item = f64>) {
    let numbers: Vec<String> = numbers.into_iter().map(|number| format!("{number:e}")).collect();
    println!("{name} {}", numbers.join(" "));
}

/// The most bytes that this process has had resident.
pub fn peak_memory() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("no VmHWM")?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
}

/// The seconds to spend on one figure.
#[derive(Clone, Copy)]
pub struct Stopwatch(pub f64);

impl Stopwatch {
    /// The best seconds per call, of at least two samples.
    pub fn best<T>(self, mut call: impl FnMut() -> Result<T>) -> Result<f64> {
        let (begun, mut best, mut calls, mut samples) = (Instant::now(), f64::INFINITY, 1, 0);
        while samples < 2 || begun.elapsed().as_secs_f64() < self.0 {
            let start = Instant::now();
            for _ in 0..calls {
                black_box(call()?);
            }
            let sample = start.elapsed().as_secs_f64();
            if sample < SHORTEST_SAMPLE {
                calls *= 2;
            } else {
                best = best.min(sample / f64::from(calls));
                samples += 1;
            }
        }
        Ok(best)
    }
}
