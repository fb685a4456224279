//! Moves the numbers of a loop into and out of the slots of its body, a pack of trips at a time.
//!
//! The loop's own arrays are dense, with a row for each trip. In the slots, each column has its trips side by side.

use super::Routine;
use super::lanes::{Rows, gather};
use super::list::{add_to_list, read_list};
use super::routine::NO_POOLS;
use crate::build::Pack;
use advm_backend::Vectors;
use advm_ir::block::{Operand, Span};
use advm_ir::program::Layout;
use std::num::NonZeroU16;
use std::ops::Range;

pub(crate) struct Packs<'a> {
    pub body: Routine<'a>,
    pub layout: Layout,
    pack: &'a Pack,
    data: &'a [f64],
    /// The trips in a pack.
    pub rows: usize,
    /// The numbers that a value has in the dense arrays.
    pub each: usize,
    /// The trips that were loaded last.
    count: usize,
}

/// One plane of a dense array.
#[inline]
pub(crate) fn plane_of(words: &[f64], plane: usize, planes: usize) -> &[f64] {
    &words[plane * (words.len() / planes)..][..words.len() / planes]
}

#[inline]
pub(crate) fn plane_of_mut(words: &mut [f64], plane: usize, planes: usize) -> &mut [f64] {
    let len = words.len() / planes;
    &mut words[plane * len..][..len]
}

#[inline]
pub(crate) fn add(totals: &mut [f64], terms: &[f64]) {
    Vectors::detect().run(
        #[inline(always)]
        || {
            for (total, term) in totals.iter_mut().zip(terms) {
                *total += term;
            }
        },
    );
}

impl<'a> Packs<'a> {
    /// The lanes of the body are the `each` points of the caller. If it has one point, they are trips instead.
    pub fn new(body: Routine<'a>, pack: &'a Pack, layout: Layout, data: &'a [f64], each: usize) -> Packs<'a> {
        let rows = pack.rows * body.width().lanes / each;
        Packs { body, layout, pack, data, rows, each, count: 0 }
    }

    /// The words of some values in a dense array.
    #[inline]
    pub fn words(&self, values: Range<usize>) -> Range<usize> {
        values.start * self.each..values.end * self.each
    }

    /// The words of a column.
    #[inline]
    fn stride(&self) -> usize {
        self.rows * self.each
    }

    /// The words of the state and of what is shared, in a plane of the slots.
    #[inline]
    fn common(&self) -> [Range<usize>; 2] {
        let (Layout { data, values, state, shared, .. }, lanes) = (self.layout, self.body.width().lanes);
        let first = (1 + data + values) * self.stride();
        [first..first + state * lanes, first + state * lanes..first + (state + shared) * lanes]
    }

    fn write_shared(&mut self, arguments: &[f64]) {
        let (width, [_, slots], own) = (self.body.width(), self.common(), self.words(self.layout.shared_arguments()));
        for plane in 0..width.planes {
            let shared = &plane_of(arguments, plane, width.planes)[own.clone()];
            let slots = &mut self.body.values(plane)[slots.clone()];
            if width.lanes == self.each {
                slots.copy_from_slice(shared);
            } else {
                slots.chunks_exact_mut(width.lanes).zip(shared).for_each(|(lanes, &value)| lanes.fill(value));
            }
        }
    }

    /// Comes before the trips that run forwards with these arguments. There will be about so many.
    pub fn bind(&mut self, arguments: &[f64], trips: usize) {
        self.body.own.code.expect_runs(trips.div_ceil(self.pack.rows) * self.each);
        if self.pack.keeps_shared {
            self.write_shared(arguments);
        }
    }

    /// Says how many trips the next sweep has.
    #[inline]
    pub fn set_count(&mut self, count: usize) {
        self.count = count;
        self.body.rows = NonZeroU16::new(count as u16).filter(|_| self.pack.has_rows()).unwrap_or(NonZeroU16::MAX);
        self.body.left_out = self.pack.trip_instructions.map_or(0, |each| each * (self.rows - count));
    }

    /// Where the state is after so many trips of a pack.
    #[inline]
    fn state(&self, count: usize) -> &'a [Span] {
        &self.pack.states[(count + 1) % 2]
    }

    /// Whether the state can pass from pack to pack without leaving the slots, as a few stretches apart from the inputs.
    pub fn can_hand_on(&self) -> bool {
        let is_apart = |span: &Span| matches!(span.operand, Operand::Slots { first, stride: 1 } if first as usize >= self.pack.program.inputs);
        self.state(self.rows).iter().all(|span| span.active && is_apart(span))
    }

    /// Moves the state from the outputs to the inputs, or in reverse its adjoints from the inputs to the outputs.
    pub fn hand_on(&mut self, is_reverse: bool) {
        let (width, [state, _], spans) = (self.body.width(), self.common(), self.state(self.rows));
        for plane in 0..width.planes {
            let file = if is_reverse { self.body.adjoints(plane) } else { self.body.values(plane) };
            let (inputs, outputs) = file.split_at_mut(state.end);
            let mut inputs = &mut inputs[state.start..];
            for &Span { operand, len, .. } in spans {
                let first = operand.slots(&[]).map_or(0, |slots| slots.get(0)) * width.lanes - state.end;
                let inputs = inputs.split_off_mut(..len as usize * width.lanes).expect("the spans are the state");
                let outputs = &mut outputs[first..][..inputs.len()];
                if is_reverse { add(outputs, inputs) } else { inputs.copy_from_slice(outputs) }
            }
        }
    }

    /// Puts all inputs in place, the state only if one is given. In a sweep of tangents alone, the arguments are tangents.
    #[inline]
    pub fn load(&mut self, trips: Range<usize>, arguments: &[f64], state: &[f64], are_tangents: bool) {
        self.set_count(trips.len());
        if !self.pack.keeps_shared {
            self.write_shared(arguments);
        }
        let (Layout { data, values, .. }, planes) = (self.layout, self.body.width().planes);
        let (stride, each, [state_slots, _]) = (self.stride(), self.each, self.common());
        for plane in 0..planes {
            let slots = self.body.values(plane);
            let state = plane_of(state, plane, planes);
            slots[state_slots.start..][..state.len()].copy_from_slice(state);
            let (passive, active) = slots.split_at_mut((1 + data) * stride);
            if plane == 0 && !are_tangents {
                let (index, passive) = passive.split_at_mut(stride);
                if self.pack.reads_index {
                    let numbers = (trips.start..).map(|number| number.min(trips.end - 1) as i64 as f64);
                    if each == 1 {
                        index.iter_mut().zip(numbers).for_each(|(own, number)| *own = number)
                    } else {
                        index.chunks_exact_mut(each).zip(numbers).for_each(|(own, number)| own.fill(number))
                    }
                }
                spread(&self.data[trips.start * data..trips.end * data], data, [1, each], passive, stride);
            } else if !self.pack.has_rows() {
                passive.fill(0.0);
            }
            let own = &plane_of(arguments, plane, planes)[trips.start * values * each..trips.end * values * each];
            spread(own, values, [each; 2], active, stride);
        }
    }

    #[inline]
    pub fn read_state(&mut self, state: &mut [f64], are_tangents: bool) {
        let width = self.body.width();
        for plane in 0..width.planes {
            let dense = plane_of_mut(state, plane, width.planes);
            read_list(
                self.state(self.count),
                &NO_POOLS,
                self.body.values(plane),
                plane == 1 || are_tangents,
                width.lanes,
                dense,
            );
        }
    }

    /// An output that is collected or summed, trip by trip. Nothing stands for tangents that are zero.
    #[inline]
    pub fn column(&mut self, column: usize, plane: usize, are_tangents: bool) -> Option<&[f64]> {
        let ((slot, active), lanes, len) = (self.pack.column(column), self.body.width().lanes, self.count * self.each);
        (active || (plane == 0 && !are_tangents)).then(|| &self.body.values(plane)[slot * lanes..][..len])
    }

    /// Fills a row for each trip.
    #[inline]
    pub fn collect(&mut self, plane: usize, are_tangents: bool, rows: &mut [f64]) {
        let (columns, each) = (self.layout.collected, self.each);
        for column in 0..columns {
            let targets = rows.chunks_exact_mut(columns * each).map(|row| &mut row[column * each..][..each]);
            match self.column(column, plane, are_tangents) {
                Some(numbers) if each == 1 => targets.zip(numbers).for_each(|(target, &number)| target[0] = number),
                Some(numbers) => targets.zip(numbers.chunks(each)).for_each(|(to, from)| to.copy_from_slice(from)),
                None => targets.for_each(|target| target.fill(0.0)),
            }
        }
    }

    /// Gives the outputs their adjoints: those of the state, of each trip's collected row, and of the sums.
    #[inline]
    pub fn weigh(&mut self, plane: usize, [state, collected, sums]: [&[f64]; 3]) {
        let (lanes, each, columns) = (self.body.width().lanes, self.each, self.layout.collected);
        let (spans, adjoints) = (self.state(self.count), self.body.adjoints(plane));
        match spans[..] {
            _ if state.is_empty() => {}
            [Span { operand: Operand::Slots { first, stride: 1 }, active: true, .. }] => {
                add(&mut adjoints[first as usize * lanes..], state)
            }
            _ => add_to_list(spans, &[], adjoints, lanes, state),
        }
        for column in 0..columns + self.layout.sums {
            let (slot, true) = self.pack.column(column) else { continue };
            let own = &mut adjoints[slot * lanes..][..self.count * each];
            let (weights, step) = match column.checked_sub(columns) {
                Some(sum) => (&sums[sum * each..], 0),
                None => (&collected[column * each..], columns * each),
            };
            match (each, step) {
                (1, 0) => own.iter_mut().zip(std::iter::repeat(weights[0])).for_each(|(own, weight)| *own += weight),
                (1, _) => own.iter_mut().zip(weights.iter().step_by(step)).for_each(|(own, weight)| *own += weight),
                _ => own.chunks_exact_mut(each).enumerate().for_each(|(row, own)| add(own, &weights[row * step..])),
            }
        }
    }

    /// After a reverse sweep: moves out the adjoints of each trip's values and of the state. Those of what is shared are added
    /// now or by [`unbind`](Self::unbind).
    #[inline]
    pub fn unload(&mut self, plane: usize, [values, state, shared]: [&mut [f64]; 3]) {
        let (layout, stride, each, [state_slots, _]) = (self.layout, self.stride(), self.each, self.common());
        let adjoints = self.body.adjoints(plane);
        let (passive, active) = adjoints[..state_slots.end].split_at_mut((1 + layout.data) * stride);
        if each == 1 && layout.values > 0 {
            gather(active, layout.values, stride, values);
        } else {
            for (at, own) in values.chunks_exact_mut(each).enumerate() {
                own.copy_from_slice(&active[at % layout.values * stride + at / layout.values * each..][..each]);
            }
        }
        state.copy_from_slice(&active[layout.values * stride..][..state.len()]);
        active.fill(0.0);
        if !self.pack.has_rows() {
            passive.fill(0.0);
        }
        if !self.pack.keeps_shared {
            self.take_shared(plane, shared);
        }
    }

    /// Comes after the last reverse sweep.
    pub fn unbind(&mut self, plane: usize, shared: &mut [f64]) {
        if self.pack.keeps_shared {
            self.take_shared(plane, shared);
        }
    }

    fn take_shared(&mut self, plane: usize, totals: &mut [f64]) {
        let (lanes, [_, slots]) = (self.body.width().lanes, self.common());
        let adjoints = &mut self.body.adjoints(plane)[slots];
        if lanes == self.each {
            add(totals, adjoints);
        } else {
            totals
                .iter_mut()
                .zip(adjoints.chunks_exact(lanes))
                .for_each(|(total, own)| *total += own.iter().sum::<f64>());
        }
        adjoints.fill(0.0);
    }
}

/// Turns rows of some columns into columns that are `stride` words apart. A value has `from` numbers, and gets `to`.
#[inline]
fn spread(rows: &[f64], columns: usize, [from, to]: [usize; 2], slots: &mut [f64], stride: usize) {
    if to == 1 && columns > 0 {
        Rows::packed(rows, columns).spread(&(0..rows.len() / columns), stride, slots);
        return;
    }
    for (at, value) in rows.chunks_exact(from).enumerate() {
        let own = &mut slots[at % columns * stride + at / columns * to..][..to];
        if from == 1 { own.fill(value[0]) } else { own.copy_from_slice(value) }
    }
}
