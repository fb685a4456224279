//! Counted loops. One that the recorder has found, `repeat` and an ensemble differ only in their numbers.
//!
//! ```text
//! arguments      values of each trip, state, shared, starts of the sums
//! body inputs    index, data, values, state, shared
//! body outputs   state, collected, terms
//! results        state, collected of each trip, sums
//! ```

use super::Program;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// What recorded a loop. It changes no result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    /// Plain code, so reports do not list it as a structure.
    Found,
    Repeat,
    Ensemble,
}

/// How the terms of the trips are added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// One by one, to a start that is an argument.
    Strict,
    /// From zero within each shard, and then the shards one by one.
    Shards,
}

/// The counts that a loop's body does not imply. All but `trips` are for one trip.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loop {
    pub origin: Origin,
    pub trips: u64,
    pub data: usize,
    pub values: usize,
    pub state: usize,
    pub collected: usize,
    pub order: Order,
}

impl Loop {
    /// One that only carries a state.
    pub fn repeat(trips: u64, state: usize) -> Loop {
        Loop { origin: Origin::Repeat, trips, data: 0, values: 0, state, collected: 0, order: Order::Strict }
    }

    pub fn ensemble(trips: u64, [data, values]: [usize; 2], collected: usize) -> Loop {
        Loop { origin: Origin::Ensemble, trips, data, values, state: 0, collected, order: Order::Shards }
    }

    /// Nothing if the body does not fit.
    pub fn layout(self, body: &Program) -> Option<Layout> {
        let shared = [1, self.data, self.values, self.state].into_iter().try_fold(body.inputs, usize::checked_sub)?;
        let sums = body.output_count.checked_sub(self.state)?.checked_sub(self.collected)?;
        let Loop { trips, data, values, state, collected, order, .. } = self;
        let count = usize::try_from(trips).ok()?;
        let in_all = |columns: usize| count.checked_mul(columns).filter(|&len| len <= usize::MAX / 4);
        in_all(data.max(values).max(collected))?;
        // Only an ensemble can be run in parts, which needs sums that start from zero.
        let is_ensemble = self.origin == Origin::Ensemble;
        (is_ensemble == (order == Order::Shards) && (!is_ensemble || state == 0)).then_some(Layout {
            trips: count,
            data,
            values,
            state,
            shared,
            collected,
            sums,
            order,
        })
    }
}

/// A loop with its body: where everything is among its arguments and results.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub trips: usize,
    pub data: usize,
    pub values: usize,
    pub state: usize,
    pub shared: usize,
    pub collected: usize,
    pub sums: usize,
    pub order: Order,
}

fn after(before: Range<usize>, len: usize) -> Range<usize> {
    before.end..before.end + len
}

impl Layout {
    #[inline]
    pub fn value_arguments(&self, trips: Range<usize>) -> Range<usize> {
        trips.start * self.values..trips.end * self.values
    }

    #[inline]
    pub fn state_arguments(&self) -> Range<usize> {
        after(self.value_arguments(0..self.trips), self.state)
    }

    #[inline]
    pub fn shared_arguments(&self) -> Range<usize> {
        after(self.state_arguments(), self.shared)
    }

    #[inline]
    pub fn start_arguments(&self) -> Range<usize> {
        after(self.shared_arguments(), if self.order == Order::Strict { self.sums } else { 0 })
    }

    #[inline]
    pub fn collected_results(&self, trips: Range<usize>) -> Range<usize> {
        self.state + trips.start * self.collected..self.state + trips.end * self.collected
    }

    #[inline]
    pub fn sum_results(&self) -> Range<usize> {
        after(self.collected_results(0..self.trips), self.sums)
    }

    #[inline]
    pub fn arguments(&self) -> usize {
        self.start_arguments().end
    }

    #[inline]
    pub fn results(&self) -> usize {
        self.sum_results().end
    }

    /// The trips in a shard. It depends on their number alone, so that no thread or lane can change a sum.
    pub fn shard(&self) -> usize {
        self.trips.div_ceil(64).next_multiple_of(32).clamp(32, 4096)
    }

    /// Runs the trips on any kind of value, with their terms added one by one.
    pub fn unroll<C, T: Clone, E>(
        &self,
        context: &mut C,
        (data, arguments): (&[f64], &[T]),
        constant: impl Fn(&mut C, f64) -> T,
        add: impl Fn(&mut C, T, T) -> Result<T, E>,
        trip: impl Fn(&mut C, Vec<T>) -> Result<Vec<T>, E>,
    ) -> Result<Vec<T>, E> {
        let (mut state, mut collected) = (arguments[self.state_arguments()].to_vec(), Vec::new());
        let mut sums = arguments[self.start_arguments()].to_vec();
        sums.resize_with(self.sums, || constant(context, 0.0));
        for number in 0..self.trips {
            let numbers = [number as f64].into_iter().chain(data[number * self.data..][..self.data].iter().copied());
            let mut inputs: Vec<T> = numbers.map(|number| constant(context, number)).collect();
            inputs.extend_from_slice(&arguments[self.value_arguments(number..number + 1)]);
            inputs.append(&mut state);
            inputs.extend_from_slice(&arguments[self.shared_arguments()]);
            let mut outputs = trip(context, inputs)?.into_iter();
            state.extend(outputs.by_ref().take(self.state));
            collected.extend(outputs.by_ref().take(self.collected));
            sums =
                sums.into_iter().zip(outputs).map(|(sum, term)| add(context, sum, term)).collect::<Result<_, E>>()?;
        }
        Ok(state.into_iter().chain(collected).chain(sums).collect())
    }
}
