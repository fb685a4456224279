//! Merges operations that have the same opcode and the same operands, which changes no bit.

use super::graph::{DUPLICATE, Graph};
use crate::trace::{Id, Operation, Window};

const NONE: u32 = u32::MAX;
/// The table stays in the cache: when it is half full it starts afresh, and a few duplicates survive.
const LARGEST_TABLE: usize = 1 << 15;

#[derive(Default)]
pub(super) struct Simplifier {
    /// For each value, the first operation of which it is the newest operand. Most values have just
    /// one, which spares most operations a look-up in the table.
    first_users: Vec<u32>,
    /// The operation that stands for each duplicate.
    originals: Vec<u32>,
    /// Open addressing: the top of an operation's hash, above the operation.
    table: Vec<u64>,
    entries: usize,
}

/// An operand as something to compare: a constant's bits, or a reference.
#[inline(always)]
fn key(operation: &Operation, constants: &[f64], k: usize) -> (bool, u64) {
    let operand = operation.operands[k];
    let is_number = operand.is_constant() && !operand.is_import();
    (is_number, if is_number { constants[operand.index()].to_bits() } else { operand.0.into() })
}

#[inline(always)]
fn same(a: &Operation, b: &Operation, constants: &[f64]) -> bool {
    a.class.0 as u8 == b.class.0 as u8 && (0..3).all(|k| key(a, constants, k) == key(b, constants, k))
}

#[inline(always)]
fn hash(operation: &Operation, constants: &[f64]) -> u32 {
    let mix =
        |hash: u64, k| (hash.rotate_left(26) ^ key(operation, constants, k).1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((0..3).fold(u64::from(operation.class.0 as u8), mix) >> 32) as u32
}

impl Simplifier {
    /// Redirects the users of each duplicate, which leaves it dead unless it is exported. Also finds
    /// the depths, given those of the imports.
    pub fn merge_duplicates(&mut self, window: &mut Window, graph: &mut Graph, import_depth: impl Fn(Id) -> u32) {
        let (values, Window { operations, constants, imports, .. }) = (graph.values, window);
        self.first_users.clear();
        self.first_users.resize(values.count(), NONE);
        self.originals.resize(operations.len(), 0);
        let size = (2 * operations.len()).clamp(16, LARGEST_TABLE).next_power_of_two();
        self.table.clear();
        self.table.resize(size, u64::MAX);
        self.entries = 0;
        graph.depths.resize(operations.len(), 0);
        graph.depths.extend(imports.iter().map(|&id| import_depth(id)).chain([0]));
        for at in 0..operations.len() {
            let (mut depth, mut newest_local, mut any) = (0, None, 0);
            for operand in operations[at].operands.iter_mut().filter(|operand| !operand.is_constant()) {
                any = values.of(*operand);
                if !operand.is_import() {
                    if graph.flags[any] == DUPLICATE {
                        *operand = operand.with_index(self.originals[any]);
                    }
                    newest_local = newest_local.max(Some(operand.index()));
                }
                depth = depth.max(graph.depths[any]);
            }
            graph.depths[at] = depth.wrapping_add(1);
            let first_user = &mut self.first_users[newest_local.unwrap_or(any)];
            let original = if *first_user == NONE {
                *first_user = at as u32;
                at as u32
            } else if same(&operations[*first_user as usize], &operations[at], constants) {
                *first_user
            } else {
                self.find_or_insert(operations, constants, at)
            };
            if original as usize != at {
                (self.originals[at], graph.flags[at]) = (original, DUPLICATE);
            }
        }
    }

    #[inline(always)]
    fn find_or_insert(&mut self, operations: &[Operation], constants: &[f64], at: usize) -> u32 {
        let (operation, mask) = (&operations[at], self.table.len() - 1);
        let hash = hash(operation, constants);
        let mut place = hash as usize & mask;
        while self.table[place] != u64::MAX {
            let entry = self.table[place];
            if (entry >> 32) as u32 == hash && same(&operations[entry as u32 as usize], operation, constants) {
                return entry as u32;
            }
            place = (place + 1) & mask;
        }
        self.table[place] = u64::from(hash) << 32 | at as u64;
        self.entries += 1;
        if 2 * self.entries > mask {
            self.table.fill(u64::MAX);
            self.entries = 0;
        }
        at as u32
    }
}
