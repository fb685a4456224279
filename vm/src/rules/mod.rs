//! The derivative rules of the structures that run one lane at a time.

mod contraction;
mod ensemble;
mod external;
mod factor;
mod implicit;
mod interval;
mod matmul;
mod newton;
mod regions;
mod solve;
mod until;

pub use external::{External, register};

use crate::code::{Kind, Span, Structure};
use crate::engine::Context;
use crate::error::Result;
use crate::kernel::Stack;
use crate::real::Real;
use crate::sweep::Width;
use std::ops::Range;

/// One use of a structure.
pub(crate) struct Call<'a> {
    pub structure: &'a Structure,
    pub context: &'a mut Context,
    pub planes: usize,
    /// Whether the replay has a reverse sweep.
    pub reverses: bool,
    /// The memory that the rule may use for each plane: at least its least demand.
    pub words: u64,
    pub spare_stacks: &'a mut Vec<Stack>,
    pub wanted: &'a [Span],
}

impl Call<'_> {
    fn width(&self, lanes: usize) -> Width {
        Width { lanes, planes: self.planes }
    }

    fn is_dual(&self) -> bool {
        self.planes == 2
    }

    /// Whether any of these arguments is differentiated.
    fn wants(&self, arguments: Range<usize>) -> bool {
        let mut end = 0;
        self.wanted.iter().any(|span| {
            end += span.len as usize;
            span.active && end > arguments.start && end - (span.len as usize) < arguments.end
        })
    }
}

/// Arrays hold the values and then, for dual numbers, the tangents.
pub(crate) trait Rule: Send {
    /// Leaves on `memo`, if there is one, what `reverse` needs.
    fn forward(
        &mut self,
        call: &mut Call<'_>,
        arguments: &[f64],
        results: &mut [f64],
        memo: Option<&mut Stack>,
    ) -> Result<()>;

    /// Pops the memo without changing it, and writes the adjoints of the arguments.
    fn reverse(&mut self, call: &mut Call<'_>, memo: &mut Stack, weights: &[f64], adjoints: &mut [f64]) -> Result<()>;
}

/// The memory of a rule, in words for each plane.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    /// Its memo, at most.
    pub kept: u64,
    /// Its own memory, when that is scarce and when it is not.
    pub least: u64,
    pub roomy: u64,
    /// Of the spare stacks, which rules share.
    pub borrowed: u64,
    /// The forward sweeps that its reverse sweep adds.
    pub repeats: f64,
}

impl Demand {
    fn fixed(kept: usize, words: u64) -> Demand {
        Demand { kept: kept as u64, least: words, roomy: words, ..Demand::default() }
    }
}

pub(crate) fn demand(structure: &Structure, reverses: bool) -> Demand {
    match structure.kind {
        Kind::Call { .. } | Kind::Repeat { .. } => Demand::default(),
        Kind::While { .. } => until::demand(structure, reverses),
        Kind::Ensemble { .. } => ensemble::demand(structure, reverses),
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

pub(crate) fn for_structure(structure: &Structure) -> Box<dyn Rule> {
    match structure.kind {
        Kind::Call { .. } | Kind::Repeat { .. } => unreachable!("the engine runs these itself"),
        Kind::While { limit } => Box::new(until::While::new(structure, limit)),
        Kind::Ensemble { .. } => Box::new(ensemble::Ensemble::default()),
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

/// How a structure is reversed, in words.
pub(crate) fn strategy(kind: &Kind) -> &'static str {
    match kind {
        Kind::Call { .. } | Kind::Repeat { .. } => "as planned",
        Kind::While { .. } => "online checkpointing",
        Kind::Ensemble { .. } => "pathwise",
        Kind::Regions {} => "keep the local Jacobian",
        Kind::Matmul { .. } | Kind::External { .. } => "keep the arguments",
        Kind::Solve { .. } | Kind::Tridiagonal { .. } => "keep the factors",
        Kind::Root { .. } | Kind::Minimum { .. } => "implicit function theorem",
        Kind::FixedPoint { .. } => "reverse accumulation",
        Kind::Interval { .. } => "keep the interval",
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
