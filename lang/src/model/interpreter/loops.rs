//! `for`, `while` and `repeat`: unrolled while constants steer them, and otherwise loops of the VM.

use advm::{Condition, Scan, Var};

use super::Interpreter;
use super::bodies::split;
use super::branches::{Flow, choose};
use super::variables::{Absence, Changes};
use crate::diagnostic::{Result, Span};
use crate::model::ast::{Bounds, Expr, Loop, Range, Slot};
use crate::model::limits::{Forecast, MAX_UNROLLED_WHILE};
use crate::model::value::{Value, describe};

/// How many iterations pass between looks at the recorder's error.
const POLL_INTERVAL: u64 = 64;

/// What a loop knows of the paths that have left it.
struct Progress {
    entry: Condition,
    returns_before: usize,
    /// The paths that have taken a `break`.
    stopped: Condition,
}

/// What decides whether a loop of the VM goes on.
#[derive(Clone, Copy)]
enum Test<'t> {
    While(&'t Expr<'t>),
    Count { counter: Slot, start: Var, end: Var },
}

/// The variables that a loop of the VM hands from step to step, with their shapes.
struct Carried(Vec<(Slot, Vec<usize>)>);

impl Interpreter<'_> {
    pub(super) fn for_loop(&mut self, range: &Range, body: &Loop) -> Result<Flow> {
        let (start, end) = self.bounds(&range.bounds)?;
        let is_recorded = start.as_constant().is_none() || end.as_constant().is_none();
        if is_recorded && self.is_speculative() {
            return self.counted_in_vm(range, start, end, body);
        }
        let (start, count) = self.fixed_range(&range.bounds, start, end)?;
        let (span, may_end) = (body.place.span, body.exits.may_end_loop());
        self.work.expect(if may_end { 0 } else { count }, span)?;
        let (mut progress, mut forecast) = (self.begin_loop(), Forecast::new(&self.work));
        for step in 0..count {
            self.set_counter(range.counter, ((start + step as i64) as f64).into());
            if self.iteration(body, &mut progress)? == Flow::Left {
                return Ok(self.end_loop(&progress, false));
            }
            // Only an exit that constants decide can shorten the unrolling, and it gets as long as a `while`.
            let may_end = may_end && step < MAX_UNROLLED_WHILE && !self.has_forked(&progress);
            forecast.after_iteration(&mut self.work, if may_end { 0 } else { count - step - 1 }, span)?;
            if step % POLL_INTERVAL == POLL_INTERVAL - 1 {
                self.poll(span)?;
            }
        }
        Ok(self.end_loop(&progress, true))
    }

    pub(super) fn while_loop(&mut self, condition: &Expr, body: &Loop) -> Result<Flow> {
        let span = body.place.span;
        let mut progress = self.begin_loop();
        for step in 0..MAX_UNROLLED_WHILE {
            let holds = self.condition(condition, body.place.site)?;
            match holds.as_constant() {
                Some(false) => return Ok(self.end_loop(&progress, true)),
                Some(true) if !self.has_forked(&progress) => {}
                _ => return self.loop_in_vm(Test::While(condition), holds, body, progress),
            }
            if self.iteration(body, &mut progress)? == Flow::Left {
                return Ok(self.end_loop(&progress, false));
            }
            self.work.charge(1, span)?;
            if step % POLL_INTERVAL == POLL_INTERVAL - 1 {
                self.poll(span)?;
            }
        }
        let message = format!("this loop unrolls more than {MAX_UNROLLED_WHILE} times, the limit");
        Err(span.fault(message).advise("see that it ends, and count longer loops with `for` or `repeat`"))
    }

    pub(super) fn repeat(&mut self, range: &Range, body: &Loop) -> Result<Flow> {
        let (start, end) = self.bounds(&range.bounds)?;
        if body.exits.may_end_loop() || start.as_constant().is_none() || end.as_constant().is_none() {
            return self.counted_in_vm(range, start, end, body);
        }
        let (first, count) = self.fixed_range(&range.bounds, start, end)?;
        if count == 0 {
            return Ok(Flow::Next);
        }
        let mut tables = self.tables(body, body.filled, first, count)?;
        let (carried, state) = self.carry(body, |slot| !tables.writes(slot))?;
        let mut recording = self.begin_body(body.place, count as f64)?;
        let scan = Scan::new(count as usize).data(std::mem::take(&mut tables.data)).values(&tables.values);
        let (state, rows) = scan.run(&state, |step, state| {
            let mut rows = Vec::new();
            let next = self.record_body(&mut recording, body.assigned, step.index(), |this| {
                this.unpack(&carried, state, body);
                this.set_counter(range.counter, start + step.index());
                let own = [step.data(), step.values()];
                (_, rows) = this.with_rows(&tables, range.counter, own, body, |this| this.run_once(body))?;
                this.pack(&carried, body.place.span)
            });
            (next, rows)
        });
        self.end_body(recording)?;
        self.unpack(&carried, &state, body);
        self.store_rows(&tables, &rows, body)?;
        Ok(Flow::Next)
    }

    /// The first value of a range and the one after its last.
    pub(super) fn bounds(&mut self, bounds: &Bounds) -> Result<(Var, Var)> {
        let (start, end) = (self.number(&bounds.start)?, self.number(&bounds.end)?);
        self.sites.enter(bounds.place.site);
        Ok((start, if bounds.is_inclusive { end + 1.0 } else { end }))
    }

    /// The start and the length of a range, which the tape will then insist on.
    pub(super) fn fixed_range(&self, bounds: &Bounds, start: Var, end: Var) -> Result<(i64, u64)> {
        let start = self.fix(start, "a bound", bounds.start.span)?;
        let end = self.fix(end, "a bound", bounds.end.span)?;
        Ok((start, (end - start).max(0) as u64))
    }

    pub(super) fn set_counter(&mut self, counter: Slot, value: Var) {
        self.frame.variables.bind(counter, Ok(Value::Number(value)));
    }

    fn begin_loop(&self) -> Progress {
        let control = &self.frame.control;
        Progress { entry: control.path, returns_before: control.returns.len(), stopped: false.into() }
    }

    /// Whether a recorded value has decided an exit from the loop.
    fn has_forked(&self, progress: &Progress) -> bool {
        progress.stopped.as_constant().is_none() || self.frame.control.returns.len() > progress.returns_before
    }

    /// Joins the paths that took a `break` to the current one, if that `ran_out`.
    fn end_loop(&mut self, progress: &Progress, ran_out: bool) -> Flow {
        let control = &mut self.frame.control;
        control.path = if control.returns.len() == progress.returns_before {
            progress.entry
        } else {
            progress.stopped | (control.path & ran_out.into())
        };
        let has_stopped = progress.stopped.as_constant() != Some(false);
        if ran_out || has_stopped { Flow::Next } else { Flow::Left }
    }

    /// Runs the block once. The flow is `Next`, and the path is set, if the loop may go on.
    fn iteration(&mut self, body: &Loop, progress: &mut Progress) -> Result<Flow> {
        if !body.exits.breaks && !body.exits.continues {
            return self.block(body.block);
        }
        let control = &mut self.frame.control;
        let (entry, returns) = (control.path, control.returns.len());
        let outer_jumps = std::mem::take(&mut control.jumps);
        let outer_depth = std::mem::replace(&mut control.iteration_depth, self.frame.variables.forks.len());
        self.frame.variables.fork();
        if self.block(body.block)? == Flow::Next {
            self.jump(false);
        }
        self.frame.variables.rewind();
        let control = &mut self.frame.control;
        let jumps = std::mem::replace(&mut control.jumps, outer_jumps);
        control.iteration_depth = outer_depth;

        self.sites.enter(body.place.site);
        let mut paths = Vec::new();
        if progress.stopped.as_constant() != Some(false) {
            paths.push((progress.stopped, Changes::default()));
        }
        let all_go_on = control.returns.len() == returns && !jumps.iter().any(|jump| jump.is_break);
        let mut going_on = Condition::from(false);
        for jump in jumps {
            let joined = if jump.is_break { &mut progress.stopped } else { &mut going_on };
            *joined = *joined | jump.path;
            paths.push((jump.path, jump.changes));
        }
        control.path = if all_go_on { entry } else { going_on };
        self.merge(paths, body.place.span)?;
        Ok(if going_on.as_constant() == Some(false) { Flow::Left } else { Flow::Next })
    }

    fn counted_in_vm(&mut self, range: &Range, start: Var, end: Var, body: &Loop) -> Result<Flow> {
        for (bound, span) in [(start, range.bounds.start.span), (end, range.bounds.end.span)] {
            if !self.require(bound.floor().equal(bound)) {
                self.fix(bound.unguarded_value().into(), "a bound", span)?;
            }
        }
        let test = Test::Count { counter: range.counter, start, end };
        self.loop_in_vm(test, start.less(end), body, self.begin_loop())
    }

    /// Records the rest of a loop as one instruction, whose first step is taken if `first` holds.
    ///
    /// A step that returns changes nothing but stops the loop, and is run again afterwards. So the
    /// loop need not carry a value whose shape is unknown until its body has been recorded.
    fn loop_in_vm(&mut self, test: Test, first: Condition, body: &Loop, progress: Progress) -> Result<Flow> {
        let place = body.place;
        let (carried, mut state) = self.carry(body, |_| true)?;
        let width = state.len();
        self.sites.enter(place.site);
        state.push((self.live() & first).indicator());
        if body.exits.returns {
            // The step that returned, if any.
            state.push((-1.0).into());
        }
        let known_count = match test {
            Test::Count { start, end, .. } => (end - start).as_constant(),
            Test::While(_) => None,
        };
        let limit = known_count.map_or(self.work.max_while_iterations(), |count| count as u64);
        let mut is_endless = false;
        let mut recording = self.begin_body(place, known_count.unwrap_or(1.0))?;
        let goes_on = |state: &[Var]| state[width].not_equal(0.0);
        let state = advm::repeat_while(limit as usize, &state, goes_on, |step, state| {
            self.record_body(&mut recording, body.assigned, step, |this| {
                this.frame.control.entered = goes_on(state);
                this.unpack(&carried, state, body);
                let flow = this.step(test, step, body)?;
                let holds = if flow == Flow::Next { this.next_test(test, step, body)? } else { false.into() };
                is_endless =
                    first.as_constant() == Some(true) && (holds.as_constant() == Some(true) || flow == Flow::Left);
                let mut next = this.pack(&carried, place.span)?;
                this.sites.enter(place.site);
                let control = &this.frame.control;
                let returned = control.returns.iter().fold(Condition::from(false), |any, r| any | r.path);
                for (next, &current) in next.iter_mut().zip(state) {
                    *next = choose(returned, current, *next);
                }
                next.push((control.path & holds).indicator());
                next.extend(state.get(width + 1).map(|&none| choose(returned, step, none)));
                Ok(next)
            })
        });
        let seed = self.end_body(recording)?;
        self.unpack(&carried, &state, body);

        if let Some(&step) = state.get(width + 1) {
            let (path, returned) = (self.frame.control.path, step.greater_equal(0.0));
            self.frame.control.path = path & returned;
            self.frame.variables.fork();
            self.with_stream(seed, step, |this| this.step(test, step, body))?;
            self.frame.variables.rewind();
            self.sites.enter(place.site);
            self.frame.control.path = path & !returned;
        }
        let only_returns = is_endless && body.exits.returns && !body.exits.breaks;
        Ok(self.end_loop(&progress, !only_returns))
    }

    fn step(&mut self, test: Test, step: Var, body: &Loop) -> Result<Flow> {
        if let Test::Count { counter, start, .. } = test {
            self.set_counter(counter, start + step);
        }
        self.run_once(body)
    }

    pub(super) fn run_once(&mut self, body: &Loop) -> Result<Flow> {
        self.iteration(body, &mut self.begin_loop())
    }

    fn next_test(&mut self, test: Test, step: Var, body: &Loop) -> Result<Condition> {
        self.sites.enter(body.place.site);
        match test {
            Test::While(condition) => self.condition(condition, body.place.site),
            Test::Count { start, end, .. } => Ok((start + step + 1.0).less(end)),
        }
    }

    /// The variables that the loop assigns and that have a value already, and those values.
    fn carry(&mut self, body: &Loop, is_whole: impl Fn(Slot) -> bool) -> Result<(Carried, Vec<Var>)> {
        let shapes = body.assigned.iter().filter(|&&slot| is_whole(slot)).filter_map(|&slot| {
            match self.frame.variables.get(slot) {
                Ok(Value::Word(_)) | Err(_) => None,
                Ok(value) => Some((slot, value.shape().to_vec())),
            }
        });
        let carried = Carried(shapes.collect());
        let state = self.pack(&carried, body.place.span)?;
        Ok((carried, state))
    }

    fn pack(&mut self, carried: &Carried, span: Span) -> Result<Vec<Var>> {
        let mut state = Vec::new();
        for (slot, shape) in &carried.0 {
            let value = self.read(*slot, span)?.clone().numeric(span)?;
            if value.shape() != shape {
                let name = self.frame.body.variables[*slot];
                let (before, after) = (describe(shape), value.describe());
                return Err(span.fault(format!(
                    "shape mismatch: `{name}` is {before} before a step of this loop, and {after} after it"
                )));
            }
            self.work.charge(value.elements().len(), span)?;
            state.extend(value.elements());
        }
        Ok(state)
    }

    /// Gives the carried variables their values, and takes them from the others.
    fn unpack(&mut self, carried: &Carried, state: &[Var], body: &Loop) {
        let variables = &mut self.frame.variables;
        for &slot in body.assigned {
            let is_word = matches!(variables.get(slot), Ok(Value::Word(_)) | Err(Absence::WordInLoop));
            let absence = if is_word { Absence::WordInLoop } else { Absence::AssignedInLoop };
            variables.write(slot, Err(absence), body.place.site);
        }
        let values = split(state, carried.0.iter().map(|(_, shape)| &shape[..]));
        for (value, &(slot, _)) in values.zip(&carried.0) {
            variables.write(slot, Ok(value), body.place.site);
        }
    }
}
