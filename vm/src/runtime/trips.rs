//! The trips of a loop in their order, as a chain of packs that can be checkpointed.

use super::packs::{Packs, add, plane_of, plane_of_mut};
use crate::plan::{Chain, Scheme};
use advm_backend::Stack;
use advm_ir::Result;
use std::ops::Range;

/// What a trip is counted for beyond its operations.
const TRIP_WORK: u64 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    /// Each pack runs once, and gives its results.
    Forward,
    /// The same for tangents, by the slopes that a forward sweep has left.
    Push,
    /// Packs run forwards only to fill their frames again.
    Reverse,
}

/// The arrays are dense: by plane, then value, then lane.
pub(crate) struct Trips<'a> {
    pub packs: Packs<'a>,
    pub count: usize,
    /// The pack that is step 0 of the chain.
    first: u64,
    pass: Pass,
    /// Where no snapshot needs it, the state may stay in the slots.
    in_slots: bool,
    arguments: &'a [f64],
    pub state: &'a mut [f64],
    /// The results, or in reverse their adjoints.
    results: &'a mut [f64],
    adjoints: &'a mut [f64],
}

impl<'a> Trips<'a> {
    /// `state` is room to work in.
    pub fn new(mut packs: Packs<'a>, arguments: &'a [f64], state: &'a mut [f64], results: &'a mut [f64]) -> Trips<'a> {
        let (layout, planes) = (packs.layout, packs.body.width().planes);
        for plane in (0..planes).filter(|_| !arguments.is_empty()) {
            let own = &plane_of(arguments, plane, planes)[packs.words(layout.state_arguments())];
            plane_of_mut(state, plane, planes).copy_from_slice(own);
        }
        if !arguments.is_empty() {
            packs.bind(arguments, layout.trips);
        }
        Trips {
            packs,
            count: layout.trips,
            first: 0,
            pass: Pass::Forward,
            in_slots: false,
            arguments,
            state,
            results,
            adjoints: &mut [],
        }
    }

    fn planes(&self) -> usize {
        self.packs.body.width().planes
    }

    pub fn steps(&self) -> u64 {
        self.count.div_ceil(self.packs.rows) as u64
    }

    fn trips(&self, step: u64) -> Range<usize> {
        let first = (self.first + step) as usize * self.packs.rows;
        first..self.count.min(first + self.packs.rows)
    }

    /// With a scheme, it leaves on the stack what the reverse sweep needs.
    pub fn forward(mut self, saving: Option<Scheme>) -> Result<()> {
        let (layout, planes, steps) = (self.packs.layout, self.planes(), self.steps());
        for plane in 0..planes {
            let starts = &plane_of(self.arguments, plane, planes)[self.packs.words(layout.start_arguments())];
            plane_of_mut(self.results, plane, planes)[self.packs.words(layout.sum_results())].copy_from_slice(starts);
        }
        self.in_slots = self.packs.can_hand_on() && saving.is_none_or(|scheme| scheme == Scheme::Store);
        match saving {
            Some(scheme) => scheme.forward(&mut self, steps)?,
            None => (0..steps).try_for_each(|step| self.advance(step, false))?,
        }
        self.finish_forward();
        if saving.is_some_and(|scheme| scheme != Scheme::Store) {
            self.packs.body.stack().push_copy(self.arguments)?;
        }
        Ok(())
    }

    pub fn push(self) -> Result<()> {
        Trips { pass: Pass::Push, ..self }.forward(None)
    }

    pub fn finish_forward(&mut self) {
        let planes = self.planes();
        for plane in 0..planes {
            let state = plane_of(self.state, plane, planes);
            plane_of_mut(self.results, plane, planes)[..state.len()].copy_from_slice(state);
        }
    }

    /// Puts the inputs of a step in place.
    #[inline]
    pub fn load(&mut self, step: u64) {
        let state = if self.in_slots && step > 0 { &[] } else { &*self.state };
        self.packs.load(self.trips(step), self.arguments, state, self.pass == Pass::Push);
    }

    /// Takes the results for their adjoints, and lets `sweeps` reverse the packs from last to first.
    pub fn reverse(self, adjoints: &'a mut [f64], sweeps: impl FnOnce(&mut Trips<'a>) -> Result<()>) -> Result<()> {
        let (layout, planes) = (self.packs.layout, self.planes());
        let mut trips = Trips { pass: Pass::Reverse, adjoints, ..self };
        trips.adjoints.fill(0.0);
        for plane in 0..planes {
            let (weights, adjoints) =
                (plane_of(trips.results, plane, planes), plane_of_mut(trips.adjoints, plane, planes));
            for (from, to) in
                [(0..layout.state, layout.state_arguments()), (layout.sum_results(), layout.start_arguments())]
            {
                adjoints[trips.packs.words(to)].copy_from_slice(&weights[trips.packs.words(from)]);
            }
        }
        sweeps(&mut trips)?;
        for plane in 0..planes {
            let shared = trips.packs.words(layout.shared_arguments());
            trips.packs.unbind(plane, &mut plane_of_mut(trips.adjoints, plane, planes)[shared]);
        }
        Ok(())
    }

    /// After a forward sweep with the same scheme.
    pub fn reverse_all(&mut self, scheme: Scheme) -> Result<()> {
        self.in_slots = self.packs.can_hand_on() && scheme == Scheme::Store;
        scheme.reverse(self, self.steps())
    }

    /// Reverses some steps from the current state, which is that before them.
    pub fn reverse_span(&mut self, steps: Range<u64>, scheme: Scheme) -> Result<()> {
        self.first = steps.start;
        scheme.forward(self, steps.end - steps.start)?;
        scheme.reverse(self, steps.end - steps.start)
    }

    fn give_results(&mut self, trips: Range<usize>) {
        let (layout, planes, each, pushes) =
            (self.packs.layout, self.planes(), self.packs.each, self.pass == Pass::Push);
        for plane in 0..planes {
            let (results, collected) =
                (plane_of_mut(self.results, plane, planes), self.packs.words(layout.collected_results(trips.clone())));
            self.packs.collect(plane, pushes, &mut results[collected]);
            let sums = results[self.packs.words(layout.sum_results())].chunks_exact_mut(each);
            for (sum, column) in sums.zip(layout.collected..) {
                match (sum, self.packs.column(column, plane, pushes).unwrap_or_default()) {
                    ([sum], terms) => *sum = terms.iter().fold(*sum, |sum, term| sum + term),
                    (sum, terms) => terms.chunks_exact(each).for_each(|term| add(sum, term)),
                }
            }
        }
    }
}

impl Chain for Trips<'_> {
    fn stack(&mut self) -> &mut Stack {
        self.packs.body.stack()
    }

    fn push_state(&mut self, _: u64, _: bool) -> Result<()> {
        self.packs.body.stack().push_copy(self.state)
    }

    fn pop_state(&mut self, _: u64, _: bool) -> Result<()> {
        self.state.copy_from_slice(self.packs.body.stack().pop(self.state.len()));
        Ok(())
    }

    fn advance(&mut self, step: u64, saving: bool) -> Result<()> {
        self.load(step);
        self.packs.body.context.watch.count(self.packs.rows as u64 * TRIP_WORK)?;
        if self.pass == Pass::Push { self.packs.body.push_blocks() } else { self.packs.body.forward(saving) }?;
        if self.pass != Pass::Reverse && self.packs.layout.collected + self.packs.layout.sums > 0 {
            self.give_results(self.trips(step));
        }
        if self.in_slots && step + 1 < self.steps() {
            self.packs.hand_on(false);
        } else {
            self.packs.read_state(self.state, self.pass == Pass::Push);
        }
        Ok(())
    }

    fn retreat(&mut self, step: u64) -> Result<()> {
        let (layout, planes, trips) = (self.packs.layout, self.planes(), self.trips(step));
        self.packs.set_count(trips.len());
        let [values, state, shared, collected, sums] = [
            layout.value_arguments(trips.clone()),
            layout.state_arguments(),
            layout.shared_arguments(),
            layout.collected_results(trips),
            layout.sum_results(),
        ]
        .map(|values| self.packs.words(values));
        for plane in 0..planes {
            let (weights, adjoints) = (plane_of(self.results, plane, planes), plane_of(self.adjoints, plane, planes));
            let is_in_place = self.in_slots && step + 1 < self.steps();
            self.packs.weigh(
                plane,
                [
                    if is_in_place { &[] } else { &adjoints[state.clone()] },
                    &weights[collected.clone()],
                    &weights[sums.clone()],
                ],
            );
        }
        self.packs.body.reverse_blocks()?;
        let stays = self.in_slots && step > 0;
        if stays {
            self.packs.hand_on(true);
        }
        for plane in 0..planes {
            let (earlier, later) = plane_of_mut(self.adjoints, plane, planes).split_at_mut(state.start);
            let (state, shared) = later[..state.len() + shared.len()].split_at_mut(state.len());
            self.packs.unload(plane, [&mut earlier[values.clone()], if stays { &mut [] } else { state }, shared]);
        }
        Ok(())
    }
}
