//! Emits a scheduled run or running sum. Its results get slots side by side, and it is cut into as
//! many instructions as its operands need.

use super::emit::Emitter;
use super::graph::{Graph, USEFUL, is_first_mention};
use super::schedule::SHORTEST_RUN;
use crate::trace::Window;
use advm_vm::Error;
use advm_vm::internal::{Instruction, MAX_ARITY, Op, Operand, Place, Run, Single, Sum};
use std::ops::Range;

/// A regular stretch shorter than this is gathered with its neighbours.
const SHORTEST_STRETCH: usize = 16;
/// An element's form has a bit for each active operand, then for each constant one. Above those, there is
/// one for each operand that it is the last use of.
const CONSTANT_BITS: usize = MAX_ARITY;
const ENDING_BITS: usize = 2 * MAX_ARITY;
const FORM: u16 = (1 << ENDING_BITS) - 1;

/// The elements of a group, operand by operand.
#[derive(Default)]
pub(super) struct Columns {
    /// Slots, or indices into the window's constants. They may be longer than the group.
    places: [Vec<u32>; MAX_ARITY],
    forms: Vec<u16>,
    pieces: Vec<Range<usize>>,
}

/// How many pairs of items pass a test, from the start. Whole chunks are tested with no branch, so they vectorise.
#[inline(always)]
fn count_while<T: Copy>(left: &[T], right: &[T], test: impl Fn(T, T) -> bool) -> usize {
    let passes = |(left, right): &(&[T; 16], &[T; 16])| (0..16).fold(true, |all, i| all & test(left[i], right[i]));
    let whole = 16 * left.as_chunks().0.iter().zip(right.as_chunks().0).take_while(passes).count();
    whole + left[whole..].iter().zip(&right[whole..]).take_while(|&(&left, &right)| test(left, right)).count()
}

pub(super) struct Loaded<'a> {
    columns: &'a mut Columns,
    window: &'a Window,
    graph: &'a Graph,
    members: &'a [u32],
    start: u32,
    op: Op,
    class: usize,
}

impl Columns {
    pub fn load<'a>(
        &'a mut self,
        window: &'a Window,
        graph: &'a Graph,
        slots: &[u32],
        positions: Range<u32>,
    ) -> Loaded<'a> {
        let members = &graph.order[positions.start as usize..positions.end as usize];
        let class = window.operations[members[0] as usize].class;
        self.forms.resize(members.len(), 0);
        self.places.iter_mut().for_each(|places| places.resize(places.len().max(members.len()), 0));
        match class.op().arity() {
            1 => self.fill::<1>(window, graph, slots, positions.clone()),
            2 => self.fill::<2>(window, graph, slots, positions.clone()),
            _ => self.fill::<MAX_ARITY>(window, graph, slots, positions.clone()),
        }
        Loaded { columns: self, window, graph, members, start: positions.start, op: class.op(), class: class.number() }
    }

    fn fill<const ARITY: usize>(&mut self, window: &Window, graph: &Graph, slots: &[u32], positions: Range<u32>) {
        let (members, values) = (&graph.order[positions.start as usize..positions.end as usize], graph.values);
        let (operations, last_uses) = (&window.operations[..], &graph.last_uses[..slots.len()]);
        let (flags, forms) = (&window.flags[..operations.len()], &mut self.forms[..members.len()]);
        let places = self.places.each_mut().map(|places| &mut places[..members.len()]);
        let differentiable = u16::from(operations[members[0] as usize].class.traits().0);
        for (i, &at) in members.iter().enumerate() {
            let (operands, mut form, mut active) = (&operations[at as usize].operands, 0, 0);
            for k in 0..ARITY {
                if operands[k].is_constant() {
                    places[k][i] = operands[k].index() as u32;
                    form |= 1 << (CONSTANT_BITS + k);
                } else {
                    let value = values.recorded(operands[k]);
                    let ends = (last_uses[value] == positions.start + i as u32) & is_first_mention(operands, k);
                    places[k][i] = slots[value];
                    form |= u16::from(ends) << (ENDING_BITS + k);
                    active |= u16::from(operands[k].is_active()) << k;
                }
            }
            forms[i] = form | if flags[at as usize] & USEFUL == 0 { 0 } else { active & differentiable };
        }
    }

    /// The bit of an operand in the forms of these elements: whether all have it, and whether any has.
    fn has_bit(&self, bit: usize, elements: Range<usize>) -> (bool, bool) {
        let (all, any) = self.forms[elements].iter().fold((u16::MAX, 0), |(all, any), form| (all & form, any | form));
        (all >> bit & 1 != 0, any >> bit & 1 != 0)
    }

    fn are_side_by_side(&self, k: usize, elements: Range<usize>) -> bool {
        let slots = &self.places[k][elements];
        count_while(slots, &slots[1..], |slot, next| slot.wrapping_add(1) == next) + 1 == slots.len()
    }

    fn is_constant(&self, k: usize, i: usize) -> bool {
        self.forms[i] >> (CONSTANT_BITS + k) & 1 != 0
    }

    /// Where the slots of an operand stop having one stride.
    fn stride_ends(&self, k: usize, elements: Range<usize>) -> usize {
        match &self.places[k][elements.clone()] {
            slots @ [first, second, ..] if !self.is_constant(k, elements.start) => {
                let stride = second.wrapping_sub(*first);
                elements.start + 1 + count_while(slots, &slots[1..], |slot, next| next.wrapping_sub(slot) == stride)
            }
            _ => elements.end,
        }
    }

    /// Cuts where the form changes, and around each long stretch in which these operands are regular.
    fn cut(&mut self, operands: Range<usize>, form_of: impl Fn(u16) -> u16) {
        self.pieces.clear();
        let mut start = 0;
        while start < self.forms.len() {
            let form = form_of(self.forms[start]);
            let end =
                start + count_while(&self.forms[start..], &self.forms[start..], |other, _| form_of(other) == form);
            let mut next = start;
            while next < end {
                let near =
                    operands.clone().fold(end.min(next + SHORTEST_STRETCH), |end, k| self.stride_ends(k, next..end));
                if near - next < SHORTEST_STRETCH {
                    // The last of a broken stretch may be the first of a long one.
                    next = (next + 1).max(near - 1);
                    continue;
                }
                let far = operands.clone().fold(end, |end, k| self.stride_ends(k, next..end));
                self.pieces.extend([start..next, next..far]);
                (start, next) = (far, far);
            }
            self.pieces.push(start..end);
            start = end;
        }
        self.pieces.retain(|piece| !piece.is_empty());
    }
}

impl Loaded<'_> {
    fn place(&self, emitter: &mut Emitter<'_>, k: usize, i: usize) -> Place {
        let place = self.columns.places[k][i];
        if self.columns.is_constant(k, i) {
            Place::constant(emitter.builder.constant(self.window.constants[place as usize]))
        } else {
            Place::slot(place)
        }
    }

    fn operand(&self, emitter: &mut Emitter<'_>, k: usize, piece: &Range<usize>) -> Operand {
        let places = &self.columns.places[k][piece.clone()];
        if self.columns.is_constant(k, piece.start) {
            let values = places.iter().map(|&index| self.window.constants[index as usize]);
            let first = self.window.constants[places[0] as usize];
            if values.clone().all(|value| value.to_bits() == first.to_bits()) {
                return Operand::Constant(emitter.builder.constant(first));
            }
            Operand::Constants(emitter.builder.constants(values))
        } else if self.columns.stride_ends(k, piece.clone()) == piece.end {
            Operand::Slots { first: places[0], stride: places[1].wrapping_sub(places[0]) as i32 }
        } else {
            Operand::Gather(emitter.builder.indices(places.iter().copied()))
        }
    }

    fn single(&self, emitter: &mut Emitter<'_>, i: usize, result: u32) -> Result<(), Error> {
        let places =
            std::array::from_fn(|k| if k < self.op.arity() { self.place(emitter, k, i) } else { Place::default() });
        emitter
            .builder
            .single(Single::new(self.op, self.columns.forms[i] as u8, result, places), emitter.class_sites[self.class])
    }

    fn release(&self, emitter: &mut Emitter<'_>, k: usize, elements: Range<usize>) {
        let (slots, bit) = (&self.columns.places[k][elements.clone()], ENDING_BITS + k);
        match self.columns.has_bit(bit, elements.clone()) {
            (_, false) => {}
            (true, _) if self.columns.are_side_by_side(k, elements.clone()) => {
                emitter.allocator.release_all(slots[0], slots.len() as u32);
            }
            _ => {
                let ending = slots.iter().zip(&self.columns.forms[elements]).filter(|(_, form)| *form >> bit & 1 != 0);
                ending.for_each(|(&slot, _)| emitter.allocator.release(slot));
            }
        }
    }

    /// An operand whose slots the results can take over: they lie as a run's do, they all end here,
    /// and no other operand reads them.
    fn overwritable(&self, emitter: &Emitter<'_>) -> Option<usize> {
        let (columns, len, operands) = (&*self.columns, self.members.len(), 0..self.op.arity());
        operands.clone().find(|&k| {
            let first = columns.places[k][0];
            let reads = |other: usize| {
                let places = columns.places[other].iter().zip(&columns.forms);
                places.fold(false, |reads, (slot, form)| {
                    reads | (slot.wrapping_sub(first) < len as u32) & (form >> (CONSTANT_BITS + other) & 1 == 0)
                })
            };
            columns.has_bit(ENDING_BITS + k, 0..len).0
                && columns.are_side_by_side(k, 0..len)
                && emitter.allocator.suits_run(first, len as u32)
                && !operands.clone().any(|other| other != k && reads(other))
        })
    }

    pub fn run(self, emitter: &mut Emitter<'_>) -> Result<(), Error> {
        let (len, arity, is_guard) = (self.members.len(), self.op.arity(), self.op.is_guard());
        let overwritten = if is_guard { None } else { self.overwritable(emitter) };
        let first = match overwritten {
            _ if is_guard => 0,
            Some(k) => self.columns.places[k][0],
            None => emitter.allocator.run(len as u32),
        };
        let result = |i: usize| if is_guard { 0 } else { first + i as u32 };
        self.columns.cut(0..arity, |form| form & FORM);
        for piece in &self.columns.pieces {
            if piece.len() < SHORTEST_RUN {
                piece.clone().try_for_each(|i| self.single(emitter, i, result(i)))?;
                continue;
            }
            let operands =
                std::array::from_fn(|k| if k < arity { self.operand(emitter, k, piece) } else { Operand::UNUSED });
            let (active, site) =
                (self.columns.forms[piece.start] as u8 % (1 << CONSTANT_BITS), emitter.class_sites[self.class]);
            emitter.builder.push(Instruction::Run(Run::new(
                self.op,
                active,
                piece.len() as u32,
                result(piece.start),
                operands,
                site,
            )))?;
        }
        self.members.iter().zip(first..).for_each(|(&at, slot)| emitter.slots[at as usize] = slot);
        (0..arity).filter(|&k| Some(k) != overwritten).for_each(|k| self.release(emitter, k, 0..len));
        Ok(())
    }

    /// Operand `side` of each element is the sum so far.
    pub fn sum(self, emitter: &mut Emitter<'_>, side: usize) -> Result<(), Error> {
        let (len, term) = (self.members.len(), 1 - side);
        let mut partials = self.members[..len - 1].iter().zip(self.start + 1..);
        let keeps_partials = partials.any(|(&at, next)| self.graph.last_uses[at as usize] != next);
        let first = if keeps_partials { emitter.allocator.run(len as u32) } else { emitter.allocator.register() };
        let result = |i: usize| first + if keeps_partials { i as u32 } else { 0 };
        for (i, &at) in self.members.iter().enumerate() {
            emitter.slots[at as usize] = result(i);
        }
        (1..len).for_each(|i| self.columns.places[side][i] = result(i - 1));
        let is_active = |form: u16| !form.is_multiple_of(1 << CONSTANT_BITS);
        self.columns
            .cut(term..term + 1, |form| form & (1 | 1 << CONSTANT_BITS) << term | u16::from(is_active(form)) << 7);
        for piece in &self.columns.pieces {
            if piece.len() < SHORTEST_RUN {
                piece.clone().try_for_each(|i| self.single(emitter, i, result(i)))?;
                continue;
            }
            let form = self.columns.forms[piece.start];
            let sum = Sum {
                subtracts: self.op == Op::Sub,
                keeps_partials,
                start: self.place(emitter, side, piece.start),
                start_active: form >> side & 1 != 0,
                terms: self.operand(emitter, term, piece),
                terms_active: form >> term & 1 != 0,
                len: piece.len() as u32,
                result: result(piece.start),
                site: emitter.class_sites[self.class],
            };
            emitter.builder.push(Instruction::Sum(sum))?;
        }
        self.release(emitter, term, 0..len);
        self.release(emitter, side, 0..if keeps_partials { len } else { 1 });
        Ok(())
    }
}
