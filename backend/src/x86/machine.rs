//! Straight-line vector code, one node for each instruction, before registers are allocated.

use super::encode::Gpr;
use advm_ir::elemental::Op;
use hashbrown::HashMap;

/// The numbers in a vector. A *cell* of scratch memory holds one vector.
pub(super) const WIDTH: usize = 4;
pub(super) const CELL_BYTES: i32 = 8 * WIDTH as i32;
pub(super) const SIGN: u64 = 1 << 63;

/// A node, by its number.
pub(super) type Id = u32;
pub(super) const NONE: Id = Id::MAX;
/// A call has the most: three operands, the result of the quick way, and the mask of the rare lanes.
pub(super) const MOST_OPERANDS: usize = 5;

// What a running function keeps in the general registers. `RAX` and `RDX` are spare.
pub(super) const ARGUMENTS: Gpr = Gpr::Rdi;
pub(super) const ROW: Gpr = Gpr::Rcx;
pub(super) const SCRATCH: Gpr = Gpr::Rbx;
pub(super) const INDICES: Gpr = Gpr::Rsi;
pub(super) const BLOCK_CONSTANTS: Gpr = Gpr::Rbp;
pub(super) const MAP_CONSTANTS: Gpr = Gpr::R15;
pub(super) const SLOTS: [Gpr; 2] = [Gpr::R8, Gpr::R9];
pub(super) const FRAME: [Gpr; 2] = [Gpr::R10, Gpr::R11];
/// These move on with each trip: the place in the frame, the buffers, and the listed slots.
pub(super) const SAVED: Gpr = Gpr::R12;
pub(super) const BUFFERS: Gpr = Gpr::R13;
pub(super) const LISTED: Gpr = Gpr::R14;
/// Only code in lanes has copies, and it has no listed slots.
pub(super) const COPIES: Gpr = Gpr::R14;

/// A count of numbers that is added to the base of an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Index {
    None,
    Saved,
    /// The first word of the map's rows in the frame.
    FirstWord,
    /// `(table[at] + shift + stride * row) * scale`.
    Entry {
        table: Gpr,
        at: u16,
        shift: u8,
        stride: i8,
        scale: Scale,
    },
    /// The partial sum that the row adds to, for eight points.
    Part,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Scale {
    One,
    Lanes,
    Pitch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Address {
    pub base: Gpr,
    pub index: Index,
    pub bytes: i32,
}

impl Address {
    pub fn cell(cell: usize) -> Address {
        Address { base: SCRATCH, index: Index::None, bytes: cell as i32 * CELL_BYTES }
    }

    /// Of the first or the second vector of a value.
    pub fn half(self, half: usize) -> Address {
        Address { bytes: self.bytes + half as i32 * CELL_BYTES, ..self }
    }
}

/// An instruction of two operands, by its opcode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Binary {
    Add = 0x58,
    Mul = 0x59,
    Sub = 0x5C,
    Div = 0x5E,
    And = 0x54,
    /// The second operand, without the bits of the first.
    AndNot = 0x55,
    Or = 0x56,
    Xor = 0x57,
    AddBits = 0xD4,
    SubBits = 0xFB,
}

impl Binary {
    pub fn commutes(self) -> bool {
        !matches!(self, Binary::Sub | Binary::Div | Binary::AndNot | Binary::SubBits)
    }

    /// Whether it has a form for one number.
    pub fn is_arithmetic(self) -> bool {
        matches!(self, Binary::Add | Binary::Mul | Binary::Sub | Binary::Div)
    }
}

/// Predicates of a comparison. Flipping `NOT` negates one, for a NaN too.
pub(super) mod predicate {
    pub const EQUAL: u8 = 0x00;
    pub const LESS: u8 = 0x11;
    pub const LESS_EQUAL: u8 = 0x12;
    pub const NOT: u8 = 0x04;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    /// These three stay in memory for the whole of the code, so they are operands as they are, and are never spilled.
    Literal(u64),
    /// The numbers of the lanes of one half.
    Lanes(u8),
    Cell(usize),
    Binary(Binary),
    Compare(u8),
    /// The second operand where the third is set, and else the first.
    Blend,
    /// `a * b + c`, or `c - a * b`.
    Fma {
        negates: bool,
    },
    Sqrt,
    Round(u8),
    Shift {
        left: bool,
        bits: u8,
    },
    /// Exchanges neighbouring lanes, or the two pairs of them.
    SwapLanes,
    SwapPairs,
    Load(Address),
    Broadcast(Address),
    Store(Address),
    StoreFirstLane(Address),
    /// Reads or writes a register that is set aside for a variable.
    Get(u8),
    Set(u8),
    /// Calls the scalar function of an elemental, always or where some lane is rare.
    Call(Op),
    /// Leaves the function if some lane of the third operand is set.
    Exit {
        step: u16,
        op: Op,
        first_row: u8,
    },
}

impl Kind {
    pub fn is_in_memory(self) -> bool {
        matches!(self, Kind::Literal(_) | Kind::Lanes(_) | Kind::Cell(_))
    }

    pub fn has_effect(self) -> bool {
        matches!(self, Kind::Store(_) | Kind::StoreFirstLane(_) | Kind::Set(_) | Kind::Exit { .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Node {
    pub kind: Kind,
    pub operands: [Id; MOST_OPERANDS],
}

impl Node {
    pub fn new(kind: Kind, given: &[Id]) -> Node {
        let mut operands = [NONE; MOST_OPERANDS];
        operands[..given.len()].copy_from_slice(given);
        Node { kind, operands }
    }
}

/// Nodes in the order of their execution.
#[derive(Default)]
pub(super) struct Graph {
    pub nodes: Vec<Node>,
    numbers: HashMap<Node, Id>,
}

impl Graph {
    pub fn clear(&mut self) {
        self.nodes.clear();
        self.numbers.clear();
    }

    /// For what touches memory or a variable.
    pub fn push(&mut self, kind: Kind, operands: &[Id]) -> Id {
        self.nodes.push(Node::new(kind, operands));
        self.nodes.len() as Id - 1
    }

    pub fn literal(&mut self, value: f64) -> Id {
        self.pure(Kind::Literal(value.to_bits()), &[])
    }

    pub fn binary(&mut self, binary: Binary, a: Id, b: Id) -> Id {
        self.pure(Kind::Binary(binary), &[a, b])
    }

    pub fn is_literal(&self, id: Id, bits: u64) -> bool {
        self.nodes[id as usize].kind == Kind::Literal(bits)
    }

    /// The other operand, if this is some instruction with a literal.
    pub fn beside_literal(&self, id: Id, binary: Binary, bits: u64) -> Option<Id> {
        let Node { kind, operands: [a, b, ..] } = self.nodes[id as usize];
        (kind == Kind::Binary(binary) && self.is_literal(b, bits)).then_some(a)
    }

    /// A shorter way to the same bits.
    fn simplified(&self, node: Node) -> Option<Node> {
        let [a, b, c, ..] = node.operands;
        let negated = |id: Id| self.beside_literal(id, Binary::Xor, SIGN);
        match node.kind {
            Kind::Blend if self.is_literal(a, 0) => Some(Node::new(Kind::Binary(Binary::And), &[c, b])),
            Kind::Blend if self.is_literal(b, 0) => Some(Node::new(Kind::Binary(Binary::AndNot), &[c, a])),
            Kind::Fma { negates } => match (negated(a), negated(b)) {
                (Some(a), _) => Some(Node::new(Kind::Fma { negates: !negates }, &[a, b, c])),
                (_, Some(b)) => Some(Node::new(Kind::Fma { negates: !negates }, &[a, b, c])),
                _ if self.is_literal(b, 1f64.to_bits()) => {
                    Some(Node::new(Kind::Binary(if negates { Binary::Sub } else { Binary::Add }), &[c, a]))
                }
                _ => None,
            },
            Kind::Binary(Binary::Xor) if self.is_literal(b, u64::MAX) => match self.nodes[a as usize] {
                Node { kind: Kind::Compare(test), operands } => {
                    Some(Node { kind: Kind::Compare(test ^ predicate::NOT), operands })
                }
                _ => None,
            },
            _ => None,
        }
    }

    /// A node that has no effect, and is built once for the same operands.
    pub fn pure(&mut self, kind: Kind, operands: &[Id]) -> Id {
        let mut node = Node::new(kind, operands);
        while let Some(simpler) = self.simplified(node) {
            node = simpler;
        }
        *self.numbers.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            self.nodes.len() as Id - 1
        })
    }
}
