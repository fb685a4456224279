//! Reapplication: a tape's derivative as a new tape. The tape is replayed on `Var`, with the slopes
//! of the same table of elementals, while that is being recorded.

use crate::frontend::{self, SiteId};
use crate::options::Recorder;
use crate::ports::Ports;
use crate::trace::{named_site, set_named_site};
use crate::value::Var;
use advm_ir::elemental::functions::chain;
use advm_ir::elemental::{MAX_ARITY, Op, Slope};
use advm_ir::program::{Interpreter, Kind, Operation, Program, Quota, Structure, Unroller, unroll};
use advm_vm::{Error, Mode, Signature, Tape};
use rustc_hash::FxHashMap;

/// Structures are unrolled, and the slopes of all operations are held in memory.
const MOST_OPERATIONS: u64 = 1 << 26;

/// Makes a tape of what a mode computes. It can be saved, run and derived again, which gives
/// derivatives of any order.
///
/// Its inputs are those of the tape, then `direction` and `weights` where the mode takes them, which
/// are recorded as ones. Its outputs are those of the tape, then `tangent`, `adjoint` and
/// `tangent_over_adjoint` where the mode yields them. A name that is taken gets a number.
///
/// Guards and parameters carry over. Structures are unrolled, a `while` loop behind guards; linear
/// solves, solvers and external functions are refused.
///
/// ```
/// use advm::Mode;
///
/// let cube = advm::record(&[1.0], |x| vec![x[0].powi(3)])?;
/// let slope = advm::derive(&cube, Mode::Adjoint)?;
/// assert_eq!(slope.vm().primal(&[2.0, 1.0])?.outputs, [8.0, 12.0]);
/// let third = slope.vm().hessian(&[2.0, 1.0], &[0.0, 1.0])?[0];
/// assert_eq!(third, 6.0);
/// # Ok::<(), advm::Error>(())
/// ```
pub fn derive(tape: &Tape, mode: Mode) -> Result<Tape, Error> {
    let (inputs, outputs) = (tape.inputs().len(), tape.outputs().len());
    let inner = if mode == Mode::TangentOverAdjoint { derive(tape, Mode::Adjoint)? } else { tape.clone() };
    Recorder::new().schedule(tape.program().schedule()).try_record_named(|ports| {
        let x = declare(tape.inputs(), |name, shape, values| ports.input_array(name, shape, values));
        let parameters = declare(tape.parameters(), |name, shape, values| ports.parameter_array(name, shape, values));
        let mut ones = |wanted: bool, name, len| {
            let name = unused_name(name, &[tape.inputs(), tape.parameters()]);
            if wanted { ports.inputs(&name, &vec![1.0; len]) } else { Vec::new() }
        };
        let (v, w) = (ones(mode.has_direction(), "direction", inputs), ones(mode.has_weights(), "weights", outputs));
        let results = if mode == Mode::Adjoint {
            let [y, adjoint] = adjoint(tape.program(), &x, &parameters, &w)?;
            [y, Vec::new(), adjoint, Vec::new()]
        } else {
            let [mut y, mut tangent] = tangent(inner.program(), &[x, w, parameters].concat(), &v)?;
            let (adjoint, second) = (y.split_off(outputs), tangent.split_off(outputs));
            [y, tangent, adjoint, second]
        };
        declare_outputs(ports, tape.outputs(), mode, &results);
        Ok(())
    })
}

fn declare(signature: &Signature, mut port: impl FnMut(&str, &[usize], &[f64]) -> Vec<Var>) -> Vec<Var> {
    let mut values = signature.values();
    signature
        .ports()
        .iter()
        .flat_map(|own| port(own.name(), own.shape(), values.split_off(..own.len()).unwrap_or_default()))
        .collect()
}

fn declare_outputs(ports: &mut Ports, signature: &Signature, mode: Mode, [y, derivatives @ ..]: &[Vec<Var>; 4]) {
    let mut y = &y[..];
    for port in signature.ports() {
        ports.output_array(port.name(), port.shape(), y.split_off(..port.len()).unwrap_or_default());
    }
    let yielded = [mode.has_direction(), mode.has_weights(), mode == Mode::TangentOverAdjoint];
    for ((name, values), yielded) in
        ["tangent", "adjoint", "tangent_over_adjoint"].into_iter().zip(derivatives).zip(yielded)
    {
        if yielded {
            ports.outputs(&unused_name(name, &[signature]), values);
        }
    }
}

fn unused_name(stem: &str, taken: &[&Signature]) -> String {
    let mut names = std::iter::once(stem.to_owned()).chain((2..).map(|number| format!("{stem}{number}")));
    names.find(|name| taken.iter().all(|signature| !signature.has_port(name))).expect("some number is free")
}

/// The outputs and their tangents. The direction is for the first inputs.
fn tangent(program: &Program, inputs: &[Var], direction: &[Var]) -> Result<[Vec<Var>; 2], Error> {
    let inputs = inputs.iter().enumerate().map(|(i, &input)| (input, direction.get(i).copied()));
    let outputs = Replay::new(Forward).run(program, inputs.collect())?;
    Ok(<[_; 2]>::from(
        outputs.into_iter().map(|(y, tangent)| (y, tangent.unwrap_or_default())).collect::<(Vec<_>, Vec<_>)>(),
    ))
}

/// The outputs, and the adjoints of `x`. The other inputs follow `x`.
pub(crate) fn adjoint(program: &Program, x: &[Var], others: &[Var], weights: &[Var]) -> Result<[Vec<Var>; 2], Error> {
    let mut replay = Replay::new(Reverse { values: x.len() as u32, edges: Vec::new() });
    let inputs =
        x.iter().zip(0..).map(|(&x, number)| (x, Some(number))).chain(others.iter().map(|&other| (other, None)));
    let outputs = replay.run(program, inputs.collect())?;
    let mut adjoints = vec![None; replay.sweep.values as usize];
    for (&(_, number), &weight) in outputs.iter().zip(weights) {
        number.into_iter().for_each(|number| accumulate(&mut adjoints[number as usize], Slope::One, weight));
    }
    for edge in replay.sweep.edges.iter().rev() {
        if let Some(weight) = adjoints[edge.result as usize] {
            edge.site.into_iter().for_each(frontend::set_site_id);
            accumulate(&mut adjoints[edge.operand as usize], edge.slope, weight);
        }
    }
    Ok([
        outputs.iter().map(|output| output.0).collect(),
        adjoints[..x.len()].iter().map(|adjoint| adjoint.unwrap_or_default()).collect(),
    ])
}

fn accumulate(total: &mut Option<Var>, slope: Slope<Var>, along: Var) {
    let term = match slope {
        Slope::One => along,
        Slope::MinusOne => -along,
        Slope::Of(slope) => chain(slope, along),
        Slope::Zero | Slope::Cofactor => unreachable!("the replay resolves these"),
    };
    *total = Some(total.map_or(term, |total| total + term));
}

/// What goes with each value that is differentiated.
trait Sweep {
    type Derivative: Copy;
    const CARRIES_TANGENTS: bool = false;
    /// Adds the dependence of a result on one operand.
    fn link(
        &mut self,
        result: &mut Option<Self::Derivative>,
        operand: Self::Derivative,
        slope: Slope<Var>,
        site: Option<SiteId>,
    );
}

struct Forward;

impl Sweep for Forward {
    type Derivative = Var;
    const CARRIES_TANGENTS: bool = true;

    fn link(&mut self, result: &mut Option<Var>, operand: Var, slope: Slope<Var>, _: Option<SiteId>) {
        accumulate(result, slope, operand);
    }
}

struct Reverse {
    values: u32,
    edges: Vec<Edge>,
}

struct Edge {
    result: u32,
    operand: u32,
    slope: Slope<Var>,
    site: Option<SiteId>,
}

impl Sweep for Reverse {
    type Derivative = u32;

    fn link(&mut self, result: &mut Option<u32>, operand: u32, slope: Slope<Var>, site: Option<SiteId>) {
        let result = *result.get_or_insert_with(|| {
            self.values += 1;
            self.values - 1
        });
        self.edges.push(Edge { result, operand, slope, site });
    }
}

type Value<S> = (Var, Option<<S as Sweep>::Derivative>);

struct Replay<S> {
    sweep: S,
    quota: Quota,
    sites: FxHashMap<(*const Program, u32), Option<SiteId>>,
    site: Option<SiteId>,
    /// To put back afterwards.
    outer_site: Option<SiteId>,
}

impl<S> Drop for Replay<S> {
    fn drop(&mut self) {
        set_named_site(self.outer_site);
    }
}

impl<S: Sweep> Replay<S> {
    fn new(sweep: S) -> Replay<S> {
        Replay {
            sweep,
            quota: Quota::new(MOST_OPERATIONS, "derive"),
            sites: FxHashMap::default(),
            site: None,
            outer_site: named_site(),
        }
    }

    fn run(&mut self, program: &Program, inputs: Vec<Value<S>>) -> Result<Vec<Value<S>>, Error> {
        self.enter(program)?;
        program.walk(self, inputs)
    }

    fn go_to(&mut self, program: &Program, site: u32) {
        self.site = *self.sites.entry((program, site)).or_insert_with(|| program.site(site).map(frontend::site_id));
        self.site.into_iter().for_each(frontend::set_site_id);
    }

    fn elemental(&mut self, op: Op, active: u8, operands: [Value<S>; MAX_ARITY]) -> Value<S> {
        let values = operands.map(|operand| operand.0);
        let (result, mut derivative) = (Var::any_elemental(op, values), None);
        self.quota.count();
        for k in (0..op.arity()).filter(|k| (active & op.differentiable()) >> k & 1 != 0) {
            if let Some(operand) = operands[k].1 {
                if S::CARRIES_TANGENTS && op.is_divisor(k) {
                    let mut relative = None;
                    self.sweep.link(&mut relative, operand, op.slope(0, values, result), self.site);
                    relative
                        .into_iter()
                        .for_each(|own| self.sweep.link(&mut derivative, own, Slope::Of(-result), self.site));
                    continue;
                }
                let slope = match op.slope(k, values, result) {
                    slope @ Slope::Cofactor => Slope::Of(slope.number(k, values)),
                    slope => slope,
                };
                self.sweep.link(&mut derivative, operand, slope, self.site);
            }
        }
        (result, derivative)
    }
}

impl<S: Sweep> Interpreter for Replay<S> {
    type Value = Value<S>;

    fn constant(&mut self, value: f64) -> Value<S> {
        (Var::constant(value), None)
    }

    fn passive(&mut self, value: Value<S>) -> Value<S> {
        (value.0, None)
    }

    fn apply(
        &mut self,
        program: &Program,
        step: Operation,
        operands: [Value<S>; MAX_ARITY],
    ) -> Result<Value<S>, Error> {
        self.go_to(program, step.site);
        let result = self.elemental(step.op, step.active, operands);
        if step.op.is_guard() && result.0.value != 0.0 {
            return Err(Error::recording(
                "the tape cannot be derived: unrolled, it fails a guard at its recording point",
                program.site(step.site).cloned(),
            ));
        }
        Ok(result)
    }

    fn structure(
        &mut self,
        program: &Program,
        structure: &Structure,
        site: u32,
        _: u32,
        arguments: Vec<Value<S>>,
    ) -> Result<Vec<Value<S>>, Error> {
        unroll(self, program, structure, site, &arguments)?.ok_or_else(|| {
            let what = match &structure.kind {
                Kind::External { name, .. } => format!("the external function {name:?}"),
                kind => format!("`{}`", kind.name()),
            };
            let message = format!("`derive` cannot unroll {what}, though the modes of the VM can run it");
            Error::recording(message, program.site(site).cloned())
        })
    }
}

impl<S: Sweep> Unroller for Replay<S> {
    fn holds(&mut self, program: &Program, site: u32, condition: &Value<S>) -> bool {
        self.go_to(program, site);
        condition.0.guarded_value() != 0.0
    }

    fn enter(&mut self, body: &Program) -> Result<(), Error> {
        self.quota.enter(body)
    }
}
