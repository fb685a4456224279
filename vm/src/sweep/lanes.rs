//! Serial work in many lanes. There each operation fills vectors by itself, so it becomes steps as it is met.

use super::Sweep;
use super::forward::Violation;
use crate::code::script::{Address, Factor, Sink, Space, Step};
use crate::code::{Operand, Sum};
use crate::elemental::MAX_ARITY;
use std::mem::MaybeUninit;
use std::ops::Range;

const QUEUED: usize = 64;
/// No operation takes more.
const STEPS_OF_ONE: usize = 2 + MAX_ARITY;

/// A chain of one element. Its addresses must be valid for the block.
struct Queue<'a> {
    sweep: &'a Sweep<'a>,
    steps: [MaybeUninit<Step>; QUEUED],
    len: usize,
    /// The memory that equals the tile in the registers.
    held: Option<Address>,
}

impl<'a> Queue<'a> {
    #[inline(always)]
    fn new(sweep: &'a Sweep<'a>) -> Queue<'a> {
        Queue { sweep, steps: [const { MaybeUninit::uninit() }; QUEUED], len: 0, held: None }
    }

    /// Starts an operation.
    #[inline(always)]
    fn hold(&mut self, address: Address) {
        if self.len + STEPS_OF_ONE > QUEUED {
            self.flush();
        }
        if self.held.replace(address) != Some(address) {
            self.push(Step::Load(address));
        }
    }

    #[inline(always)]
    fn push(&mut self, step: Step) {
        self.steps[self.len].write(step);
        self.len += 1;
    }

    #[inline(always)]
    fn store(&mut self, address: Address) {
        self.push(Step::Store(address));
        self.held = Some(address);
    }

    fn flush(&mut self) {
        if self.len > 0 {
            // SAFETY: this many steps have been written, from parts of the block.
            unsafe { self.sweep.run_steps(self.steps[..self.len].assume_init_ref(), 1) };
        }
        (self.len, self.held) = (0, None);
    }
}

impl Sweep<'_> {
    #[inline(never)]
    pub(super) fn forward_singles_in_lanes(&self, range: &Range<u32>, mut saved: u32) -> Result<(), Violation> {
        let mut queue = Queue::new(self);
        for (single, &site) in self.block.singles_in(range).iter().zip(&self.block.single_sites[range.start as usize..])
        {
            let one = single.as_application(saved, site);
            saved += single.form().saved();
            if Step::covers(one.op) {
                let held = usize::from(one.op.arity() == 2 && queue.held == Some(one.operands[1]));
                queue.hold(one.operands[held]);
                if let Some(step) = Step::operation(one.op, held, one.operands[1 - held], one.slopes) {
                    queue.push(step);
                }
                queue.store(Address::slots(one.result).active_if(one.active));
            } else {
                queue.flush();
                self.apply(&one)?;
            }
        }
        queue.flush();
        Ok(())
    }

    #[inline(never)]
    pub(super) fn reverse_singles_in_lanes(&self, range: &Range<u32>, mut saved: u32) {
        let mut queue = Queue::new(self);
        for single in self.block.singles_in(range).iter().rev().filter(|single| single.form().active() != 0) {
            saved -= single.form().saved();
            let (weights, edges) = (Address::slots(single.result), single.edges(saved));
            queue.hold(weights);
            queue.push(Step::Clear(weights));
            queue.held = None;
            for k in (0..MAX_ARITY).filter(|k| single.form().active() >> k & 1 != 0) {
                queue.push(Step::pass(Sink::Add, Address::slots(single.indices[k]), edges[k].factor()));
            }
        }
        queue.flush();
    }

    pub(super) fn sum_in_lanes(&self, sum: &Sum) {
        let mut queue = Queue::new(self);
        let mut total = sum.start.address().active_if(sum.start_active);
        for i in 0..sum.len {
            let term = sum.terms.element(i as usize, &self.block.indices).address().active_if(sum.terms_active);
            queue.hold(total);
            queue.push(if sum.subtracts { Step::Sub(term) } else { Step::Add(term) });
            total = Address::slots(sum.result + if sum.keeps_partials { i } else { 0 });
            queue.store(total);
        }
        queue.flush();
    }

    pub(super) fn unsum_in_lanes(&self, results: u32, len: u32, start: Option<u32>, row: u32) {
        let (mut queue, mut total) = (Queue::new(self), Address::slots(results + len - 1));
        for i in (0..len).rev() {
            queue.hold(total);
            if i + 1 < len {
                queue.push(Step::Add(Address::slots(results + i)));
            }
            total = Address::new(Space::Scratch, row + i);
            queue.store(total);
            queue.push(Step::Clear(Address::slots(results + i)));
        }
        if let Some(start) = start {
            queue.push(Step::pass(Sink::Add, Address::slots(start), Factor::One));
        }
        queue.flush();
    }

    pub(super) fn scatter_in_lanes(&self, from: Address, to: Operand, len: u32) {
        let mut queue = Queue::new(self);
        self.scattered(to, len).for_each(|i, slot| {
            queue.hold(Address::new(from.space(), from.at() + i as u32));
            queue.push(Step::pass(Sink::Add, Address::slots(slot as u32), Factor::One));
        });
        queue.flush();
    }
}
