//! Finds instructions that the sweeps can run together. Files never hold the outcome.

use super::{Draft, Instruction, Sum};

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
