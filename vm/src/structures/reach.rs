//! Finds whether a failure reaches an output or a guard.
//!
//! A solver may fail on the side of a `select` that is not taken. NaN cannot mark its results, since `min` and comparisons swallow
//! it. So a replay that has failed is followed one operation at a time, with the failure beside each value that depends on it.

use super::evaluator::Evaluator;
use crate::build::alone;
use crate::runtime::{Context, Excused, Monitor, Watch};
use advm_ir::elemental::{MAX_ARITY, Op};
use advm_ir::program::{Interpreter, Kind, Operation, Program, Structure, Unroller, unroll};
use advm_ir::{Error, Result};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

#[derive(Clone)]
struct Value {
    number: f64,
    failure: Option<Rc<Error>>,
}

fn sound(numbers: &[f64]) -> Vec<Value> {
    numbers.iter().map(|&number| Value { number, failure: None }).collect()
}

fn numbers(values: &[Value]) -> Vec<f64> {
    values.iter().map(|value| value.number).collect()
}

fn first_failure(values: &[Value]) -> Option<Rc<Error>> {
    values.iter().find_map(|value| value.failure.clone())
}

fn can_fail_within(structure: &Structure) -> bool {
    let mut inner = structure.bodies.iter().flat_map(|body| &body.structures);
    inner.any(|inner| inner.kind.can_fail() || !inner.bodies.iter().all(|body| body.is_plain()))
}

struct Reach<'a> {
    context: &'a mut Context,
    differentiates: bool,
    excused: Arc<Excused>,
    evaluators: HashMap<*const Structure, Evaluator>,
    /// The failure that the condition of the `while` loop at hand depends on.
    undecided: Option<Rc<Error>>,
    /// Whether the error on its way up ends the replay, as one does that a guard depends on.
    is_final: bool,
}

/// After a replay of `program` has ended in `error`: what a second one may leave out. It is an error if a failure matters.
#[cold]
pub(crate) fn excuse(
    error: Error,
    program: &Program,
    inputs: &[f64],
    differentiates: bool,
    context: &mut Context,
) -> Result<Arc<Excused>> {
    if !matches!(error, Error::Solver { .. }) {
        return Err(error);
    }
    let members = context.members.take();
    let mut reach = Reach::new(context, differentiates);
    let (outputs, excused) = (program.walk(&mut reach, sound(inputs)), reach.excused);
    context.members = members;
    match first_failure(&outputs?) {
        Some(failure) => Err(Error::clone(&failure)),
        None if excused.is_empty() => Err(error),
        None => Ok(excused),
    }
}

/// The results of a structure, with the same bits as in any replay. If some depend on a failure, that comes with them.
pub fn evaluate_structure(
    structure: &Structure,
    arguments: &[f64],
    monitor: Option<Monitor>,
) -> Result<(Vec<f64>, Option<Error>)> {
    let context = &mut Context { watch: Watch::new(monitor), ..Context::default() };
    context.watch.start(structure.work);
    match Evaluator::default().run(structure, arguments, false, context) {
        Err(Error::Solver { .. }) if can_fail_within(structure) => {
            let results = alone(structure)?.walk(&mut Reach::new(context, false), sound(arguments))?;
            Ok((numbers(&results), first_failure(&results).as_deref().cloned()))
        }
        Err(failure @ Error::Solver { .. }) => Ok((vec![f64::NAN; structure.results], Some(failure))),
        outcome => outcome.map(|results| (results, None)),
    }
}

impl<'a> Reach<'a> {
    fn new(context: &'a mut Context, differentiates: bool) -> Reach<'a> {
        let (excused, evaluators) = Default::default();
        Reach { context, differentiates, excused, evaluators, undecided: None, is_final: false }
    }

    /// The failure that each result depends on, unless all depend on all arguments.
    fn follow(
        &mut self,
        program: &Program,
        structure: &Structure,
        site: u32,
        arguments: &[Value],
    ) -> Result<Option<Vec<Option<Rc<Error>>>>> {
        if first_failure(arguments).is_none() && !can_fail_within(structure) {
            return Ok(None);
        }
        let all = |failure| Some(vec![Some(failure); structure.results]);
        match (unroll(self, program, structure, site, arguments), self.undecided.take()) {
            // A `while` loop has passed its limit.
            (Err(failure @ Error::Solver { .. }), _) if !self.is_final => Ok(all(Rc::new(failure))),
            (Ok(_), Some(failure)) => Ok(all(failure)),
            (results, _) => Ok(results?.map(|results| results.into_iter().map(|result| result.failure).collect())),
        }
    }
}

impl Interpreter for Reach<'_> {
    type Value = Value;
    const UNROLLS: bool = false;

    fn constant(&mut self, number: f64) -> Value {
        Value { number, failure: None }
    }

    fn apply(&mut self, program: &Program, step: Operation, operands: [Value; MAX_ARITY]) -> Result<Value> {
        self.context.watch.count(1)?;
        let (op, values) = (step.op, [0, 1, 2].map(|k| operands[k].number));
        let untaken = (op == Op::Select).then(|| 1 + usize::from(values[0] != 0.0));
        let failure = (0..op.arity()).filter(|&k| Some(k) != untaken).find_map(|k| operands[k].failure.clone());
        let number = op.evaluate(values);
        match (op.guarded(), failure) {
            (Some(_), Some(failure)) => {
                self.is_final = true;
                Err(Error::clone(&failure))
            }
            (Some(test), None) if number != 0.0 => {
                Err(Error::guard(test, [values[0], values[1]], program.site(step.site).cloned()))
            }
            (_, failure) => Ok(Value { number, failure }),
        }
    }

    fn structure(
        &mut self,
        program: &Program,
        structure: &Structure,
        site: u32,
        _: u32,
        arguments: Vec<Value>,
    ) -> Result<Vec<Value>> {
        let (followed, given) = (self.follow(program, structure, site, &arguments)?, first_failure(&arguments));
        // The numbers come from a replay, since sums that are unrolled run in another order.
        let differentiates = self.differentiates && matches!(structure.kind, Kind::Root { .. } | Kind::Minimum { .. });
        let (evaluator, arguments) = (self.evaluators.entry(structure).or_default(), numbers(&arguments));
        let run = |context: &mut Context| evaluator.run(structure, &arguments, differentiates, context);
        let (results, failures) = match self.context.excusing(Some(self.excused.clone()), run) {
            Ok(results) => (results, followed.unwrap_or_else(|| vec![given; structure.results])),
            Err(failure @ Error::Solver { .. }) if structure.kind.can_fail() => {
                Arc::make_mut(&mut self.excused).insert(structure, &arguments);
                let earlier = given.or_else(|| followed?.into_iter().flatten().next());
                let failure = earlier.unwrap_or_else(|| Rc::new(failure.located(program.site(site))));
                (vec![f64::NAN; structure.results], vec![Some(failure); structure.results])
            }
            Err(error) => {
                self.is_final = true;
                return Err(given.filter(|_| matches!(error, Error::Guard(_))).as_deref().cloned().unwrap_or(error));
            }
        };
        Ok(results.into_iter().zip(failures).map(|(number, failure)| Value { number, failure }).collect())
    }
}

impl Unroller for Reach<'_> {
    fn holds(&mut self, _: &Program, _: u32, condition: &Value) -> bool {
        self.undecided.clone_from(&condition.failure);
        self.undecided.is_none() && condition.number != 0.0
    }

    fn enter(&mut self, _: &Program) -> Result<()> {
        self.context.watch.count(1)
    }
}
