//! `advm run`: reads points, replays them a chunk at a time, and writes the results in order.

use std::io::{IsTerminal, stderr};

use advm::{Batch, Error, Evaluation, Vm};

use super::results::{self, Results};
use crate::args::Run;
use crate::failure::{Failure, Problem, Status};
use crate::points::{Layout, Place, Rows};
use crate::text::{counted, grouped};
use crate::{progress, report};

/// The memory for the points and the results of one chunk.
const CHUNK_BYTES: u64 = 4 << 20;

/// A terminal is told of so many failed points. A log gets them all.
const FAILURES_ON_A_SCREEN: u64 = 10;

pub fn run(args: &Run) -> Result<(), Failure> {
    let Run { mode, replay, .. } = args;
    if mode.has_direction() && args.direction.is_none() {
        let problem = Problem::new(format!("--mode {} needs --direction", mode.name()));
        return Err(Failure::Usage(problem.help("give one value an input, or NAME=1 to move one input")));
    }
    let used = |option: &str, is_used: bool, argument: &Option<_>| {
        if argument.is_some() && !is_used {
            report::warning(&format!("--mode {} does not use {option}", mode.name()));
        }
        argument.clone().filter(|_| is_used)
    };
    let direction = used("--direction", mode.has_direction(), &args.direction);
    let weights = used("--weights", mode.has_weights(), &args.weights);
    super::check_files(&args.source, &[&replay.at, &direction, &weights], args.to.output.as_deref())?;

    let loaded = super::load(&args.source)?;
    let tape = &loaded.tape;
    let layouts = [
        loaded.layout()?,
        Layout::seeds("input", tape.inputs(), report::warning),
        Layout::seeds("output", tape.outputs(), report::warning),
    ];
    let mut streams = Streams([
        super::points(replay, &layouts[0])?,
        match &direction {
            Some(argument) => Rows::open("--direction", argument, &layouts[1], replay.decimal)?,
            None => Rows::single("--direction", Vec::new(), &layouts[1]),
        },
        super::weights(weights.as_ref(), replay, &layouts[2])?,
    ]);
    let mut vm = loaded.vm(replay.threads);
    if let Some(members) = &args.members {
        vm.set_members(members.clone())?;
    }
    let mut writer = Writer { args, results: results::create(args, tape)?, points: 0, failed: 0, status: None };

    let row_bytes = 8 * (4 * tape.inputs().len() + tape.parameters().len() + 3 * tape.outputs().len() + 4);
    let bytes = args.source.memory.map_or(CHUNK_BYTES, |budget| CHUNK_BYTES.min(budget / 8));
    let capacity = (bytes as usize / row_bytes).max(2);
    let mut chunk = Chunk::default();
    loop {
        let is_last = chunk.fill(&mut streams, tape.inputs().len(), capacity)?;
        if chunk.places.len() == 1 {
            vm.set_parameters(&chunk.parameters)?;
            match vm.run((*mode).into(), &chunk.inputs, &chunk.directions, &chunk.weights) {
                // A point on its own that fails leaves no result at all.
                Err(error) if is_last && writer.points == 0 || !belongs_to_a_point(&error) => return Err(error.into()),
                result => writer.point(&chunk.inputs, chunk.places[0], result.as_ref())?,
            }
        } else if !chunk.places.is_empty() {
            chunk.replay(&mut vm, &mut writer)?;
        }
        if is_last {
            return writer.finish();
        }
        writer.results.flush()?;
        progress::describe(format!("{} points done", grouped(writer.points)));
    }
}

fn belongs_to_a_point(error: &Error) -> bool {
    matches!(error, Error::Guard(_) | Error::Solver { .. })
}

/// Points, directions and weights, side by side. Each has one row for all, or one for each.
struct Streams<'a>([Rows<'a>; 3]);

impl Streams<'_> {
    fn advance(&mut self) -> Result<bool, Problem> {
        let mut longest = None;
        for (index, rows) in self.0.iter_mut().enumerate() {
            longest = rows.advance()?.then_some(index).or(longest);
        }
        let Some(longest) = longest else { return Ok(false) };
        let count = self.0[longest].count();
        let Some(short) = self.0.iter().position(|rows| (2..count).contains(&rows.count())) else { return Ok(true) };
        while self.0[longest].advance()? {}
        let has =
            |index: usize| format!("{} has {}", self.0[index].name(), counted(self.0[index].count() as usize, "row"));
        Err(Problem::new(format!("{}, but {}", has(short), has(longest)))
            .help("give one row for all points, or one for each"))
    }
}

#[derive(Default)]
struct Chunk {
    inputs: Vec<f64>,
    parameters: Vec<f64>,
    directions: Vec<f64>,
    weights: Vec<f64>,
    places: Vec<Option<Place>>,
}

impl Chunk {
    /// Reads the next points. Returns whether they are the last.
    fn fill(&mut self, streams: &mut Streams, inputs: usize, capacity: usize) -> Result<bool, Problem> {
        for values in [&mut self.inputs, &mut self.parameters, &mut self.directions, &mut self.weights] {
            values.clear();
        }
        self.places.clear();
        while self.places.len() < capacity {
            if !streams.advance()? {
                return Ok(true);
            }
            let [points, directions, weights] = &streams.0;
            self.inputs.extend_from_slice(&points.current()[..inputs]);
            self.parameters.extend_from_slice(&points.current()[inputs..]);
            self.directions.extend_from_slice(directions.current());
            self.weights.extend_from_slice(weights.current());
            self.places.push(points.place());
            // Whoever feeds a pipe may be waiting for these results before sending more.
            if streams.0.iter().any(Rows::is_drained) {
                break;
            }
        }
        Ok(false)
    }

    fn replay(&self, vm: &mut Vm, writer: &mut Writer) -> Result<(), Failure> {
        let mode = writer.args.mode;
        let count = self.places.len();
        let mut batch = Batch::new(count, &self.inputs).parameters(&self.parameters).weights(&self.weights);
        if mode.has_direction() {
            batch = batch.directions(&self.directions);
        }
        let results = vm.batch(mode.into(), &batch)?;
        let width = self.inputs.len() / count;
        for (index, place) in self.places.iter().enumerate() {
            let result = results.get(index);
            writer.point(&self.inputs[index * width..][..width], *place, result.as_ref().map_err(|error| *error))?;
        }
        Ok(())
    }
}

/// Sends results to their format, and failures to standard error as well.
struct Writer<'a> {
    args: &'a Run,
    results: Box<dyn Results + 'a>,
    points: u64,
    failed: u64,
    status: Option<Status>,
}

impl Writer<'_> {
    fn point(
        &mut self,
        inputs: &[f64],
        place: Option<Place>,
        result: Result<&Evaluation, &Error>,
    ) -> Result<(), Failure> {
        self.points += 1;
        if let Err(error) = result {
            self.failed += 1;
            self.status = self.status.max(Some(Status::of(error)));
            let place = place.map(|place| format!(" ({place})")).unwrap_or_default();
            let prefix = format!("point {}{place}: ", self.points);
            if self.failed == 1 {
                report::engine(error, &prefix, &self.args.source.path);
            } else if self.failed <= FAILURES_ON_A_SCREEN || !stderr().is_terminal() {
                report::problem(&Problem::new(format!("{prefix}{error}")));
            }
        }
        Ok(self.results.point(inputs, result)?)
    }

    fn finish(self) -> Result<(), Failure> {
        if self.points > 1 || self.failed == 0 {
            self.results.finish()?;
        }
        let Some(status) = self.status else { return Ok(()) };
        if self.points > 1 {
            report::note(&format!("{} of {} points failed.", grouped(self.failed), grouped(self.points)));
        }
        Err(Failure::Reported(status))
    }
}
