//! Finds what the instructions of a block can share. Files never hold the outcome.

use super::{Draft, Instruction, Operand, Sum, span};

/// Points a run at the constants of an earlier one where they are the same, as a vector is for each
/// row of a matrix. They are then in the cache already.
pub(super) fn share_constants(block: &mut Draft) {
    let (constants, mut recent) = (&block.constants, [0u32; 64]);
    let bits =
        |first: u32, len: u32| constants.get(span(first, len)).map(|row| row.iter().map(|value| value.to_bits()));
    for instruction in &mut block.instructions {
        let Instruction::Run(run) = instruction else { continue };
        for operand in &mut run.operands {
            let Operand::Constants(first) = operand else { continue };
            let hash = constants[*first as usize].to_bits().wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 58;
            let earlier = &mut recent[hash as usize];
            if bits(*earlier, run.len).zip(bits(*first, run.len)).is_some_and(|(earlier, own)| earlier.eq(own)) {
                *first = *earlier;
            }
            *earlier = *first;
        }
    }
}

/// Marks the first of each set of plain sums of one length, none of which reads another's result.
pub(super) fn pair_sums(block: &mut Draft) {
    let mut rest = &mut block.instructions[..];
    while let Some(next) = rest.first_chunk_mut::<{ Sum::TOGETHER }>() {
        let leads = match next {
            [Instruction::Sum(a), Instruction::Sum(b), Instruction::Sum(c), Instruction::Sum(d)] => {
                a.leads = are_independent([a, b, c, d]);
                a.leads
            }
            _ => false,
        };
        rest = &mut rest[if leads { Sum::TOGETHER } else { 1 }..];
    }
}

fn are_independent(sums: [&Sum; Sum::TOGETHER]) -> bool {
    sums.iter().enumerate().all(|(k, sum)| {
        let is_alike =
            (sum.len, sum.terms_active, sum.is_active()) == (sums[0].len, sums[0].terms_active, sums[0].terms_active);
        let Some(terms) = sum.terms.contiguous(sum.len).filter(|_| is_alike && !sum.subtracts && !sum.keeps_partials)
        else {
            return false;
        };
        let reads = |slot: usize| terms.contains(&slot) || (!sum.start.is_constant() && sum.start.index() == slot);
        !sums[..k].iter().any(|earlier| reads(earlier.result as usize))
    })
}
