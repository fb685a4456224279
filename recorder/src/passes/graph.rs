//! What the passes know about the values of one window: its operations, then its imports, then one
//! stand-in for all constants.

use super::needs::{Boundary, Export};
use crate::trace::{Operation, Reference, Window};

/// Something needs the value.
pub(super) const LIVE: u8 = 1;
/// Its derivative reaches an output.
pub(super) const USEFUL: u8 = 2;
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
    /// The longest path from the start of the recording. Only a search for twins fills these in.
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
    pub fn new(window: &Window) -> Values {
        Values { operations: window.operations.len(), constant: window.operations.len() + window.imports.len() }
    }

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
    if flags & USEFUL == 0 { 0 } else { (bit(0) | bit(1) | bit(2)) & operation.class.traits().0 }
}

/// Whether no earlier operand is the same value, which must be freed once only.
#[inline(always)]
pub(super) fn is_first_mention(operands: &[Reference; 3], k: usize) -> bool {
    (k < 1 || operands[0] != operands[k]) && (k < 2 || operands[1] != operands[k])
}

/// Dead code and activity: fills in the window's flags. Returns the number of live operations.
pub(super) fn mark(window: &mut Window, exports: &[Export]) -> u64 {
    let (values, mut dead) = (Values::new(window), 0);
    window.flags = vec![0; values.count()];
    let flags = &mut window.flags[..];
    for export in exports {
        flags[export.index as usize] |= LIVE | (u8::from(export.useful) * USEFUL);
    }
    for (at, operation) in window.operations.iter().enumerate().rev() {
        let (differentiable, is_guard) = operation.class.traits();
        if is_guard {
            flags[at] = LIVE;
        }
        if flags[at] == 0 {
            dead += 1;
            continue;
        }
        // A branch, so that the next operation need not wait for these flags.
        let useful = if flags[at] == LIVE | USEFUL { differentiable } else { cold(0) };
        operation.each_recorded(|k, operand| flags[values.recorded(operand)] |= LIVE | ((useful >> k & 1) * USEFUL));
    }
    values.operations as u64 - dead
}

#[inline(always)]
fn cold<T>(value: T) -> T {
    std::hint::cold_path();
    value
}

impl Graph {
    pub fn start(&mut self, window: &Window) {
        self.values = Values::new(window);
        self.depths.clear();
    }

    pub fn find_last_uses(&mut self, window: &Window, boundary: &Boundary) {
        let values = self.values;
        self.last_uses.resize(values.count(), 0);
        let last_uses = &mut self.last_uses[..];
        for (position, &at) in self.order.iter().enumerate() {
            window.operations[at as usize]
                .each_recorded(|_, operand| last_uses[values.recorded(operand)] = position as u32);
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
