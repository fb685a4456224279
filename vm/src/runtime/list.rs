//! Moves lists of values between a slot file and a dense array.

use advm_ir::block::{Operand, Place, Pools, Span};

/// Copies one plane of a list out of the slots. In a plane of tangents, what is passive is zero.
#[inline(always)]
pub fn read_list(list: &[Span], pools: &Pools, slots: &[f64], tangents: bool, lanes: usize, mut dense: &mut [f64]) {
    let Pools { indices, constants, .. } = pools;
    for span in list {
        let (own, rest) = dense.split_at_mut(span.len as usize * lanes);
        dense = rest;
        match span.operand {
            _ if tangents && !span.active => own.fill(0.0),
            Operand::Slots { first, .. } if own.len() == 1 => own[0] = slots[first as usize],
            Operand::Slots { first, stride: 1 } => own.copy_from_slice(&slots[first as usize * lanes..][..own.len()]),
            Operand::Constants(first) if lanes == 1 => own.copy_from_slice(&constants[first as usize..][..own.len()]),
            operand => {
                for (i, row) in own.chunks_exact_mut(lanes).enumerate() {
                    match (operand.element(i, indices), row) {
                        (Place::Constant(index), row) => row.fill(constants[index]),
                        (Place::Slot(slot), [one]) => *one = slots[slot],
                        (Place::Slot(slot), row) => row.copy_from_slice(&slots[slot * lanes..][..lanes]),
                    }
                }
            }
        }
    }
}

/// Adds one plane of a dense array to the adjoints of the active values of a list.
#[inline(always)]
pub fn add_to_list(list: &[Span], indices: &[u32], adjoints: &mut [f64], lanes: usize, mut dense: &[f64]) {
    let mut add = |slot: usize, terms: &[f64]| {
        let targets = &mut adjoints[slot * lanes..][..terms.len()];
        targets.iter_mut().zip(terms).for_each(|(target, term)| *target += term);
    };
    for span in list {
        let (own, rest) = dense.split_at(span.len as usize * lanes);
        dense = rest;
        match span.operand {
            _ if !span.active => {}
            Operand::Slots { first, .. } if own.len() == 1 => add(first as usize, &own[..1]),
            Operand::Slots { first, stride: 1 } => add(first as usize, own),
            operand => {
                let slots = operand.slots(indices).expect("what is differentiated has slots");
                own.chunks_exact(lanes).enumerate().for_each(|(i, row)| add(slots.get(i), row));
            }
        }
    }
}
