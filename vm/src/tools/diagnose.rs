//! Follows a replay one operation at a time, to find where results stop being finite, and kinks.

use crate::build::alone;
use crate::plan::{Goal, Width};
use crate::runtime::{Context, Engine};
use crate::structures::{engine, excuse};
use advm_ir::elemental::{Dual, Elemental, MAX_ARITY, Op, Scalar, Visitor};
use advm_ir::program::{Interpreter, Operation, Program, Quota, Structure, Unroller, unroll};
use advm_ir::real::Real;
use advm_ir::site::Site;
use advm_ir::{Error, Result};
use serde::Serialize;
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::rc::Rc;

/// The slopes of all operations are held in memory.
const MOST_OPERATIONS: u64 = 1 << 23;
pub(super) const MOST_FINDINGS: usize = 10;

type Number = Dual<f64>;

/// Something about a point that a user should know.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// What was found, with the operation and its operands.
    pub message: String,
    /// Where the operation was recorded.
    pub site: Option<Site>,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.site.iter().try_for_each(|site| write!(f, ", at {site}"))
    }
}

/// For the value and for the tangent, where it stopped being finite, if it has.
type Origins = [Option<Rc<Finding>>; 2];
type Adjoint = (Number, Origins);

#[derive(Clone)]
struct Value {
    number: Number,
    /// Whether it changes with the inputs.
    varies: bool,
    /// Its place among the adjoints, if it is differentiated.
    adjoint: Option<u32>,
    origins: Origins,
}

enum Link {
    Slope { result: u32, operand: u32, slope: Number, op: Op, operands: [f64; MAX_ARITY], site: Option<Rc<Site>> },
    Opaque(Box<Opaque>),
}

/// A structure that is run whole.
struct Opaque {
    engine: Engine,
    context: Context,
    name: &'static str,
    site: Option<Site>,
    arguments: Vec<Option<u32>>,
    first_result: u32,
}

struct Trace {
    /// The planes that the replay needs. A tape may lack the rules for the second.
    planes: usize,
    adjoints: u32,
    quota: Quota,
    on_kink: bool,
    /// The results of `stop_gradient`, in order, and those of another point that are to take their place.
    stops: Vec<f64>,
    held: Option<Vec<f64>>,
    /// Whether one is in a structure that is run whole.
    hides_stops: bool,
    links: Vec<Link>,
    findings: Vec<Finding>,
    reported: HashSet<(&'static str, Option<Site>)>,
    sites: HashMap<(*const Program, u32), Option<Rc<Site>>>,
}

fn parts(number: Number) -> [f64; 2] {
    [number.value, number.tangent]
}

fn describe(op: Op, operands: [f64; MAX_ARITY]) -> String {
    format!(
        "{}({})",
        op.name(),
        operands[..op.arity()].iter().map(|operand| format!("{operand:?}")).collect::<Vec<_>>().join(", ")
    )
}

/// Passes on the origin of each part that is not finite, or makes this the origin.
fn origins<'a>(
    number: Number,
    causes: impl Iterator<Item = &'a Origins> + Clone,
    here: impl Fn(usize, f64) -> Finding,
) -> Origins {
    [0, 1].map(|plane| {
        let part = Some(parts(number)[plane]).filter(|part| !part.is_finite())?;
        Some(causes.clone().find_map(|cause| cause[plane].clone()).unwrap_or_else(|| Rc::new(here(plane, part))))
    })
}

fn is_kink(op: Op, [a, b, _]: [f64; MAX_ARITY]) -> bool {
    match op {
        Op::Abs | Op::Sign => a == 0.0,
        Op::Copysign => a == 0.0 || b == 0.0,
        Op::Hypot => a == 0.0 && b == 0.0,
        Op::Floor | Op::Ceil => a == a.trunc(),
        Op::Trunc => a == a.trunc() && a != 0.0,
        Op::Round | Op::RoundEven => a.fract().abs() == 0.5,
        Op::Rem => a != 0.0 && a % b == 0.0,
        Op::Min | Op::Max | Op::Minimum | Op::Maximum | Op::Less | Op::LessEqual | Op::Equal => a == b,
        _ => op.guarded().is_some_and(|(comparison, _)| comparison.starts_with('<')) && a == b,
    }
}

impl Trace {
    fn note(&mut self, kind: &'static str, site: Option<&Site>, message: impl FnOnce() -> String) {
        if self.findings.len() < MOST_FINDINGS && self.reported.insert((kind, site.cloned())) {
            self.findings.push(Finding { message: message(), site: site.cloned() });
        }
    }

    fn new_adjoints(&mut self, count: usize) -> u32 {
        self.adjoints += count as u32;
        self.adjoints - count as u32
    }

    fn reverse(&mut self, adjoints: &mut [Adjoint]) -> Result<()> {
        let what = ["the adjoint", "the tangent of the adjoint"];
        let add = |(total, total_origins): &mut Adjoint,
                   term: Number,
                   cause: &Origins,
                   of: &dyn Fn() -> (String, Option<Site>)| {
            *total = *total + term;
            *total_origins = origins(*total, [&*total_origins, cause].into_iter(), |plane, part| {
                let (operation, site) = of();
                Finding {
                    message: format!("in the reverse sweep, {} first becomes {part} through {operation}", what[plane]),
                    site,
                }
            });
        };
        while let Some(link) = self.links.pop() {
            match link {
                Link::Slope { result, operand, slope, op, operands, site } => {
                    let (weight, cause) = adjoints[result as usize].clone();
                    let term = advm_ir::elemental::functions::chain(weight, slope);
                    if (weight.value * slope.value).is_nan()
                        && weight.value.chain(slope.value) == 0.0
                        && op != Op::Select
                    {
                        self.note("absorbed", site.as_deref(), || {
                            format!("a zero absorbed an infinite or undefined slope: {} has the slope {:?} and the adjoint {:?}", describe(op, operands), slope.value, weight.value)
                        });
                    }
                    let of = || {
                        (
                            format!("{}, whose slope is {:?}", describe(op, operands), slope.value),
                            site.as_deref().cloned(),
                        )
                    };
                    add(&mut adjoints[operand as usize], term, &cause, &of);
                }
                Link::Opaque(mut opaque) => {
                    let results =
                        adjoints[opaque.first_result as usize..][..opaque.engine.program().output_count].to_vec();
                    let weights: Vec<f64> = (0..self.planes)
                        .flat_map(|plane| results.iter().map(move |result| parts(result.0)[plane]))
                        .collect();
                    let (cause, count) = (
                        [0, 1].map(|plane| results.iter().find_map(|result| result.1[plane].clone())),
                        opaque.arguments.len(),
                    );
                    let mut terms = vec![0.0; 2 * count];
                    opaque.engine.reverse(&mut opaque.context, &weights, &mut terms)?;
                    for (at, argument) in
                        opaque.arguments.iter().enumerate().filter_map(|(at, argument)| Some((at, (*argument)?)))
                    {
                        let term = Dual { value: terms[at], tangent: terms[count + at] };
                        add(&mut adjoints[argument as usize], term, &cause, &|| {
                            (opaque.name.to_owned(), opaque.site.clone())
                        });
                    }
                }
            }
        }
        Ok(())
    }
}

impl Interpreter for Trace {
    type Value = Value;

    fn constant(&mut self, value: f64) -> Value {
        Value { number: Number::constant(value), varies: false, adjoint: None, origins: Origins::default() }
    }

    fn passive(&mut self, value: Value) -> Value {
        Value { number: Number::constant(value.number.value), adjoint: None, ..value }
    }

    fn apply(&mut self, program: &Program, step: Operation, operands: [Value; MAX_ARITY]) -> Result<Value> {
        struct Apply([Number; MAX_ARITY]);
        impl Visitor for Apply {
            type Output = Number;
            fn visit<E: Elemental>(self) -> Number {
                Number::apply::<E>(self.0)
            }
        }
        let (op, active) = (step.op, |k: usize| step.active >> k & 1 != 0);
        let numbers =
            [0, 1, 2].map(|k| if active(k) { operands[k].number } else { Number::constant(operands[k].number.value) });
        let (mut number, values) = (op.visit(Apply(numbers)), numbers.map(|number| number.value));
        if op == Op::StopGradient {
            number.value =
                self.held.as_ref().and_then(|held| held.get(self.stops.len())).map_or(number.value, |&held| held);
            self.stops.push(number.value);
        }
        if let Some(test) = op.guarded().filter(|_| self.held.is_some() && number.value != 0.0) {
            return Err(Error::guard(test, [values[0], values[1]], program.site(step.site).cloned()));
        }
        let site = self
            .sites
            .entry((program, step.site))
            .or_insert_with(|| program.site(step.site).cloned().map(Rc::new))
            .clone();
        if operands.iter().any(|operand| operand.varies) && is_kink(op, values) {
            self.on_kink = true;
            self.note("kink", site.as_deref(), || {
                format!("the point lies on a kink or a jump of {}", describe(op, values))
            });
        }
        let mut adjoint = None;
        for (k, operand) in operands
            .iter()
            .enumerate()
            .filter(|&(k, _)| active(k))
            .filter_map(|(k, operand)| Some((k, operand.adjoint?)))
        {
            let (result, slope) =
                (*adjoint.get_or_insert_with(|| self.new_adjoints(1)), op.slope(k, numbers, number).number(k, numbers));
            self.links.push(Link::Slope { result, operand, slope, op, operands: values, site: site.clone() });
        }
        let taken = |k: &usize| op != Op::Select || *k == 1 + usize::from(values[0] == 0.0);
        let origins =
            origins(number, (0..op.arity()).filter(taken).map(|k| &operands[k].origins), |plane, part| Finding {
                message: format!(
                    "in the forward sweep, {} first becomes {part} in {}",
                    ["a value", "a tangent"][plane],
                    describe(op, values)
                ),
                site: site.as_deref().cloned(),
            });
        let varies = (0..op.arity()).any(|k| op.differentiable() >> k & 1 != 0 && operands[k].varies);
        self.quota.count();
        Ok(Value { number, varies, adjoint, origins })
    }

    fn structure(
        &mut self,
        program: &Program,
        structure: &Structure,
        site: u32,
        _: u32,
        arguments: Vec<Value>,
    ) -> Result<Vec<Value>> {
        if let Some(results) = unroll(self, program, structure, site, &arguments)? {
            return Ok(results);
        }
        let (mut engine, name, site) = (engine(&alone(structure)?), structure.kind.name(), program.site(site).cloned());
        let (count, differentiated) = (structure.results, arguments.iter().any(|argument| argument.adjoint.is_some()));
        let planes = if differentiated { self.planes } else { 1 };
        let inputs: Vec<f64> =
            (0..planes).flat_map(|plane| arguments.iter().map(move |argument| parts(argument.number)[plane])).collect();
        let (mut outputs, first_result) = (vec![0.0; 2 * count], self.new_adjoints(count));
        engine.prepare(Width { lanes: 1, planes }, Goal::REPEATABLE)?;
        let mut context = Context::default();
        let outcome = engine.forward(&mut context, differentiated, &inputs, &mut outputs).or_else(|error| {
            context.excused =
                Some(excuse(error, engine.program(), &inputs[..arguments.len()], differentiated, &mut context)?);
            engine.forward(&mut context, differentiated, &inputs, &mut outputs)
        });
        match outcome {
            // The replay has shown that it does not matter.
            Err(Error::Solver { .. }) => return Ok(vec![self.constant(f64::NAN); count]),
            outcome => outcome?,
        }
        self.hides_stops |= structure.bodies.iter().any(|body| super::frozen::has_stops(body));
        let results = (0..count).map(|at| {
            let number = Dual { value: outputs[at], tangent: outputs[count + at] };
            let here = |_, part| Finding {
                message: format!("in the forward sweep, {name} first yields {part}"),
                site: site.clone(),
            };
            let origins = origins(number, arguments.iter().map(|argument| &argument.origins), here);
            Value {
                number,
                varies: differentiated,
                adjoint: differentiated.then_some(first_result + at as u32),
                origins,
            }
        });
        let (results, arguments) = (results.collect(), arguments.iter().map(|argument| argument.adjoint).collect());
        self.links.extend(
            differentiated
                .then(|| Link::Opaque(Box::new(Opaque { engine, context, name, site, arguments, first_result }))),
        );
        Ok(results)
    }
}

impl Unroller for Trace {
    fn holds(&mut self, _: &Program, _: u32, condition: &Value) -> bool {
        condition.number.value != 0.0
    }

    fn enter(&mut self, body: &Program) -> Result<()> {
        self.quota.enter(body)
    }
}

impl Trace {
    fn new(planes: usize, held: Option<Vec<f64>>, purpose: &'static str) -> Trace {
        let (stops, links, findings, reported, sites) = Default::default();
        let quota = Quota::new(MOST_OPERATIONS, purpose);
        Trace {
            planes,
            adjoints: 0,
            quota,
            on_kink: false,
            stops,
            held,
            hides_stops: false,
            links,
            findings,
            reported,
            sites,
        }
    }

    /// The outputs, and the adjoints of the point. `inputs` has the parameters after the point.
    fn sweep(&mut self, program: &Program, [inputs, v, w]: [&[f64]; 3]) -> Result<(Vec<Value>, Vec<Adjoint>)> {
        self.adjoints = v.len() as u32;
        self.enter(program)?;
        let inputs = inputs.iter().enumerate().map(|(at, &value)| {
            let number = Dual { value, tangent: v.get(at).copied().unwrap_or(0.0) };
            let here = |_, part| Finding {
                message: format!("element {at} of the point and parameters is {part}"),
                site: None,
            };
            Value {
                number,
                varies: at < v.len(),
                adjoint: (at < v.len()).then_some(at as u32),
                origins: origins(number, [].into_iter(), here),
            }
        });
        let outputs = program.walk(self, inputs.collect())?;
        let mut adjoints = vec![(Number::constant(0.0), Origins::default()); self.adjoints as usize];
        for (output, weight) in outputs.iter().zip(w) {
            output.adjoint.into_iter().for_each(|at| adjoints[at as usize].0.value += weight);
        }
        self.reverse(&mut adjoints)?;
        adjoints.truncate(v.len());
        Ok((outputs, adjoints))
    }
}

/// The outputs and the adjoint at a point near `x`, with each `stop_gradient` giving what it does at `x`.
pub(super) fn with_stops_held(
    program: &Program,
    [x, near, parameters]: [&[f64]; 3],
    w: &[f64],
) -> Result<[Vec<f64>; 2]> {
    let sweep = |point: &[f64], held| {
        let mut trace = Trace::new(1, held, "hold `stop_gradient` fixed");
        trace.sweep(program, [&[point, parameters].concat(), &vec![0.0; x.len()], w]).map(|results| (results, trace))
    };
    let (_, Trace { stops, hides_stops, .. }) = sweep(x, None)?;
    let count = stops.len();
    let ((outputs, adjoints), trace) = sweep(near, Some(stops))?;
    if hides_stops || trace.stops.len() != count {
        let place = if hides_stops { "inside a solver" } else { "in a loop that takes other steps" };
        return Err(Error::Invalid(format!("`stop_gradient` cannot be held fixed {place}")));
    }
    Ok([
        outputs.iter().map(|output| output.number.value).collect(),
        adjoints.iter().map(|adjoint| adjoint.0.value).collect(),
    ])
}

/// The origins of results that are not finite, then kinks and absorbed slopes; and whether there is a kink.
/// `inputs` has the parameters after the point.
pub(super) fn diagnose(
    program: &Program,
    inputs: &[f64],
    v: &[f64],
    w: &[f64],
    planes: usize,
) -> Result<(Vec<Finding>, bool)> {
    let mut trace = Trace::new(planes, None, "search for kinks and for the origin of a NaN");
    let (outputs, adjoints) = trace.sweep(program, [inputs, v, w])?;
    // A value that is not finite spoils its derivatives, and a first derivative its second.
    let (forward, reverse) = (outputs.iter().map(|output| &output.origins), adjoints.iter().map(|adjoint| &adjoint.1));
    let stages = [
        (forward.clone().collect::<Vec<_>>(), 0),
        (reverse.clone().collect(), 0),
        (forward.collect(), 1),
        (reverse.collect(), 1),
    ];
    let first =
        stages.iter().find_map(|(results, plane)| results.iter().find_map(|origins| origins[*plane].as_deref()));
    Ok((first.cloned().into_iter().chain(trace.findings).collect(), trace.on_kink))
}
