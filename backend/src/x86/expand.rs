//! The machine code of each elemental. It comes from running the elemental's one definition on a number type that notes
//! each instruction, so it cannot differ from the scalar function.

use super::machine::{Binary, Graph, Id, Kind, Node, SIGN, predicate};
use advm_ir::elemental::{Elemental, MAX_ARITY, Op, Visitor};
use advm_ir::real::Real;
use std::cell::RefCell;
use std::ops::{Add, BitAnd, BitOr, BitXor, Div, Mul, Neg, Not, Shl, Shr, Sub};
use std::sync::OnceLock;

/// Its first nodes stand for the operands.
pub(super) struct Expansion {
    pub nodes: Vec<Node>,
    /// Nothing if the scalar function is always called.
    pub result: Option<Id>,
    /// The lanes for which the result does not hold.
    pub rare: Option<Id>,
}

#[derive(Default)]
struct Notes {
    graph: Graph,
    rare: Option<Id>,
    calls: bool,
}

thread_local! {
    static NOTES: RefCell<Notes> = RefCell::default();
}

/// A vector of numbers, of masks or of bits.
#[derive(Clone, Copy)]
struct Noted(Id);

fn note<const N: usize>(kind: Kind, operands: [Noted; N]) -> Noted {
    NOTES.with_borrow_mut(|notes| Noted(notes.graph.pure(kind, &operands.map(|operand| operand.0))))
}

macro_rules! operators {
    ($($operator:ident $method:ident($self:ident $(, $other:ident: $type:ty)?) = $body:expr;)*) => {$(
        impl $operator$(<$type>)? for Noted {
            type Output = Noted;
            fn $method($self $(, $other: $type)?) -> Noted {
                $body
            }
        }
    )*};
}

operators! {
    Add add(self, other: Noted) = note(Kind::Binary(Binary::Add), [self, other]);
    Sub sub(self, other: Noted) = note(Kind::Binary(Binary::Sub), [self, other]);
    Mul mul(self, other: Noted) = note(Kind::Binary(Binary::Mul), [self, other]);
    Div div(self, other: Noted) = note(Kind::Binary(Binary::Div), [self, other]);
    BitAnd bitand(self, other: Noted) = note(Kind::Binary(Binary::And), [self, other]);
    BitOr bitor(self, other: Noted) = note(Kind::Binary(Binary::Or), [self, other]);
    BitXor bitxor(self, other: Noted) = note(Kind::Binary(Binary::Xor), [self, other]);
    Neg neg(self) = self.bitxor(Noted::splat_bits(SIGN));
    Not not(self) = self.bitxor(Noted::splat_bits(u64::MAX));
    Shl shl(self, bits: u32) = note(Kind::Shift { left: true, bits: bits as u8 }, [self]);
    Shr shr(self, bits: u32) = note(Kind::Shift { left: false, bits: bits as u8 }, [self]);
}

macro_rules! methods {
    ($($name:ident($($argument:tt)*) = $body:expr;)*) => {$(
        fn $name($($argument)*) -> Noted { $body }
    )*};
}

impl Real for Noted {
    type Mask = Noted;
    type Bits = Noted;

    const BRANCHES: bool = false;

    methods! {
        splat(value: f64) = Noted::splat_bits(value.to_bits());
        splat_bits(bits: u64) = note(Kind::Literal(bits), []);
        fma(self, factor: Noted, term: Noted) = note(Kind::Fma { negates: false }, [self, factor, term]);
        sqrt(self) = note(Kind::Sqrt, [self]);
        abs(self) = self & Noted::splat_bits(!SIGN);
        floor(self) = note(Kind::Round(9), [self]);
        ceil(self) = note(Kind::Round(10), [self]);
        trunc(self) = note(Kind::Round(11), [self]);
        less(self, other: Noted) = note(Kind::Compare(predicate::LESS), [self, other]);
        less_equal(self, other: Noted) = note(Kind::Compare(predicate::LESS_EQUAL), [self, other]);
        equal(self, other: Noted) = note(Kind::Compare(predicate::EQUAL), [self, other]);
        pick(mask: Noted, yes: Noted, no: Noted) = note(Kind::Blend, [no, yes, mask]);
        to_bits(self) = self;
        from_bits(bits: Noted) = bits;
        wrapping_add(a: Noted, b: Noted) = note(Kind::Binary(Binary::AddBits), [a, b]);
        wrapping_sub(a: Noted, b: Noted) = note(Kind::Binary(Binary::SubBits), [a, b]);
    }

    fn any(mask: Noted) -> bool {
        let all = NOTES.with_borrow(|notes| notes.rare).map_or(mask, |earlier| Noted(earlier) | mask);
        NOTES.with_borrow_mut(|notes| notes.rare = Some(all.0));
        false
    }

    fn each<const N: usize>(arguments: [Noted; N], _: impl Fn([f64; N]) -> f64) -> Noted {
        NOTES.with_borrow_mut(|notes| notes.calls = true);
        arguments[0]
    }
}

pub(super) fn expansion(op: Op) -> &'static Expansion {
    struct Expand;
    impl Visitor for Expand {
        type Output = Expansion;
        fn visit<E: Elemental>(self) -> Expansion {
            let result = E::value::<Noted>(std::array::from_fn::<_, MAX_ARITY, _>(|k| note(Kind::Cell(k), [])));
            let Notes { graph, rare, calls } = NOTES.take();
            Expansion { nodes: graph.nodes, result: (!calls).then_some(result.0), rare }
        }
    }
    static EXPANSIONS: [OnceLock<Expansion>; Op::ALL.len()] = [const { OnceLock::new() }; Op::ALL.len()];
    EXPANSIONS[op as usize].get_or_init(|| op.visit(Expand))
}
