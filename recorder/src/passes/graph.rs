//! What the passes know about the values of one window: its operations, then its imports, then one
//! stand-in for all constants.

use super::needs::{Boundary, Export};
use crate::trace::{Operation, Reference, Window};

/// Something needs the value.
pub(super) const LIVE: u8 = 1;
/// Its derivative reaches an output.
pub(super) const USEFUL: u8 = 2;
/// An earlier operation computes the same.
pub(super) const DUPLICATE: u8 = 4;
/// A last use that is beyond the window.
pub(super) const LATER: u32 = u32::MAX;

/// Consecutive operations of the order that become instructions together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Group {
    Singles(u32),
    /// Of one class, and independent.
    Run(u32),
    /// Each adds to the one before it, which is the operand given.
    Sum(u32, u8),
}

#[derive(Default)]
pub(super) struct Graph {
    pub values: Values,
    pub flags: Vec<u8>,
    /// The longest path from the start of the recording. Only `Schedule::Fast` has these.
    pub depths: Vec<u32>,
    /// The live operations, as scheduled.
    pub order: Vec<u32>,
    pub groups: Vec<Group>,
    /// Positions in the order.
    pub last_uses: Vec<u32>,
}

/// Numbers the values of a window.
#[derive(Clone, Copy, Default)]
pub(super) struct Values {
    pub operations: usize,
    pub constant: usize,
}

impl Values {
    #[inline(always)]
    pub fn of(self, operand: Reference) -> usize {
        if operand.is_constant() { self.constant } else { self.recorded(operand) }
    }

    /// For an operand that is no constant.
    #[inline(always)]
    pub fn recorded(self, operand: Reference) -> usize {
        operand.index() + if operand.is_outside() { self.operations } else { 0 }
    }

    pub fn count(self) -> usize {
        self.constant + 1
    }
}

/// A bit for each operand that is differentiated.
#[inline(always)]
pub(super) fn active_operands(operation: &Operation, flags: u8) -> u8 {
    let bit = |k: usize| u8::from(operation.operands[k].is_active()) << k;
    if flags & USEFUL == 0 { 0 } else { (bit(0) | bit(1) | bit(2)) & operation.class.op().differentiable() }
}

/// Whether no earlier operand is the same value, which must be freed once only.
#[inline(always)]
pub(super) fn is_first_mention(operands: &[Reference; 3], k: usize) -> bool {
    (k < 1 || operands[0] != operands[k]) && (k < 2 || operands[1] != operands[k])
}

impl Graph {
    pub fn start(&mut self, window: &Window) {
        self.values =
            Values { operations: window.operations.len(), constant: window.operations.len() + window.imports.len() };
        self.flags.clear();
        self.flags.resize(self.values.count(), 0);
        self.depths.clear();
    }

    pub fn first_import(&self) -> usize {
        self.values.operations
    }

    /// Dead code and activity. Returns the number of live operations.
    pub fn mark(&mut self, window: &Window, exports: &[Export]) -> u64 {
        let (values, flags, mut live) = (self.values, &mut self.flags[..], 0);
        for export in exports {
            flags[export.index as usize] |= LIVE | (u8::from(export.useful) * USEFUL);
        }
        for (at, operation) in window.operations.iter().enumerate().rev() {
            let op = operation.class.op();
            if op.is_guard() && flags[at] & DUPLICATE == 0 {
                flags[at] |= LIVE;
            }
            if flags[at] & LIVE != 0 {
                let useful = if flags[at] & USEFUL != 0 { op.differentiable() } else { 0 };
                let [a, b, c] = operation.operands;
                let mut need = |operand: Reference, useful: u8| {
                    if !operand.is_constant() {
                        flags[values.recorded(operand)] |= LIVE | (useful & USEFUL);
                    }
                };
                need(a, useful << 1);
                need(b, useful);
                need(c, useful >> 1);
                live += 1;
            }
        }
        live
    }

    pub fn find_last_uses(&mut self, window: &Window, boundary: &Boundary) {
        let values = self.values;
        self.last_uses.resize(values.count(), 0);
        let last_uses = &mut self.last_uses[..];
        for (position, &at) in self.order.iter().enumerate() {
            for operand in window.operations[at as usize].operands {
                if !operand.is_constant() {
                    last_uses[values.of(operand)] = position as u32;
                }
            }
        }
        for export in &boundary.exports {
            last_uses[export.index as usize] = LATER;
        }
        let mut ending = boundary.last_uses.iter().peekable();
        for (index, last_use) in last_uses[values.operations..].iter_mut().enumerate() {
            if ending.next_if_eq(&&(index as u32)).is_none() {
                *last_use = LATER;
            }
        }
    }
}
