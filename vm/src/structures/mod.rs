//! The derivative rules of the structures that run one lane at a time.

mod contraction;
mod evaluator;
mod external;
mod factor;
mod implicit;
mod interval;
mod matmul;
mod newton;
mod pathwise;
mod reach;
mod regions;
mod solve;
mod until;

pub use reach::evaluate_structure;
pub(crate) use reach::excuse;

use crate::plan::{Demand, Needs};
use crate::runtime::{Call, Engine, Rule, Rules};
use advm_ir::program::{Kind, Program, Structure};
use advm_ir::real::Real;
use std::ops::Range;
use std::sync::Arc;

/// An engine that has the rules of every kind of structure.
pub(crate) fn engine(program: &Arc<Program>) -> Engine {
    Engine::new(program, Rules { demand, make: for_structure })
}

pub(crate) fn needs(program: &Arc<Program>) -> Needs {
    Needs::of(program, demand)
}

/// Whether some rule of a program acts on the values of derivatives, and so must never see a NaN that zero would absorb.
pub(crate) fn reads_derivatives(program: &Program) -> bool {
    let reads = |structure: &Structure| {
        matches!(
            structure.kind,
            Kind::Root { .. } | Kind::Minimum { .. } | Kind::FixedPoint { .. } | Kind::External { .. }
        )
    };
    !program.structures.is_empty() && program.family().iter().any(|program| program.structures.iter().any(reads))
}

fn demand(structure: &Structure, reverses: bool) -> Demand {
    match structure.kind {
        Kind::Loop(counts) if counts.state == 0 => pathwise::demand(structure, reverses),
        Kind::Call { .. } | Kind::Loop(_) => Demand::default(),
        Kind::While { .. } => until::demand(structure, reverses),
        Kind::Regions {} => regions::demand(structure, reverses),
        Kind::Matmul { .. } => Demand::fixed(structure.arguments, 0),
        Kind::Solve { order } | Kind::Tridiagonal { order } => solve::demand(structure, order),
        Kind::Root { .. } | Kind::Minimum { .. } | Kind::FixedPoint { .. } => implicit::demand(structure),
        Kind::External { inputs, outputs, .. } => {
            Demand::fixed(inputs, (inputs + 1) as u64 * (inputs + 3 * outputs) as u64)
        }
        Kind::Interval { .. } => Demand::fixed(1, 0),
    }
}

fn for_structure(structure: &Structure) -> Box<dyn Rule> {
    match structure.kind {
        Kind::Call { .. } => unreachable!("the engine runs it itself"),
        Kind::While { .. } => Box::new(until::While::new(structure)),
        Kind::Loop(_) => Box::new(pathwise::Pathwise::new(structure)),
        Kind::Regions {} => Box::new(regions::Regions::new(structure)),
        Kind::Matmul { rows, inner, columns } => Box::new(matmul::Matmul { rows, inner, columns }),
        Kind::Solve { order } => Box::new(solve::Solve::new(factor::Dense::new(order))),
        Kind::Tridiagonal { order } => Box::new(solve::Solve::new(factor::Tridiagonal(order))),
        Kind::Root { .. } | Kind::Minimum { .. } | Kind::FixedPoint { .. } => {
            Box::new(implicit::Implicit::new(structure))
        }
        Kind::External { .. } => Box::new(external::Caller::default()),
        Kind::Interval { width } => Box::new(interval::Interval { width }),
    }
}

/// The planes of the two factors in each term of a product. A term belongs to the plane of their sum.
fn product_rule(planes: usize) -> impl Iterator<Item = (usize, usize)> + Clone {
    [(0, 0), (1, 0), (0, 1)].into_iter().take(2 * planes - 1)
}

/// `target += weight * slopes`, where zero absorbs.
fn add_scaled(target: &mut [f64], weight: f64, slopes: &[f64]) {
    target.iter_mut().zip(slopes).for_each(|(target, &slope)| *target += weight.chain(slope));
}

/// Adds the weights times a row-major Jacobian to the adjoints.
fn pull_through(jacobian: &[f64], weights: &[f64], adjoints: &mut [f64]) {
    let columns = adjoints.len();
    for (row, &weight) in weights.iter().enumerate() {
        add_scaled(adjoints, weight, &jacobian[row * columns..]);
    }
}

/// The same where all three may be dual numbers, and the Jacobian is that of some results by some arguments.
fn pull_planes(
    call: &Call<'_>,
    jacobian: &[f64],
    (weights, rows): (&[f64], Range<usize>),
    (adjoints, columns): (&mut [f64], Range<usize>),
) {
    for (weight_plane, slope_plane) in product_rule(call.planes) {
        pull_through(
            &jacobian[slope_plane * rows.len() * columns.len()..],
            &weights[weight_plane * call.structure.results..][rows.clone()],
            &mut adjoints[(weight_plane + slope_plane) * call.structure.arguments..][columns.clone()],
        );
    }
}
