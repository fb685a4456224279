//! The checks on a block that the unchecked kernels rely on.

use super::block::{Draft, NodeSummary, Summary};
use super::instruction::{Instruction, Operand, Span};
use super::script::Address;
use super::{MAX_BLOCK, MAX_RUN, MAX_SLOTS};
use crate::elemental::Op;
use crate::error::{Result, require};
use crate::real::WIDTH;
use std::ops::Range;

const DISPATCH_CYCLES: u32 = 40;
const SINGLE_CYCLES: u32 = 8;
/// The latency, which each term of a sum waits for.
const ADDITION_CYCLES: u32 = 3;

fn vector_cycles(op: Op) -> u32 {
    match op {
        Op::Div | Op::Sqrt => 12,
        _ if op.is_arithmetic() || op.differentiable() == 0 => 3,
        _ => 36,
    }
}

pub(super) fn validate(block: &Draft, slots: u32) -> Result<Summary> {
    let mut check = Check { block, end: 0 };
    let mut summary = Summary::default();
    let mut operations = block.singles.len();
    require!(block.constants.len() < Address::LIMIT, "a block has too many constants");
    for single in &block.singles {
        let guard = single.op.is_guard();
        summary.guards += u32::from(guard);
        check.end = check.end.max(single.result as usize + usize::from(!guard));
        for place in single.places() {
            if place.is_constant() {
                require!(place.index() < block.constants.len(), "a constant is out of range");
            } else {
                check.end = check.end.max(place.index() + 1);
            }
        }
    }
    for instruction in &block.instructions {
        let len = match instruction {
            Instruction::Singles { .. } => continue,
            Instruction::Run(run) => {
                check.results(run.results(), run.len)?;
                require!(run.active & !run.op.differentiable() == 0, "an operand has no slope");
                let mut taken_over = 0;
                for (k, &operand) in run.operands[..run.op.arity()].iter().enumerate() {
                    check.operand(operand, run.len, run.is_active(k))?;
                    if operand.contiguous(run.len) == Some(run.results()) {
                        taken_over += 1;
                    } else {
                        check.apart(operand, run.len, run.results())?;
                    }
                }
                require!(taken_over <= 1, "a run overwrites two of its operands");
                summary.guards += if run.op.is_guard() { run.len } else { 0 };
                summary.cycles += run.len * vector_cycles(run.op) / WIDTH as u32;
                run.len
            }
            Instruction::Sum(sum) => {
                check.results(sum.results(), sum.len)?;
                check.operand(sum.start.into(), 1, sum.start_active)?;
                check.operand(sum.terms, sum.len, sum.terms_active)?;
                check.apart(sum.terms, sum.len, sum.results())?;
                summary.cycles += sum.len * ADDITION_CYCLES;
                sum.len
            }
            Instruction::Node(node) => {
                let arguments = check.list(&node.arguments)?;
                check.end = check.end.max(node.result as usize + node.results as usize);
                let (structure, results, active) = (node.structure, node.results, node.is_active());
                summary.nodes.push(NodeSummary { structure, arguments, results, active });
                summary.instructions += 1;
                operations += 1;
                continue;
            }
        };
        summary.longest = summary.longest.max(len);
        summary.instructions += 1;
        operations += len as usize;
        require!(operations <= MAX_BLOCK, "a block has more than {MAX_BLOCK} operations");
    }
    require!(operations <= MAX_BLOCK, "a block has more than {MAX_BLOCK} operations");
    require!(check.end <= slots.min(MAX_SLOTS) as usize, "a slot is out of range");
    summary.slots = check.end as u32;
    summary.operations = operations as u32;
    summary.cycles += DISPATCH_CYCLES * summary.instructions + SINGLE_CYCLES * block.singles.len() as u32;
    summary.instructions += block.singles.len() as u32;
    Ok(summary)
}

/// Checks a list that refers to slots alone, and returns its length.
pub(super) fn validate_list(list: &[Span], slots: u32) -> Result<usize> {
    let mut check = Check { block: &Draft::default(), end: 0 };
    let len = check.list(list)?;
    require!(check.end <= slots as usize, "a slot is out of range");
    Ok(len as usize)
}

struct Check<'a> {
    block: &'a Draft,
    /// One more than the highest slot so far.
    end: usize,
}

impl Check<'_> {
    fn results(&mut self, results: Range<usize>, len: u32) -> Result<()> {
        require!((1..=MAX_RUN).contains(&(len as usize)), "a run has {len} elements");
        self.end = self.end.max(results.end);
        Ok(())
    }

    fn list(&mut self, list: &[Span]) -> Result<u32> {
        let mut len = 0;
        for span in list {
            require!(span.len > 0 && span.len <= MAX_SLOTS - len, "a list is empty or too long");
            self.operand(span.operand, span.len, span.active)?;
            len += span.len;
        }
        Ok(len)
    }

    fn operand(&mut self, operand: Operand, len: u32, active: bool) -> Result<()> {
        require!(!(active && operand.is_constant()), "a constant is differentiated");
        let constants = self.block.constants.len();
        let highest = match operand {
            Operand::Slots { first, stride } => {
                let last = i64::from(first) + i64::from(stride) * i64::from(len - 1);
                require!(last >= 0, "a slot is out of range");
                last.max(first.into()) as usize
            }
            Operand::Gather(first) => {
                let indices = self.block.indices.get(super::span(first, len));
                require!(indices.is_some(), "an index is out of range");
                indices.into_iter().flatten().fold(0, |highest, &slot| slot.max(highest)) as usize
            }
            Operand::Constant(index) => {
                require!((index as usize) < constants, "a constant is out of range");
                return Ok(());
            }
            Operand::Constants(first) => {
                require!(super::span(first, len).end <= constants, "a constant is out of range");
                return Ok(());
            }
        };
        require!(highest < MAX_SLOTS as usize, "a slot is out of range");
        self.end = self.end.max(highest + 1);
        Ok(())
    }

    fn apart(&self, operand: Operand, len: u32, results: Range<usize>) -> Result<()> {
        let mut overlaps = false;
        operand.each_range(len, &self.block.indices, |read| {
            overlaps |= read.start.max(results.start) < read.end.min(results.end);
        });
        require!(!overlaps, "a run overwrites a slot that it reads");
        Ok(())
    }
}
