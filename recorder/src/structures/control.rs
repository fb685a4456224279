//! Calls, loops, preaccumulated regions and external functions.

use super::{Body, Use, current_options, refuse};
use crate::options::Recorder;
use crate::trace::{Role, fail};
use crate::value::Var;
use crate::var::Condition;
use advm_ir::program::{Kind, Loop};
use advm_vm::internal::has_threads;
use advm_vm::{External, Reversal, Tape};
use rayon::prelude::*;

/// The stand-ins for the results of a function that is not registered, which its caller may well index.
const UNKNOWN_OUTPUTS: usize = 1 << 10;

fn serial(may_not_run: bool) -> Role {
    Role::Trip { has_lanes: false, may_not_run }
}

/// Uses a tape as a function. It is stored once however often it is called, and its parameters keep
/// the values that they were recorded with.
///
/// ```
/// let square = advm::record(&[1.0], |x| vec![x[0] * x[0]])?;
/// let fourth = advm::record(&[1.0], |x| advm::call(&square, &advm::call(&square, x)))?;
/// assert_eq!(fourth.vm().gradient(&[2.0])?, [32.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn call(tape: &Tape, arguments: &[Var]) -> Vec<Var> {
    call_with(tape, arguments, Reversal::Auto)
}

/// As [`call`], with the reversal chosen by the caller instead of by the memory budget.
///
/// ```
/// let square = advm::record(&[1.0], |x| vec![x[0] * x[0]])?;
/// let tape = advm::record(&[1.0], |x| advm::call_with(&square, x, advm::Reversal::Joint))?;
/// assert_eq!(tape.vm().gradient(&[3.0])?, [6.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn call_with(tape: &Tape, arguments: &[Var], reversal: Reversal) -> Vec<Var> {
    let (inputs, outputs) = (tape.inputs().len(), tape.outputs().len());
    if arguments.len() != inputs {
        return refuse(format!("the tape takes {inputs} inputs, but is called with {}", arguments.len()), outputs);
    }
    let parameters: Vec<Var> = tape.parameters().values().iter().map(|&value| value.into()).collect();
    let body = Body { program: Some(tape.program().clone()), captured: Vec::new(), outputs };
    Use::new(Kind::Call { reversal }, &[body], &[arguments, &parameters], outputs).record()
}

#[track_caller]
fn loop_body(may_not_run: bool, state: &[Var], body: impl FnOnce(Var, &[Var]) -> Vec<Var>) -> Body {
    let body = Body::record(serial(may_not_run), &[0.0], state, |step, state| body(step[0], state));
    let returned = body.outputs;
    body.with_state(state.len(), returned)
}

impl Body {
    /// Fails the recording unless a loop's body has returned as many values of the state as it took.
    #[track_caller]
    pub(super) fn with_state(self, taken: usize, returned: usize) -> Body {
        if returned != taken {
            refuse(format!("the loop's state has {taken} values, but its body returns {returned}"), 0);
            return Body { program: None, ..self };
        }
        self
    }
}

/// Applies `body` to a state `count` times, and returns the final state. The body gets the number of
/// the step, from 0, and is recorded once. The adjoint checkpoints the steps as the budget requires.
///
/// ```
/// let tape = advm::record(&[1.0, 2.0], |x| advm::repeat(10, &x[..1], |_, state| vec![state[0] * x[1]]))?;
/// assert_eq!(tape.vm().gradient(&[1.0, 2.0])?, [1024.0, 5120.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn repeat(count: usize, state: &[Var], body: impl FnOnce(Var, &[Var]) -> Vec<Var>) -> Vec<Var> {
    Use::new(
        Kind::Loop(Loop::repeat(count as u64, state.len())),
        &[loop_body(count == 0, state, body)],
        &[state],
        state.len(),
    )
    .record()
}

/// Applies `body` for as long as `condition` holds, which each replay decides afresh. Needing more
/// than `limit` steps is an error.
///
/// ```
/// let tape = advm::record(&[3.0], |x| advm::repeat_while(100, x, |s| s[0].greater(1.0), |_, s| vec![s[0] / 2.0]))?;
/// assert_eq!(tape.vm().gradient(&[100.0])?, [1.0 / 128.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn repeat_while(
    limit: usize,
    state: &[Var],
    condition: impl FnOnce(&[Var]) -> Condition,
    body: impl FnOnce(Var, &[Var]) -> Vec<Var>,
) -> Vec<Var> {
    let mut condition =
        Body::record(serial(false), &super::values(state), &[], |state, _| vec![condition(state).indicator()]);
    let mut body = loop_body(true, state, body);
    body.captured.append(&mut condition.captured);
    Use::new(Kind::While { limit: (limit as u64).min(1 << 40) }, &[condition, body], &[state], state.len()).record()
}

/// Marks a region whose inputs are what it captures. The adjoint keeps the region's Jacobian in place
/// of its slopes, which pays when it has many operations but few inputs and outputs.
///
/// ```
/// let tape = advm::record(&[0.0], |x| advm::preaccumulate(|| vec![(0..1000).fold(x[0], |y, _| y.sin())]))?;
/// assert_eq!(tape.vm().gradient(&[0.0])?, [1.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn preaccumulate(region: impl FnOnce() -> Vec<Var>) -> Vec<Var> {
    let body = Body::record(Role::Body, &[], &[], |_, _| region());
    let outputs = body.outputs;
    Use::new(Kind::Regions {}, &[body], &[], outputs).record()
}

/// Marks `count` regions as [`preaccumulate`] does, and returns the outputs of each. They may share
/// inputs, and are recorded and later preaccumulated on several threads at once.
///
/// ```
/// let tape = advm::record(&[1.0], |x| advm::preaccumulate_each(3, |k| vec![x[0] * k as f64]).concat())?;
/// assert_eq!(tape.vm().jacobian(&[5.0])?, [0.0, 1.0, 2.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn preaccumulate_each(count: usize, region: impl Fn(usize) -> Vec<Var> + Sync) -> Vec<Vec<Var>> {
    let options = Recorder { monitor: None, ..current_options() };
    let record = |number| Body::record_with(options.clone(), Role::Body, &[], &[], |_, _| region(number));
    let (bodies, errors): (Vec<Body>, Vec<_>) =
        if has_threads() { (0..count).into_par_iter().map(record).unzip() } else { (0..count).map(record).unzip() };
    errors.into_iter().flatten().for_each(fail);
    let mut results =
        Use::new(Kind::Regions {}, &bodies, &[], bodies.iter().map(|body| body.outputs).sum()).record().into_iter();
    bodies.iter().map(|body| results.by_ref().take(body.outputs).collect()).collect()
}

/// Calls the function that was [`register`](crate::register)ed under a name.
///
/// ```
/// let cube = advm::External::new(1, 1, |x, y| Ok(y[0] = x[0].powi(3))).jacobian(|x, j| Ok(j[0] = 3.0 * x[0] * x[0]));
/// advm::register("cube", cube);
/// let tape = advm::record(&[1.0], |x| advm::external("cube", x))?;
/// assert_eq!(tape.vm().gradient(&[2.0])?, [12.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn external(name: &str, arguments: &[Var]) -> Vec<Var> {
    match External::find(name).map(|function| function.shape()) {
        Err(error) => refuse(error.to_string(), arguments.len().max(UNKNOWN_OUTPUTS)),
        Ok((inputs, outputs)) if inputs != arguments.len() => refuse(
            format!("the external function `{name}` takes {inputs} inputs, but is called with {}", arguments.len()),
            outputs,
        ),
        Ok((inputs, outputs)) => {
            Use::new(Kind::External { name: name.to_owned(), inputs, outputs }, &[], &[arguments], outputs).record()
        }
    }
}
