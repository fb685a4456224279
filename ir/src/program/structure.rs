//! Structures: instructions that stand for a whole computation and have their own derivative rule.

use super::{External, Layout, Loop, MAX_WORK, Origin, Program};
use crate::block::MAX_SLOTS;
use crate::error::{Error, Result};
use crate::require;
use crate::site::Printable;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// The largest order of a dense system.
const MAX_ORDER: usize = 10_000;
const MAX_ITERATIONS: u64 = 1 << 40;

/// How the adjoint of a call gets the values that it needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reversal {
    /// Whichever is faster within the memory budget.
    #[default]
    Auto,
    /// Store them during the forward sweep.
    Split,
    /// Store the arguments, and run the call again just before reversing it.
    Joint,
}

/// When an iteration stops.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Iteration {
    pub tolerance: f64,
    pub limit: u64,
}

/// What a structure computes. `docs/format.md` lists the arguments and the bodies of each kind.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Call { reversal: Reversal },
    Loop(Loop),
    While { limit: u64 },
    Regions {},
    Matmul { rows: usize, inner: usize, columns: usize },
    Solve { order: usize },
    Tridiagonal { order: usize },
    Root { unknowns: usize, iteration: Iteration },
    Minimum { unknowns: usize, iteration: Iteration },
    FixedPoint { unknowns: usize, iteration: Iteration },
    External { name: String, inputs: usize, outputs: usize },
    Interval { width: usize },
}

impl Kind {
    /// Whether it can itself be without a result, whatever its bodies do.
    pub fn can_fail(&self) -> bool {
        !matches!(
            self,
            Kind::Call { .. } | Kind::Loop(_) | Kind::Regions {} | Kind::Matmul { .. } | Kind::Interval { .. }
        )
    }

    pub fn name(&self) -> &'static str {
        match self {
            Kind::Call { .. } => "call",
            Kind::Loop(Loop { origin, .. }) => match origin {
                Origin::Found => "loop",
                Origin::Repeat => "repeat",
                Origin::Ensemble => "ensemble",
            },
            Kind::While { .. } => "repeat_while",
            Kind::Regions {} => "preaccumulate",
            Kind::Matmul { .. } => "matmul",
            Kind::Solve { .. } => "solve",
            Kind::Tridiagonal { .. } => "solve_tridiagonal",
            Kind::Root { .. } => "find_root",
            Kind::Minimum { .. } => "minimize",
            Kind::FixedPoint { .. } => "fixed_point",
            Kind::External { .. } => "external",
            Kind::Interval { .. } => "table",
        }
    }
}

/// A structure whose parts fit together.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Structure {
    pub kind: Kind,
    pub bodies: Vec<Arc<Program>>,
    /// A loop's rows, or a table's knots.
    pub data: Arc<Vec<f64>>,
    /// Where it was recorded, among the sites of the program that holds it.
    pub site: u32,
    pub arguments: usize,
    pub results: usize,
    /// Operations in one evaluation, with iterations of unknown count taken once.
    pub work: u64,
    pub external: Option<External>,
}

impl Structure {
    pub fn new(kind: Kind, bodies: Vec<Arc<Program>>, data: Arc<Vec<f64>>, site: u32) -> Result<Structure> {
        let name = kind.name();
        let Some((arguments, results, work)) = measure(&kind, &bodies, &data) else {
            return Err(Error::corrupt(format!("the parts of `{name}` do not fit, or exceed a limit")));
        };
        require!(
            arguments.max(results) <= MAX_SLOTS as usize,
            "`{name}` has more than {MAX_SLOTS} arguments or results"
        );
        let external = match &kind {
            Kind::External { name, .. } => Some(find_external(name, arguments, results)?),
            _ => None,
        };
        Ok(Structure { kind, bodies, data, site, arguments, results, work, external })
    }

    /// If it is a counted loop.
    pub fn layout(&self) -> Option<Layout> {
        if let Kind::Loop(counts) = self.kind { counts.layout(&self.bodies[0]) } else { None }
    }

    /// Whether it is plain code to its user.
    pub fn is_found(&self) -> bool {
        matches!(self.kind, Kind::Loop(Loop { origin: Origin::Found, .. }))
    }

    /// Whether one can stand for the other, with the very same bodies and data.
    pub fn is_same(&self, other: &Structure) -> bool {
        self.kind == other.kind
            && self.bodies.iter().map(Arc::as_ptr).eq(other.bodies.iter().map(Arc::as_ptr))
            && (Arc::ptr_eq(&self.data, &other.data) || (self.data.is_empty() && other.data.is_empty()))
    }
}

fn find_external(name: &str, inputs: usize, outputs: usize) -> Result<External> {
    let function = External::find(name)?;
    let registered = function.shape();
    if registered != (inputs, outputs) {
        return Err(Error::Invalid(format!(
            "the tape needs the external function `{}` with {inputs} inputs and {outputs} outputs, \
             but it is registered with {} and {}",
            Printable(name),
            registered.0,
            registered.1
        )));
    }
    Ok(function)
}

/// The numbers of arguments, results and operations, if the parts fit.
fn measure(kind: &Kind, bodies: &[Arc<Program>], data: &[f64]) -> Option<(usize, usize, u64)> {
    let when = |holds: bool| holds.then_some(());
    when(data.is_empty() || matches!(kind, Kind::Loop(_) | Kind::Interval { .. }))?;
    let times = |body: &Program, count: u64| (body.work + body.inputs as u64 + 1).saturating_mul(count);
    let implicit = |body: &Program, unknowns: usize, outputs: usize, iteration: &Iteration| {
        when(unknowns <= body.inputs && outputs == body.output_count)?;
        when(iteration.tolerance >= 0.0 && iteration.limit <= MAX_ITERATIONS)?;
        Some((body.inputs, unknowns, times(body, 1)))
    };
    match (kind, bodies) {
        (Kind::Call { .. }, [body]) => Some((body.inputs, body.output_count, times(body, 1))),
        (&Kind::Loop(counts), [body]) => {
            let layout = counts.layout(body)?;
            when(layout.trips * layout.data == data.len())?;
            when(counts.trips <= MAX_WORK)?;
            when(counts.origin != Origin::Found || (counts.trips > 0 && body.structures.is_empty()))?;
            Some((layout.arguments(), layout.results(), times(body, counts.trips)))
        }
        (&Kind::While { limit }, [condition, body]) => {
            let state = body.output_count;
            when(state < body.inputs && state <= condition.inputs && condition.output_count == 1)?;
            when(limit <= MAX_ITERATIONS)?;
            let work = times(condition, 1).saturating_add(times(body, 1));
            Some((body.inputs - 1 + condition.inputs - state, state, work))
        }
        (Kind::Regions {}, _) => Some((
            bodies.iter().map(|body| body.inputs).sum(),
            bodies.iter().map(|body| body.output_count).sum(),
            bodies.iter().fold(0, |work, body| times(body, 1).saturating_add(work)),
        )),
        (&Kind::Matmul { rows, inner, columns }, []) => {
            when([rows, inner, columns].iter().all(|extent| (1..=MAX_SLOTS as usize).contains(extent)))?;
            let results = rows.checked_mul(columns)?;
            Some(((rows + columns).checked_mul(inner)?, results, (results as u64).saturating_mul(inner as u64)))
        }
        (&Kind::Solve { order }, []) => {
            when((1..=MAX_ORDER).contains(&order))?;
            Some((order * (order + 1), order, (order as u64).pow(3)))
        }
        (&Kind::Tridiagonal { order }, []) => {
            when((1..=MAX_SLOTS as usize).contains(&order))?;
            Some((4 * order - 2, order, 8 * order as u64))
        }
        (Kind::Root { unknowns, iteration }, [body]) => {
            when((1..=MAX_ORDER).contains(unknowns))?;
            implicit(body, *unknowns, *unknowns, iteration)
        }
        (Kind::Minimum { unknowns, iteration }, [body]) => {
            when((1..=MAX_ORDER).contains(unknowns))?;
            implicit(body, *unknowns, unknowns + 1, iteration)
        }
        (Kind::FixedPoint { unknowns, iteration }, [body]) => implicit(body, *unknowns, *unknowns, iteration),
        (&Kind::External { inputs, outputs, .. }, []) => Some((inputs, outputs, 1)),
        (&Kind::Interval { width }, []) => {
            when(data.len() >= 2 && data.is_sorted_by(|a, b| a < b))?;
            let rows = data.len().checked_mul(width)?;
            Some((rows.checked_add(1)?, width.checked_mul(2)?.checked_add(2)?, 1))
        }
        _ => None,
    }
}
