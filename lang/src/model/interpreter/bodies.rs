//! Code that is recorded once and run many times by the VM: what all such bodies share, then
//! ensembles and solvers.

use advm::{Condition, Ensemble, Var, frontend};

use super::Interpreter;
use super::branches::{Control, choose};
use super::variables::Absence;
use crate::diagnostic::{Fault, Result, Span};
use crate::model::ast::{Call, ExprKind, Loop, Operator, Place, Range, Slot};
use crate::model::builtins::Solver;
use crate::model::limits;
use crate::model::value::{Array, Value, shape_mismatch};

/// Where the next random number comes from.
///
/// Each body draws a seed of its own from the code around it, and each of its steps or members is
/// a stream. No two calls of `normal` can then meet, and no counter is carried at replay.
#[derive(Default)]
pub struct Random {
    /// The seed and the stream, except at the top level.
    source: Option<(Var, Var)>,
    draws: u64,
}

/// A body whose recording is under way.
pub struct Recording {
    place: Place,
    live: Condition,
    seed: Var,
    repeats: f64,
    fault: Option<Box<Fault>>,
}

impl Interpreter<'_> {
    pub(super) fn draw(&mut self, generator: fn(Var, Var, Var) -> Var, span: Span) -> Result<Var> {
        let (seed, stream) = match (self.random.source, self.program.seed) {
            (Some(source), _) => source,
            (None, None) => Default::default(),
            (None, Some(slot)) => {
                let seed = self.global(slot).map_err(|absence| absence.fault("seed", span))?;
                (seed.number(span)?, Var::default())
            }
        };
        self.random.draws += 1;
        Ok(generator(seed, stream, (self.random.draws as f64).into()))
    }

    pub(super) fn with_stream<T>(&mut self, seed: Var, stream: Var, run: impl FnOnce(&mut Self) -> T) -> T {
        let inner = Random { source: Some((seed, stream)), draws: 0 };
        let outer = std::mem::replace(&mut self.random, inner);
        let result = run(self);
        self.random = outer;
        result
    }

    pub(super) fn begin_body(&mut self, place: Place, repeats: f64) -> Result<Recording> {
        /// Roughly what the recorder spends on a body, in operations.
        const OVERHEAD: usize = 200;
        self.work.charge(OVERHEAD, place.span)?;
        self.work.expect_replayed(repeats, place.span)?;
        Array::check_total(place.span)?;
        self.sites.enter(place.site);
        let seed = match self.program.draws_random_numbers {
            true => (self.draw(advm::uniform, place.span)? * 2f64.powi(52)).floor(),
            false => Var::default(),
        };
        Ok(Recording { place, live: self.live(), seed, repeats, fault: None })
    }

    /// Runs `run` as the body's closure, and leaves the `assigned` variables as they were.
    pub(super) fn record_body(
        &mut self,
        recording: &mut Recording,
        assigned: &[Slot],
        stream: Var,
        run: impl FnOnce(&mut Self) -> Result<Vec<Var>>,
    ) -> Vec<Var> {
        let cells: Vec<_> = assigned.iter().map(|&slot| self.frame.variables.get(slot).clone()).collect();
        let forks = std::mem::take(&mut self.frame.variables.forks);
        let control = std::mem::replace(&mut self.frame.control, Control::new(recording.live));
        let (done, repeats) = (self.work.done, self.work.repeats);
        self.work.repeats *= recording.repeats;
        self.body_depth += 1;

        let results = limits::with_stack(|| self.with_stream(recording.seed, stream, run));
        let cost = (self.work.done - done) as f64;
        let results =
            results.and_then(|results| self.work.expect_replayed(cost, recording.place.span).map(|()| results));

        self.body_depth -= 1;
        self.work.repeats = repeats;
        self.frame.control = control;
        self.frame.variables.forks = forks;
        for (&slot, cell) in assigned.iter().zip(cells) {
            self.frame.variables.bind(slot, cell);
        }
        self.sites.enter(recording.place.site);
        results.unwrap_or_else(|fault| {
            if frontend::error().is_none() {
                self.is_abandoned = true;
                frontend::fail(advm::Error::Invalid(fault.message.clone()));
            }
            recording.fault = Some(fault);
            Vec::new()
        })
    }

    /// Gives the body's seed, if all went well.
    pub(super) fn end_body(&self, recording: Recording) -> Result<Var> {
        recording.fault.map_or_else(|| self.poll(recording.place.span), Err)?;
        Ok(recording.seed)
    }

    pub(super) fn ensemble(&mut self, range: &Range, body: &Loop) -> Result<()> {
        let Place { span, site } = body.place;
        let (start, end) = self.bounds(&range.bounds)?;
        let (start, count) = self.fixed_range(&range.bounds, start, end)?;
        let sums: Vec<Slot> = body.sums.iter().copied().filter(|&s| self.frame.variables.get(s).is_ok()).collect();
        if count == 0 {
            return Ok(());
        }
        let mut recording = self.begin_body(body.place, count as f64)?;
        let mut tables = self.tables(body, &[], start, count)?;
        let ensemble = Ensemble::new(count as usize).data(std::mem::take(&mut tables.data)).values(&tables.values);

        let mut shapes = Vec::new();
        let totals = ensemble.sum(|member| {
            self.record_body(&mut recording, body.assigned, member.index(), |this| {
                this.set_counter(range.counter, start as f64 + member.index());
                let rows = [member.data(), member.values()];
                let (shares, _) =
                    this.with_rows(&tables, range.counter, rows, body, |this| this.member(body, &sums))?;
                shapes = shares.iter().map(|share| share.shape().to_vec()).collect();
                Ok(shares.iter().flat_map(Value::elements).copied().collect())
            })
        });
        self.end_body(recording)?;

        for &slot in body.assigned.iter().filter(|slot| !sums.contains(slot)) {
            self.frame.variables.write(slot, Err(Absence::PrivateToMembers), site);
        }
        for (total, &slot) in split(&totals, shapes.iter().map(Vec::as_slice)).zip(&sums) {
            let before = self.read(slot, span)?.clone();
            let after = self.apply(Operator::Add, before, total, body.place)?;
            self.frame.variables.write(slot, Ok(after), site);
        }
        Ok(())
    }

    /// Runs one member, and returns its share of each sum.
    fn member(&mut self, body: &Loop, sums: &[Slot]) -> Result<Vec<Value>> {
        let span = body.place.span;
        for &slot in body.assigned {
            let cell = match sums.contains(&slot) {
                true => Ok(Value::filled(self.read(slot, span)?.shape(), Var::default(), span)?),
                false if self.frame.variables.get(slot).is_ok() => Err(Absence::PrivateToMembers),
                false => continue,
            };
            self.frame.variables.bind(slot, cell);
        }
        let before = self.frame.partial_sums.len();
        self.frame.partial_sums.extend(sums);
        self.run_once(body)?;
        self.frame.partial_sums.truncate(before);
        if sums.is_empty() {
            return Err(span
                .fault("this ensemble has no result")
                .advise("start a variable at 0 before it, and inside only add to that with `+=`"));
        }
        sums.iter().map(|&slot| self.read(slot, span)?.clone().numeric(span)).collect()
    }

    /// Where the solver is not reached, its problem is replaced by one that is solved already.
    pub(super) fn solve_for(&mut self, solver: Solver, call: &Call) -> Result<Value> {
        let [guess, lambda] = call.arguments else { unreachable!("the linker counts arguments") };
        let ExprKind::Lambda(unknown, expression) = lambda.kind else { unreachable!("the linker checks for `=>`") };
        let guess = self.evaluate(guess)?.numeric(guess.span)?;
        let shape = guess.shape();
        let mut recording = self.begin_body(call.place, 1.0)?;
        // Newton's method needs a dense matrix.
        self.work.charge(guess.elements().len().saturating_pow(2), call.place.span)?;
        let live = recording.live;
        let start: Vec<Var> = guess.elements().iter().map(|&x| choose(live, x, 0.0.into())).collect();
        let mut function = |x: &[Var]| {
            self.record_body(&mut recording, &[], Var::default(), |this| {
                this.frame.variables.bind(unknown, Ok(Value::shaped(shape, x.to_vec())));
                let value = this.evaluate(expression)?.numeric(expression.span)?;
                this.sites.enter(call.place.site);
                let solved: Vec<Var> = match solver {
                    Solver::Minimize => {
                        value.number(expression.span)?;
                        vec![x.iter().map(|&x| x * x).sum()]
                    }
                    _ if value.shape() != shape => {
                        let fault = shape_mismatch(shape, value.shape(), lambda.span);
                        return Err(fault.advise("the result must have the shape of the guess"));
                    }
                    Solver::FindRoot => x.to_vec(),
                    Solver::FixedPoint => vec![Var::default(); x.len()],
                };
                Ok(value.elements().iter().zip(solved).map(|(&v, s)| choose(live, v, s)).collect())
            })
        };
        let solution = match solver {
            Solver::FindRoot => advm::find_root(&start, function),
            Solver::FixedPoint => advm::fixed_point(&start, function),
            Solver::Minimize => advm::minimize(&start, |x| function(x).pop().unwrap_or_default()),
        };
        self.end_body(recording)?;
        Ok(Value::shaped(shape, solution))
    }
}

/// Cuts consecutive values of these shapes from `elements`.
pub fn split<'s>(mut elements: &[Var], shapes: impl Iterator<Item = &'s [usize]>) -> impl Iterator<Item = Value> {
    shapes.map(move |shape| {
        let these;
        (these, elements) = elements.split_at(shape.iter().product());
        Value::shaped(shape, these.to_vec())
    })
}
