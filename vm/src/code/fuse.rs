//! Finds what the instructions of a block can share. Files never hold the outcome.

use super::{Draft, Instruction, Operand, Place, Sum, span};

/// Keeps one copy of constants that recur, as a vector does for each row of a matrix. They are then in the cache already.
pub(super) fn share_constants(block: &mut Draft) {
    let (all, mut kept, mut recent) = (&block.constants, Vec::with_capacity(block.constants.len()), [0u32; 256]);
    let mut share = |first: &mut u32, len: u32| {
        let own: &[f64] = &all[span(*first, len)];
        let hash = (own[0].to_bits() ^ u64::from(len == 1)).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 56;
        let earlier = &mut recent[hash as usize];
        let is_same = |copy: &[f64]| copy.iter().zip(own).all(|(a, b)| a.to_bits() == b.to_bits());
        if !kept.get(span(*earlier, len)).is_some_and(is_same) {
            *earlier = kept.len() as u32;
            kept.extend_from_slice(own);
        }
        *first = *earlier;
    };
    for instruction in &mut block.instructions {
        let mut share_operand = |operand: &mut Operand, len: u32| match operand {
            Operand::Constant(index) => share(index, 1),
            Operand::Constants(first) => share(first, len),
            Operand::Slots { .. } | Operand::Gather(_) => {}
        };
        match instruction {
            Instruction::Singles { range, .. } => {
                for single in &mut block.singles[range.start as usize..range.end as usize] {
                    let form = single.form();
                    for k in (0..single.op.arity()).filter(|&k| form.is_constant(k)) {
                        share(&mut single.indices[k], 1);
                    }
                }
            }
            Instruction::Run(run) => {
                run.operands[..run.op.arity()].iter_mut().for_each(|operand| share_operand(operand, run.len));
            }
            Instruction::Sum(sum) => {
                let mut start = sum.start.into();
                share_operand(&mut start, 1);
                share_operand(&mut sum.terms, sum.len);
                sum.start = start.element(0, &[]);
            }
            Instruction::Node(node) => {
                node.arguments.iter_mut().for_each(|span| share_operand(&mut span.operand, span.len));
            }
        }
    }
    block.constants = kept;
}

/// Appends the first instruction, which is a sum, with those after it that can run at the same time.
/// Returns how many they are.
pub(super) fn take_sums(instructions: &[Instruction], sums: &mut Vec<Sum>) -> usize {
    let first = sums.len();
    for instruction in instructions.iter().take(Sum::TOGETHER) {
        match instruction {
            Instruction::Sum(sum) if sums[first..].iter().all(|earlier| can_join(earlier, sum)) => sums.push(*sum),
            _ => break,
        }
    }
    let count = 1 << (sums.len() - first).ilog2();
    sums.truncate(first + count);
    count
}

fn can_join(earlier: &Sum, later: &Sum) -> bool {
    let plain_terms = |sum: &Sum| {
        let is_plain = !sum.subtracts && !sum.keeps_partials && sum.is_active() == sum.terms_active;
        sum.terms.contiguous(sum.len).filter(|_| is_plain)
    };
    let (Some(_), Some(terms)) = (plain_terms(earlier), plain_terms(later)) else { return false };
    (earlier.len, earlier.terms_active) == (later.len, later.terms_active)
        && !terms.contains(&(earlier.result as usize))
        && later.start != Place::slot(earlier.result)
}
