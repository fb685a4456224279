//! Reverses a chain of steps, which are the blocks of a program or the trips of a loop.

use advm_backend::Stack;
use advm_ir::Result;

/// How a chain is reversed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    /// Keep the frames of every step.
    Store,
    /// Take a snapshot every `span` steps, and run each span again before reversing it.
    Equidistant { span: u64 },
    /// Griewank's schedule, which recomputes least for a number of snapshots.
    Binomial { snapshots: u64 },
}

/// A state that steps change, and its adjoint.
pub trait Chain {
    fn stack(&mut self) -> &mut Stack;
    /// Pushes the state before `step`. With `alone`, no later step will be run from it.
    fn push_state(&mut self, step: u64, alone: bool) -> Result<()>;
    fn pop_state(&mut self, step: u64, alone: bool) -> Result<()>;
    fn advance(&mut self, step: u64, saving: bool) -> Result<()>;
    fn retreat(&mut self, step: u64) -> Result<()>;
}

impl Scheme {
    /// Runs all the steps, and leaves on the stack what `reverse` takes off it.
    #[inline]
    pub fn forward(self, chain: &mut impl Chain, steps: u64) -> Result<()> {
        match self {
            _ if steps == 0 => Ok(()),
            Scheme::Store => (0..steps).try_for_each(|step| chain.advance(step, true)),
            Scheme::Equidistant { span } => {
                let last = (steps - 1) / span * span;
                (0..steps).try_for_each(|step| {
                    if step < last && step % span == 0 {
                        chain.push_state(step, span == 1)?;
                    }
                    chain.advance(step, step >= last)
                })
            }
            Scheme::Binomial { snapshots } => {
                let taken = descend(chain, 0, steps, snapshots)?;
                chain.stack().push_count(taken)
            }
        }
    }

    #[inline]
    pub fn reverse(self, chain: &mut impl Chain, steps: u64) -> Result<()> {
        match self {
            _ if steps == 0 => Ok(()),
            Scheme::Store => (0..steps).rev().try_for_each(|step| chain.retreat(step)),
            Scheme::Equidistant { span } => (0..steps.div_ceil(span)).rev().try_for_each(|number| {
                let own = number * span..steps.min((number + 1) * span);
                if own.end < steps {
                    chain.pop_state(own.start, span == 1)?;
                    own.clone().try_for_each(|step| chain.advance(step, true))?;
                }
                own.rev().try_for_each(|step| chain.retreat(step))
            }),
            Scheme::Binomial { snapshots } => {
                let mut taken = chain.stack().pop_count();
                for step in (1..steps).rev() {
                    chain.retreat(step)?;
                    let start = chain.stack().pop_count();
                    chain.pop_state(start, false)?;
                    taken -= 1;
                    taken += descend(chain, start, step, snapshots - taken)?;
                }
                chain.retreat(0)
            }
        }
    }

    /// How many steps run without saving, in both sweeps together.
    pub fn repeats(self, steps: u64) -> u64 {
        match self {
            _ if steps == 0 => 0,
            Scheme::Store => 0,
            Scheme::Equidistant { span } => (steps - 1) / span * span,
            Scheme::Binomial { snapshots } => {
                let repetitions = repetitions(steps, snapshots);
                let earlier = repetitions.checked_sub(1).map_or(0, |fewer| reach(snapshots + 1, fewer));
                (u128::from(repetitions) * u128::from(steps)).saturating_sub(earlier).try_into().unwrap_or(u64::MAX)
            }
        }
    }
}

/// Goes from the state before `start` through step `end - 1`, which alone keeps its frames, and
/// returns how many snapshots it took on the way.
fn descend(chain: &mut impl Chain, mut start: u64, end: u64, snapshots: u64) -> Result<u64> {
    let mut free = snapshots;
    while end - start > 1 {
        chain.push_state(start, false)?;
        chain.stack().push_count(start)?;
        let (steps, fewer) = (u128::from(end - start), repetitions(end - start, free) - 1);
        let next = start + reach(free, fewer).min(steps - reach(free - 1, fewer)) as u64;
        (start..next).try_for_each(|step| chain.advance(step, false))?;
        (start, free) = (next, free - 1);
    }
    chain.advance(start, true)?;
    Ok(snapshots - free)
}

/// The most steps that can be reversed when none runs more than `repetitions` times without saving.
fn reach(snapshots: u64, repetitions: u64) -> u128 {
    let (few, many) = (u128::from(snapshots.min(repetitions)), u128::from(snapshots.max(repetitions)));
    let mut binomial = 1u128;
    for i in 1..=few {
        let Some(product) = binomial.checked_mul(many + i) else { return u128::MAX };
        binomial = product / i;
    }
    binomial
}

/// The fewest repetitions that reach `steps`.
fn repetitions(steps: u64, snapshots: u64) -> u64 {
    let enough = |repetitions| reach(snapshots, repetitions) >= u128::from(steps);
    let (mut low, mut high) = (0, 1);
    while !enough(high) {
        (low, high) = (high + 1, high * 2);
    }
    while low < high {
        let middle = low.midpoint(high);
        (low, high) = if enough(middle) { (low, middle) } else { (middle + 1, high) };
    }
    high
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A chain whose state is the number of the next step.
    #[derive(Default)]
    struct Counter {
        stack: Stack,
        state: u64,
        repeats: u64,
        snapshots: u64,
        most_snapshots: u64,
        reversed: Vec<u64>,
    }

    impl Chain for Counter {
        fn stack(&mut self) -> &mut Stack {
            &mut self.stack
        }
        fn push_state(&mut self, _: u64, _: bool) -> Result<()> {
            self.snapshots += 1;
            self.most_snapshots = self.most_snapshots.max(self.snapshots);
            self.stack.push_count(self.state)
        }
        fn pop_state(&mut self, _: u64, _: bool) -> Result<()> {
            self.snapshots -= 1;
            self.state = self.stack.pop_count();
            Ok(())
        }
        fn advance(&mut self, step: u64, saving: bool) -> Result<()> {
            assert_eq!(step, self.state);
            self.state += 1;
            self.repeats += u64::from(!saving);
            if saving { self.stack.push_count(step) } else { Ok(()) }
        }
        fn retreat(&mut self, step: u64) -> Result<()> {
            assert_eq!(self.stack.pop_count(), step);
            self.reversed.push(step);
            Ok(())
        }
    }

    fn reversed(scheme: Scheme, steps: u64) -> Counter {
        let mut counter = Counter::default();
        scheme.forward(&mut counter, steps).unwrap();
        assert_eq!(counter.state, steps);
        scheme.reverse(&mut counter, steps).unwrap();
        assert!(counter.reversed.iter().copied().eq((0..steps).rev()));
        assert_eq!((counter.stack.top, counter.repeats), (0, scheme.repeats(steps)));
        counter
    }

    #[test]
    fn binomial_recomputation_equals_the_optimum_of_dynamic_programming() {
        const STEPS: usize = 150;
        let mut fewer: Vec<u64> = (0..=STEPS).map(|steps| if steps <= 1 { 0 } else { u64::MAX / 2 }).collect();
        for snapshots in 1..=12 {
            let mut best = vec![0; STEPS + 1];
            for steps in 2..=STEPS {
                best[steps] = (1..steps).map(|first| first as u64 + fewer[steps - first] + best[first]).min().unwrap();
            }
            for (steps, &optimum) in best.iter().enumerate() {
                let counter = reversed(Scheme::Binomial { snapshots }, steps as u64);
                assert_eq!(counter.repeats, optimum, "{steps} steps, {snapshots} snapshots");
                assert!(counter.most_snapshots <= snapshots);
            }
            fewer = best;
        }
    }

    #[test]
    fn equidistant_snapshots_run_no_step_more_than_twice() {
        for (steps, span) in (0..20).flat_map(|steps| (1..8).map(move |span| (steps, span))) {
            assert!(reversed(Scheme::Equidistant { span }, steps).repeats <= steps);
        }
    }
}
