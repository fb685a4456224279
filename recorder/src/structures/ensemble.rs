//! One body over many members.

use super::{Body, Use, refuse};
use crate::trace::Role;
use crate::value::Var;
use advm_ir::kernel::LANES;
use advm_ir::program::{Kind, Loop};
use std::sync::Arc;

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
    members: usize,
    data: Vec<f64>,
    values: Vec<Var>,
    seed: Var,
}

/// What sets one member of an [`Ensemble`] apart.
#[derive(Debug)]
pub struct Member {
    index: Var,
    data: Vec<Var>,
    values: Vec<Var>,
    seed: Var,
}

impl Ensemble {
    /// So many members, with no data. With none, the body is still recorded, on empty rows.
    pub fn new(members: usize) -> Ensemble {
        Ensemble { members, data: Vec::new(), values: Vec::new(), seed: Var::constant(0.0) }
    }

    /// A row of plain numbers for each member, which is stored in the tape.
    pub fn data(self, rows: impl Into<Vec<f64>>) -> Ensemble {
        Ensemble { data: rows.into(), ..self }
    }

    /// A row of recorded values for each member.
    pub fn values(self, rows: &[Var]) -> Ensemble {
        Ensemble { values: rows.to_vec(), ..self }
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
        let Ensemble { members, data, values, seed } = self;
        for (what, len) in [("data", data.len()), ("values", values.len())] {
            if !len.is_multiple_of(members) {
                refuse(format!("the ensemble has {members} members, but {len} numbers as their {what}"), 0);
            }
        }
        let [data_columns, value_columns] = [data.len(), values.len()].map(|len| len.div_ceil(members.max(1)));
        let passive = [&[0.0], &data[..data_columns]].concat();
        let body = Body::record(
            Role::Trip { has_lanes: members >= LANES },
            &passive,
            &values[..value_columns],
            |passive, values| {
                body(&mut Member { index: passive[0], data: passive[1..].to_vec(), values: values.to_vec(), seed })
            },
        );
        let results = body.outputs.saturating_mul(if collects { members } else { 1 });
        let kind = Kind::Loop(Loop::ensemble(
            members as u64,
            [data_columns, value_columns],
            if collects { body.outputs } else { 0 },
        ));
        Use { data: Arc::new(data), ..Use::new(kind, &[body], &[&values], results) }.record()
    }
}

impl Member {
    /// Its number, from 0.
    pub fn index(&self) -> Var {
        self.index
    }

    /// Its row of [`Ensemble::data`].
    pub fn data(&self) -> &[Var] {
        &self.data
    }

    /// Its row of [`Ensemble::values`].
    pub fn values(&self) -> &[Var] {
        &self.values
    }

    /// Its uniform random number with this number: [`uniform`](crate::uniform) of the seed, the
    /// member's index and `draw`. The same `draw` gives the same number.
    #[track_caller]
    pub fn uniform(&self, draw: impl Into<Var>) -> Var {
        crate::var::uniform(self.seed, self.index, draw)
    }

    /// The same as a standard normal number.
    #[track_caller]
    pub fn normal(&self, draw: impl Into<Var>) -> Var {
        crate::var::normal(self.seed, self.index, draw)
    }
}
