//! `if`, calls and the statements that leave a block early.

use std::rc::Rc;

use advm::{Condition, Var, select};

use super::variables::{Changes, Variables};
use super::{Frame, Interpreter};
use crate::diagnostic::{Result, Span};
use crate::model::ast::{Arm, Body, Call, Expr, Place};
use crate::model::limits::{self, MAX_CALL_DEPTH, MAX_RECURSIVE_CALLS};
use crate::model::value::{Array, Value};

#[derive(Clone, Copy, PartialEq)]
pub enum Flow {
    /// Some path reaches the next statement.
    Next,
    /// Every path has left by `return`, `break` or `continue`.
    Left,
}

/// Which way a function, or a body of the VM, has come.
pub struct Control {
    /// The condition under which it was entered.
    pub entered: Condition,
    /// The condition, from there on, under which the current statement is reached.
    pub path: Condition,
    pub returns: Vec<Return>,
    /// Of the innermost loop's current iteration.
    pub jumps: Vec<Jump>,
    /// The number of forks that were open when that iteration began.
    pub iteration_depth: usize,
}

pub struct Return {
    pub path: Condition,
    value: Value,
    place: Place,
}

pub struct Jump {
    pub is_break: bool,
    pub path: Condition,
    /// Since the start of the iteration.
    pub changes: Changes,
}

impl Control {
    pub fn new(entered: Condition) -> Self {
        let path = true.into();
        Self { entered, path, returns: Vec::new(), jumps: Vec::new(), iteration_depth: 0 }
    }

    fn exits(&self) -> usize {
        self.returns.len() + self.jumps.len()
    }
}

/// A `select` that keeps a constant which both sides agree on, so it can still index or count.
pub fn choose(condition: Condition, yes: Var, no: Var) -> Var {
    match (yes.as_constant(), no.as_constant()) {
        (Some(a), Some(b)) if a.to_bits() == b.to_bits() => yes,
        _ => select(condition, yes, no),
    }
}

/// Nothing if the two differ in a way that no recorded value can decide.
pub fn choose_value(condition: Condition, yes: &Value, no: &Value) -> Option<Value> {
    match (yes, no) {
        (Value::Word(a), Value::Word(b)) => (a == b).then(|| yes.clone()),
        (Value::Array(a), Value::Array(b)) if Rc::ptr_eq(a, b) => Some(yes.clone()),
        (Value::Array(a), Value::Array(b)) if a.shape() == b.shape() => {
            let pairs = a.elements().iter().zip(b.elements());
            Some(Value::shaped(a.shape(), pairs.map(|(&a, &b)| choose(condition, a, b)).collect()))
        }
        _ => {
            let [yes, no] = [yes, no].map(|side| side.number(Span::START).ok());
            Some(Value::Number(choose(condition, yes?, no?)))
        }
    }
}

impl<'a> Interpreter<'a> {
    pub(super) fn conditional(&mut self, arms: &[Arm]) -> Result<Flow> {
        for (position, arm) in arms.iter().enumerate() {
            let condition = self.arm_condition(arm)?;
            match condition.as_constant() {
                Some(true) => return self.block(arm.block),
                Some(false) => {}
                None => return self.all_arms(condition, &arms[position..]),
            }
        }
        Ok(Flow::Next)
    }

    fn arm_condition(&mut self, arm: &Arm) -> Result<Condition> {
        arm.condition.as_ref().map_or(Ok(true.into()), |condition| self.condition(condition, arm.place.site))
    }

    /// Runs every arm that some point could take. `first` is the condition of the first.
    fn all_arms(&mut self, first: Condition, arms: &[Arm]) -> Result<Flow> {
        let entry = self.frame.control.path;
        let (exits, place) = (self.frame.control.exits(), arms[0].place);
        let missing_else = Arm { condition: None, block: &[], place };
        let mut survivors = Vec::new();
        let mut remaining = entry;
        for (position, arm) in arms.iter().chain([&missing_else]).enumerate() {
            self.frame.control.path = remaining;
            let condition = if position == 0 { first } else { self.arm_condition(arm)? };
            if condition.as_constant() == Some(false) {
                continue;
            }
            self.sites.enter(arm.place.site);
            self.frame.control.path = remaining & condition;
            remaining = remaining & !condition;

            self.frame.variables.fork();
            let flow = self.block(arm.block)?;
            let changes = self.frame.variables.rewind();
            if flow == Flow::Next {
                survivors.push((condition, changes, self.frame.control.path));
            }
            if condition.as_constant() == Some(true) {
                break;
            }
        }
        self.sites.enter(place.site);
        self.frame.control.path = match self.frame.control.exits() == exits {
            true => entry,
            false => survivors.iter().fold(Condition::from(false), |any, arm| any | arm.2),
        };
        self.merge(survivors.into_iter().map(|arm| (arm.0, arm.1)).collect(), place.span)
    }

    pub(super) fn merge(&mut self, paths: Vec<(Condition, Changes)>, span: Span) -> Result<Flow> {
        let flow = if paths.is_empty() { Flow::Left } else { Flow::Next };
        let work = self.frame.variables.merge(paths, &mut self.sites);
        self.work.charge(work, span)?;
        Array::check_total(span)?;
        Ok(flow)
    }

    /// Evaluates an expression that is reached only when `condition` holds.
    pub(super) fn evaluate_if(&mut self, condition: Condition, expression: &Expr) -> Result<Value> {
        let path = self.frame.control.path;
        self.frame.control.path = path & condition;
        let value = self.evaluate(expression);
        self.frame.control.path = path;
        value
    }

    pub(super) fn jump(&mut self, is_break: bool) -> Flow {
        let Frame { variables, control, .. } = &mut self.frame;
        let changes = variables.changes_since(control.iteration_depth);
        control.jumps.push(Jump { is_break, path: control.path, changes });
        Flow::Left
    }

    pub(super) fn return_value(&mut self, value: &Expr, place: Place) -> Result<Flow> {
        let value = self.evaluate(value)?;
        let control = &mut self.frame.control;
        control.returns.push(Return { path: control.path, value, place });
        Ok(Flow::Left)
    }

    pub(super) fn call_function(&mut self, call: &Call, body: &'a Body<'a>) -> Result<Value> {
        let span = call.place.span;
        let mut variables = Variables::new(body.variables.len());
        for (slot, argument) in call.arguments.iter().enumerate() {
            variables.bind(slot, Ok(self.evaluate(argument)?));
        }
        self.work.charge(1 + body.variables.len(), span)?;
        self.check_recursion(call)?;

        self.sites.enter(call.place.site);
        let callee = Frame::new(body, variables, self.live());
        self.callers.push(std::mem::replace(&mut self.frame, callee));
        self.import();
        self.active_calls[call.callee] += 1;
        let flow = limits::with_stack(|| self.block(body.block));
        self.active_calls[call.callee] -= 1;
        let returns = std::mem::take(&mut self.frame.control.returns);
        self.frame = self.callers.pop().expect("the caller was pushed above");

        let mut returns = returns.into_iter().rev();
        let (Flow::Left, Some(last)) = (flow?, returns.next()) else {
            return Err(span
                .fault("this call can reach the end of its function without a `return`")
                .advise("the tape keeps every path, so each must return a value"));
        };
        returns.try_fold(last.value, |later, Return { path, value, place }| {
            self.sites.enter(place.site);
            self.work.charge(value.elements().len(), place.span)?;
            choose_value(path, &value, &later).ok_or_else(|| {
                let (this, later) = (value.describe(), later.describe());
                place
                    .span
                    .fault(format!("shape mismatch: this returns {this}, and a later path {later}"))
                    .advise("a recorded value can choose only between numbers, or arrays of one shape")
            })
        })
    }

    fn check_recursion(&mut self, call: &Call) -> Result<()> {
        if self.active_calls[call.callee] > 0 {
            self.recursive_calls += 1;
        } else if self.callers.is_empty() {
            self.recursive_calls = 0;
        }
        let excess = if self.callers.len() >= MAX_CALL_DEPTH {
            format!("calls are nested more than {MAX_CALL_DEPTH} deep")
        } else if self.recursive_calls > MAX_RECURSIVE_CALLS {
            format!("this recursion makes more than {MAX_RECURSIVE_CALLS} calls")
        } else {
            return Ok(());
        };
        let help = match self.is_speculative() {
            true => "both sides of an `if` on a recorded value are kept, so it cannot end a recursion: use `while`",
            false => "write it as a loop",
        };
        Err(call.place.span.fault(format!("{excess}, the limit")).advise(help))
    }
}
