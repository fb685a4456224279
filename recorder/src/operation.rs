//! Operations as the program performs them, and patterns to compare them with.

use crate::value::{Id, Var};
use advm_ir::elemental::{MAX_ARITY, Op};
use bytemuck::{Pod, Zeroable};

/// The words of an operation: its key, then its operands.
pub(crate) const WORDS: usize = 1 + MAX_ARITY;

/// From the lowest bit up: the opcode, a bit for each operand that is a constant or unused, and the origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Key(pub u64);

impl Key {
    const ORIGIN: u32 = 8 + MAX_ARITY as u32;
    const CONSTANTS: u64 = (1 << Self::ORIGIN) - (1 << 8);
    /// All but the origin.
    pub const FORM: u64 = (1 << Self::ORIGIN) - 1;

    #[inline(always)]
    pub fn op(self) -> Op {
        Op::from_code(self.0 as u8).unwrap_or(Op::Copy)
    }

    #[inline(always)]
    pub fn origin(self) -> u64 {
        self.0 >> Self::ORIGIN
    }

    #[inline(always)]
    pub fn is_constant(self, operand: usize) -> bool {
        self.0 >> (8 + operand) & 1 != 0
    }

    /// The origin and the opcode, which every trip of a loop has whatever its operands are. An addition to a constant has
    /// a label of its own: it most often starts a sum, and may be all that shows a loop around that sum.
    #[inline(always)]
    pub fn label(self) -> Key {
        if self.0 as u8 == Op::Add as u8 { self } else { Key(self.0 & !Self::CONSTANTS) }
    }
}

/// Its result has no field, since operations are numbered in their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Operation {
    pub key: Key,
    /// The identifier of each, or the bits of a constant.
    pub operands: [u64; MAX_ARITY],
}

impl Operation {
    #[inline(always)]
    pub fn new(op: Op, origin: u64, operands: &[Var]) -> Operation {
        let mut operation = Operation { key: Key(op as u64 | origin << Key::ORIGIN), operands: [0; MAX_ARITY] };
        for k in 0..MAX_ARITY {
            let Var { value, id } = operands.get(k).copied().unwrap_or_default();
            operation.key.0 |= u64::from(id == Id::CONSTANT) << (8 + k);
            operation.operands[k] = if id == Id::CONSTANT { value.to_bits() } else { id.0 };
        }
        operation
    }

    /// Nothing for a constant.
    #[inline(always)]
    pub fn id(&self, operand: usize) -> Option<Id> {
        (!self.key.is_constant(operand)).then_some(Id(self.operands[operand]))
    }

    /// The operands that are no constants, with their numbers.
    #[inline(always)]
    pub fn ids(&self) -> impl Iterator<Item = (usize, Id)> + use<'_> {
        (0..MAX_ARITY).filter_map(|k| Some((k, self.id(k)?)))
    }

    /// A bit for each operand whose derivative reaches the result.
    #[inline(always)]
    pub fn active(&self) -> u8 {
        let [a, b, c] = self.operands;
        ((a & 1 | (b & 1) << 1 | (c & 1) << 2) & !(self.key.0 >> 8)) as u8 & self.key.op().differentiable()
    }
}

/// Operand `k` of operation `i` is word `WORDS * i + 1 + k`.
#[inline(always)]
pub(crate) fn words(operations: &[Operation]) -> &[u64] {
    bytemuck::cast_slice(operations)
}

/// What a pattern demands of an operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Demand {
    Same,
    /// An identifier that moves on with the trips.
    Moved,
    Nothing,
    /// Only whether it has a derivative.
    Activity,
}

/// By the demands on the three operands: the bits of each word that move, and those that count.
static MASKS: [[[u64; WORDS]; 2]; 64] = {
    let (mut masks, mut demands) = ([[[0; WORDS], [u64::MAX; WORDS]]; 64], 0);
    while demands < 64 {
        let mut k = 0;
        while k < MAX_ARITY {
            let demand = demands >> (2 * k) & 3;
            masks[demands][0][1 + k] = [0, u64::MAX, 0, 0][demand];
            masks[demands][1][1 + k] = [u64::MAX, u64::MAX, 0, 1][demand];
            k += 1;
        }
        demands += 1;
    }
    masks
};

/// The operations that a trip is expected to have.
#[derive(Clone)]
pub(crate) struct Pattern {
    pub operations: Vec<Operation>,
    /// By operation.
    pub demands: Vec<u8>,
}

impl Pattern {
    pub fn new(operations: &[Operation]) -> Pattern {
        Pattern { operations: operations.to_vec(), demands: vec![0; operations.len()] }
    }

    pub fn demand(&self, word: usize) -> Demand {
        let bits = self.demands[word / WORDS] >> (2 * (word % WORDS - 1)) & 3;
        [Demand::Same, Demand::Moved, Demand::Nothing, Demand::Activity][usize::from(bits)]
    }

    pub fn set_demand(&mut self, word: usize, demand: Demand) {
        let (bits, shift) = (&mut self.demands[word / WORDS], 2 * (word % WORDS - 1));
        *bits = *bits & !(3 << shift) | (demand as u8) << shift;
    }

    /// Whether an operation is not as expected, when identifiers have moved by `step`.
    #[inline(always)]
    pub fn differs(&self, at: usize, actual: &Operation, step: u64) -> bool {
        let ([moves, counts], expected) = (&MASKS[usize::from(self.demands[at]) % 64], &self.operations[at].operands);
        let bits = |k: usize| (expected[k].wrapping_add(step & moves[1 + k]) ^ actual.operands[k]) & counts[1 + k];
        (0..MAX_ARITY).fold(0, |all, k| all | bits(k)) != 0
    }

    /// The bits in which a trip that is `distance` values further on differs: those of its keys, and those of its operands.
    #[inline(always)]
    pub fn difference(&self, trip: &[Operation], distance: u64) -> (u64, u64) {
        // If the compiler knew that all masks treat a key alike, it would not take the four words as a vector.
        let (mut difference, step, masks) = ([0; WORDS], distance.wrapping_mul(2), std::hint::black_box(&MASKS));
        let (expected, trip) = (words(&self.operations).as_chunks::<WORDS>().0, words(trip).as_chunks::<WORDS>().0);
        for ((expected, actual), &demands) in expected.iter().zip(trip).zip(&self.demands) {
            // Vectors across the operations would have to gather their masks, which takes four times as long.
            std::hint::black_box(());
            let [moves, counts] = &masks[usize::from(demands) % 64];
            for k in 0..WORDS {
                difference[k] |= (expected[k].wrapping_add(step & moves[k]) ^ actual[k]) & counts[k];
            }
        }
        (difference[0], difference[1] | difference[2] | difference[3])
    }
}
