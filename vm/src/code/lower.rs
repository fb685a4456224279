//! Turns the instructions of a block into the scripts of its two sweeps.

use super::chains::{Access, Writer};
use super::instruction::{Instruction, Operand, Run, Source, Sum, cofactor, span};
use super::liveness::{FEW_SINGLES, Marks, without_dead_stores};
use super::script::{Address, Application, Closing, Factor, Script, Sink, Space, Step, Task, UNSAVED, scratch_row};
use super::{Draft, fuse};
use crate::elemental::MAX_ARITY;

pub(super) struct Lowering<'a> {
    pub block: &'a Draft,
    pub longest: u32,
    pub out: &'a mut Writer,
    /// While the reverse script is written: the slots whose adjoint is known to be zero.
    pub marks: &'a mut Marks,
}

impl Lowering<'_> {
    fn row(&self, number: usize) -> u32 {
        scratch_row(number, self.longest as usize) as u32
    }

    fn finish(&mut self, forwards: bool) -> Script {
        self.out.close();
        without_dead_stores(&mut self.out.script, self.block, forwards, self.marks)
    }

    pub fn forward(&mut self) -> Script {
        self.out.start();
        let (instructions, mut number) = (&self.block.instructions, 0);
        while let Some(instruction) = instructions.get(number) {
            match instruction {
                Instruction::Singles { range, saved } => {
                    self.out.task(Task::Singles { range: range.clone(), saved: saved.start });
                }
                Instruction::Run(run) => self.forward_run(run),
                Instruction::Sum(_) => {
                    let first = self.out.script.sums.len() as u32;
                    let count = fuse::take_sums(&instructions[number..], &mut self.out.script.sums);
                    self.out.task(Task::Sums(first..first + count as u32));
                    number += count - 1;
                }
                Instruction::Node(_) => self.out.task(Task::Node(number as u32)),
            }
            number += 1;
        }
        self.finish(true)
    }

    fn forward_run(&mut self, run: &Run) {
        let (len, arity, active) = (run.len, run.op.arity(), run.active != 0);
        let (mut operands, mut slopes) = ([Address::new(Space::Constants, 0); MAX_ARITY], [UNSAVED; MAX_ARITY]);
        for k in 0..arity {
            let (from, active, row) = (run.operands[k], run.is_active(k), self.row(k));
            let address = Address::of(from).unwrap_or_else(|| {
                self.out.task(Task::Gather { from, len, active, row });
                Address::new(Space::Scratch, row)
            });
            operands[k] = address.active_if(active);
            if run.edges[k].lays && run.edges[k].source == Source::Saved {
                slopes[k] = run.edges[k].at;
            }
        }
        let (operands, result) = (&operands, Address::slots(run.result).active_if(active));
        if Step::covers(run.op) {
            self.out.begin(len, &operands[..arity]);
            self.out.admit(&[Access::reading(operands[0]), Access::reading(operands[1]), Access::writing(result)]);
            let second_leads = self.out.held == Some(operands[1]) || operands[0].is_uniform();
            let held = usize::from(arity == 2 && second_leads);
            self.out.hold(operands[held]);
            self.out.script.steps.extend(Step::operation(run.op, held, operands[1 - held], slopes));
            self.out.step(Step::Store(result));
            self.out.held = Some(result);
        } else {
            let result = if run.op.is_guard() { run.site } else { run.result };
            let application = Application { op: run.op, active, len: len as u16, operands: *operands, result, slopes };
            self.out.task(Task::Apply(application));
        }
        for (k, edge) in run.edges.iter().enumerate().filter(|(_, edge)| edge.source == Source::SavedOnce) {
            self.out.admit(&[Access::reading(operands[cofactor(k)])]);
            self.out.closing(Closing::Save { value: operands[cofactor(k)], at: edge.at });
        }
    }

    pub fn reverse(&mut self) -> Script {
        self.out.start();
        self.marks.empty();
        let instructions = &self.block.instructions;
        for (number, instruction) in instructions.iter().enumerate().rev() {
            // The operand whose adjoints the next instruction starts from.
            let next = |len: u32| match number.checked_sub(1).map(|earlier| &instructions[earlier]) {
                Some(Instruction::Run(run)) if run.active != 0 && run.len == len => {
                    Some(Operand::Slots { first: run.result, stride: 1 })
                }
                _ => None,
            };
            match instruction {
                Instruction::Singles { range, saved } => {
                    self.out.task(Task::Singles { range: range.clone(), saved: saved.end });
                    self.note_singles(range);
                }
                Instruction::Run(run) if run.active != 0 => self.reverse_run(run, next(run.len)),
                Instruction::Sum(sum) if sum.is_active() => self.reverse_sum(sum, next(sum.len)),
                Instruction::Node(node) if node.is_active() => {
                    self.out.task(Task::Node(number as u32));
                    self.marks.empty();
                }
                Instruction::Run(_) | Instruction::Sum(_) | Instruction::Node(_) => {}
            }
        }
        self.finish(false)
    }

    fn note_singles(&mut self, range: &std::ops::Range<u32>) {
        if range.len() > FEW_SINGLES {
            return self.marks.empty();
        }
        for single in self.block.singles_in(range).iter().rev().filter(|single| single.form().active() != 0) {
            self.marks.set(span(single.result, 1), true);
            for place in single.places().filter(|place| !place.is_constant()) {
                self.marks.set(span(place.index() as u32, 1), false);
            }
        }
    }

    fn reverse_run(&mut self, run: &Run, next: Option<Operand>) {
        let (weights, own) = (Address::slots(run.result), Operand::Slots { first: run.result, stride: 1 });
        // The operand that the results overwrote comes last, since until then the weights can be loaded again.
        let lateness = |k: usize| if run.operands[k] == own { 2 } else { u8::from(Some(run.operands[k]) == next) };
        let (mut order, mut count) = ([0; MAX_ARITY], 0);
        for k in (0..MAX_ARITY).filter(|&k| run.edges[k].source != Source::Passive) {
            order[count] = k;
            count += 1;
        }
        order[..count].sort_by_key(|&k| lateness(k));
        self.out.begin(run.len, &[weights]);
        for (position, &k) in order[..count].iter().enumerate() {
            let (target, factor) = (run.operands[k], run.edges[k].factor());
            let goes_on = position + 1 == count && Some(target) == next;
            if target == own && factor == Factor::One {
                return;
            }
            if target == own {
                self.out.admit(&[Access::writing(weights)]);
                self.out.hold(weights);
                self.marks.set(run.results(), true);
                return self.deliver(weights, target, run.len, factor, goes_on);
            }
            self.deliver(weights, target, run.len, factor, goes_on);
        }
        self.clear(weights, run.len);
    }

    fn clear(&mut self, adjoints: Address, len: u32) {
        self.out.admit(&[Access::writing(adjoints)]);
        self.out.step(Step::Clear(adjoints));
        self.out.held.take_if(|held| *held == adjoints);
        self.marks.set(span(adjoints.at(), len), true);
    }

    /// Adds weights times slopes to the adjoints of an operand. With `goes_on`, the chain then holds those.
    fn deliver(&mut self, weights: Address, operand: Operand, len: u32, factor: Factor, goes_on: bool) {
        let Some(target) = Address::of(operand) else { return self.scatter(weights, operand, len, factor) };
        self.out.admit(&[Access::reading(weights), Access::writing(target)]);
        self.out.hold(weights);
        let slots = target.touched(len).expect("what is differentiated has slots");
        let is_zero = self.marks.all(slots.clone());
        self.marks.set(slots, false);
        if target.is_uniform() {
            let partials = self.out.reduction(target.at());
            self.out.step(Step::pass(Sink::Reduce, Address::new(Space::Scratch, partials), factor));
        } else if goes_on || target == weights {
            match factor {
                Factor::One => {}
                Factor::MinusOne => self.out.step(Step::Neg),
                Factor::Of(slopes) => self.out.step(Step::Scale(slopes)),
            }
            self.out.script.steps.extend((!is_zero).then_some(Step::Add(target)));
            self.out.step(Step::Store(target));
            self.out.held = Some(target);
        } else {
            self.out.step(Step::pass(if is_zero { Sink::Put } else { Sink::Add }, target, factor));
        }
    }

    fn scatter(&mut self, weights: Address, to: Operand, len: u32, factor: Factor) {
        let mut from = weights;
        if factor != Factor::One || weights.is_uniform() {
            from = Address::new(Space::Scratch, self.row(0));
            self.out.admit(&[Access::reading(weights)]);
            self.out.hold(weights);
            self.out.step(Step::pass(Sink::Put, from, factor));
        }
        self.out.task(Task::Scatter { from, to, len });
        self.marks.unmark(to, len, &self.block.indices);
    }

    fn reverse_sum(&mut self, sum: &Sum, next: Option<Operand>) {
        let (len, start) = (sum.len, sum.start_active.then_some(sum.start.index() as u32));
        let mut weights = Address::slots(sum.result).uniform();
        let settle = |marks: &mut Marks| {
            marks.set(sum.results(), true);
            start.into_iter().for_each(|slot| marks.set(span(slot, 1), false));
        };
        if sum.keeps_partials {
            weights = Address::new(Space::Scratch, self.row(1));
            self.out.task(Task::Unsum { results: sum.result, len, start, row: weights.at() });
            settle(self.marks);
        }
        self.out.begin(len, &[weights]);
        if sum.terms_active {
            let factor = if sum.subtracts { Factor::MinusOne } else { Factor::One };
            self.deliver(weights, sum.terms, len, factor, Some(sum.terms) == next);
        }
        if !sum.keeps_partials {
            self.out.admit(&[Access::WriteLater(sum.result), start.map_or(Access::None, Access::WriteLater)]);
            self.out.closing(Closing::Move { from: sum.result, to: start });
            settle(self.marks);
        }
    }
}
