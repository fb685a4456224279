//! Structures in random programs, each with two meanings: unrolled, and built from advm's own.

use super::program::{CELLS, Expansion, Index, Number, Operator, Statement, execute};
use advm::{Ensemble, Reversal, Var, call_with, preaccumulate, preaccumulate_each, record, repeat, repeat_while};

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Repeat(usize),
    While,
    Sum(usize),
    Collect(usize),
    Call(Reversal),
    Preaccumulate,
    PreaccumulateEach(usize),
}

/// A body that reads every cell. Its arguments and results pass through a window of them.
#[derive(Clone, Debug)]
pub struct Structure {
    pub kind: Kind,
    pub window: Index,
    pub width: usize,
    pub body: Vec<Statement>,
}

/// A `while` loop counts in ones from a value that depends on the point up to this.
const FINISH: f64 = 1.876_543_2;

fn datum(member: usize) -> f64 {
    (member as f64).sin()
}

impl Structure {
    pub fn store<N: Number>(&self, values: &[N], cells: &mut [N]) {
        values.iter().enumerate().for_each(|(i, &value)| cells[self.window.at(i)] = value);
    }

    fn load<N: Number>(&self, cells: &[N]) -> Vec<N> {
        (0..self.width).map(|i| cells[self.window.at(i)]).collect()
    }

    fn run_body<N: Number>(&self, cells: &[N], arguments: &[N], expand: Expansion<N>) -> Vec<N> {
        let mut cells = cells.to_vec();
        self.store(arguments, &mut cells);
        execute(&self.body, &mut cells, expand);
        self.load(&cells)
    }

    fn step<N: Number>(&self, cells: &[N], step: N, state: &[N], expand: Expansion<N>) -> Vec<N> {
        self.run_body(cells, &[state, &[step * N::from(0.1)]].concat(), expand)
    }

    /// The state of a `while` loop ends with its counter.
    fn counted_state<N: Number>(&self, cells: &[N]) -> Vec<N> {
        let start = N::apply(Operator::Sin, [cells[self.window.at(0)] * N::from(9.0); 3]);
        [self.load(cells), vec![start * N::from(2.5)]].concat()
    }

    fn counted_step<N: Number>(&self, cells: &[N], step: N, state: &[N], expand: Expansion<N>) -> Vec<N> {
        let next = self.step(cells, step, &state[..self.width], expand);
        [next, vec![state[self.width] + N::from(1.0)]].concat()
    }

    pub fn unrolled<N: Number>(&self, cells: &[N]) -> Vec<N> {
        let expand: Expansion<N> = Self::unrolled;
        let number = |k: usize| N::from(k as f64);
        let member = |k: usize| {
            let noise = advm::uniform(0.0, k as f64, 1.0).unguarded_value();
            let arguments = [cells[k % CELLS], N::from(datum(k)), number(k) * N::from(0.1), N::from(noise)];
            self.run_body(cells, &arguments, expand)
        };
        match self.kind {
            Kind::Repeat(count) => {
                (0..count).fold(self.load(cells), |state, k| self.step(cells, number(k), &state, expand))
            }
            Kind::While => {
                let (mut state, mut k) = (self.counted_state(cells), 0);
                while state[self.width].is_below(N::from(FINISH)) {
                    state = self.counted_step(cells, number(k), &state, expand);
                    k += 1;
                }
                state
            }
            Kind::Sum(members) => (0..members).map(member).fold(vec![N::from(0.0); self.width], |sums, terms| {
                sums.into_iter().zip(terms).map(|(sum, term)| sum + term * N::from(0.25)).collect()
            }),
            Kind::Collect(members) => (0..members).flat_map(member).collect(),
            Kind::Call(_) | Kind::Preaccumulate => self.run_body(cells, &[], expand),
            Kind::PreaccumulateEach(count) => {
                (0..count).flat_map(|k| self.run_body(cells, &[cells[k]], expand)).collect()
            }
        }
    }

    pub fn built(&self, cells: &[Var]) -> Vec<Var> {
        let expand: Expansion<Var> = Self::built;
        let ensemble = |members: usize| {
            let values: Vec<Var> = cells.iter().copied().cycle().take(members).collect();
            Ensemble::new(members).values(&values).data((0..members).map(datum).collect::<Vec<_>>())
        };
        let body = |member: &mut advm::Member| {
            // An empty ensemble has no row to take a width from.
            let first = |row: &[Var]| row.first().copied().unwrap_or_default();
            let arguments = [first(member.values()), first(member.data()), member.index() * 0.1, member.uniform(1.0)];
            self.run_body(cells, &arguments, expand)
        };
        match self.kind {
            Kind::Repeat(count) => repeat(count, &self.load(cells), |k, state| self.step(cells, k, state, expand)),
            Kind::While => repeat_while(
                10,
                &self.counted_state(cells),
                |state| state[self.width].less(FINISH),
                |k, state| self.counted_step(cells, k, state, expand),
            ),
            Kind::Sum(members) => ensemble(members).sum(body).into_iter().map(|sum| sum * 0.25).collect(),
            Kind::Collect(members) => ensemble(members).collect(body),
            Kind::Call(reversal) => {
                let tape = record(&[0.5; CELLS], |cells| self.run_body(cells, &[], expand));
                call_with(&tape.unwrap(), cells, reversal)
            }
            Kind::Preaccumulate => preaccumulate(|| self.run_body(cells, &[], expand)),
            Kind::PreaccumulateEach(count) => {
                preaccumulate_each(count, |k| self.run_body(cells, &[cells[k]], expand)).concat()
            }
        }
    }
}
