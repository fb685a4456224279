//! One body over many members.

use super::scan::{Rows, Step};
use crate::value::Var;
use advm_ir::program::Loop;

/// Members that run the same body, across SIMD lanes and threads: paths, samples or scenarios. The
/// body is recorded once, and what it captures is shared by all.
///
/// Sums are taken in an order that depends on the number of members alone: in order within shards of
/// 32 to 4096 members, then over the shards in order.
///
/// ```
/// let tape = advm::record(&[1.0], |x| {
///     let total = advm::Ensemble::new(100_000).sum(|member| vec![(x[0] * member.normal(0.0)).powi(2)]);
///     vec![total[0] / 100_000.0]
/// })?;
/// assert!((tape.vm().gradient(&[3.0])?[0] - 6.0).abs() < 0.1);
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Ensemble {
    rows: Rows,
    seed: Var,
}

/// What sets one member of an [`Ensemble`] apart.
#[derive(Debug)]
pub struct Member {
    own: Step,
    seed: Var,
}

impl Ensemble {
    /// So many members, with no data. With none, the body is still recorded, on empty rows.
    pub fn new(members: usize) -> Ensemble {
        Ensemble { rows: Rows::new(members), seed: Var::constant(0.0) }
    }

    /// A row of plain numbers for each member, which is stored in the tape.
    pub fn data(self, rows: impl Into<Vec<f64>>) -> Ensemble {
        Ensemble { rows: Rows { data: rows.into(), ..self.rows }, ..self }
    }

    /// A row of recorded values for each member.
    pub fn values(self, rows: &[Var]) -> Ensemble {
        Ensemble { rows: Rows { values: rows.to_vec(), ..self.rows }, ..self }
    }

    /// The seed of the members' random numbers, in place of 0. A parameter can change it at replay.
    pub fn seed(self, seed: impl Into<Var>) -> Ensemble {
        Ensemble { seed: seed.into(), ..self }
    }

    /// The sum over the members of each value that the body returns.
    #[track_caller]
    pub fn sum(self, body: impl FnOnce(&mut Member) -> Vec<Var>) -> Vec<Var> {
        self.record(false, body)
    }

    /// What the body returns, a row for each member.
    #[track_caller]
    pub fn collect(self, body: impl FnOnce(&mut Member) -> Vec<Var>) -> Vec<Var> {
        self.record(true, body)
    }

    #[track_caller]
    fn record(self, collects: bool, body: impl FnOnce(&mut Member) -> Vec<Var>) -> Vec<Var> {
        let Ensemble { rows, seed } = self;
        let (members, columns) = (rows.trips, rows.columns("ensemble", "members"));
        let body = rows.body(columns, &[], |own, _| body(&mut Member { own, seed }));
        let results = body.outputs.saturating_mul(if collects { members } else { 1 });
        let counts = Loop::ensemble(members as u64, columns, if collects { body.outputs } else { 0 });
        rows.record(counts, body, &[], results)
    }
}

impl Member {
    /// Its number, from 0.
    pub fn index(&self) -> Var {
        self.own.index()
    }

    /// Its row of [`Ensemble::data`].
    pub fn data(&self) -> &[Var] {
        self.own.data()
    }

    /// Its row of [`Ensemble::values`].
    pub fn values(&self) -> &[Var] {
        self.own.values()
    }

    /// Its uniform random number with this number: [`uniform`](crate::uniform) of the seed, the
    /// member's index and `draw`. The same `draw` gives the same number.
    #[track_caller]
    pub fn uniform(&self, draw: impl Into<Var>) -> Var {
        crate::var::uniform(self.seed, self.index(), draw)
    }

    /// The same as a standard normal number.
    #[track_caller]
    pub fn normal(&self, draw: impl Into<Var>) -> Var {
        crate::var::normal(self.seed, self.index(), draw)
    }
}
