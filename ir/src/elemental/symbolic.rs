//! The slopes of the table as expressions, for differentiating code in place of numbers.
//!
//! A slope is written over a [`Scalar`]. It is run once on a scalar that notes each operation, and the notes
//! are then copied to wherever the slope is wanted.

use super::{Elemental, MAX_ARITY, Op, Scalar, Slope, kinds};
use std::cell::RefCell;
use std::ops::{Add, Div, Mul, Neg, Sub};
use std::sync::OnceLock;

/// Something that builds expressions, and names each by a number.
pub trait Symbols {
    fn literal(&mut self, value: f64) -> u32;
    /// Unused operands repeat an earlier one.
    fn apply(&mut self, op: Op, operands: [u32; MAX_ARITY]) -> u32;
}

/// The operands and the result come before the terms of an expression.
const GIVEN: usize = MAX_ARITY + 1;
const MOST_TERMS: usize = 32;

enum Term {
    Literal(f64),
    Apply(Op, [Symbol; MAX_ARITY]),
}

#[derive(Clone, Copy)]
struct Symbol(usize);

thread_local! {
    static TERMS: RefCell<Vec<Term>> = const { RefCell::new(Vec::new()) };
}

fn note(term: Term) -> Symbol {
    TERMS.with_borrow_mut(|terms| {
        terms.push(term);
        Symbol(GIVEN + terms.len() - 1)
    })
}

impl Scalar for Symbol {
    fn constant(value: f64) -> Symbol {
        note(Term::Literal(value))
    }

    fn apply<E: Elemental>(operands: [Symbol; MAX_ARITY]) -> Symbol {
        note(Term::Apply(E::OP, operands))
    }
}

macro_rules! operators {
    ($($operator:ident $method:ident),*) => {$(
        impl $operator for Symbol {
            type Output = Symbol;
            fn $method(self, other: Symbol) -> Symbol {
                Symbol::apply::<kinds::$operator>([self, other, other])
            }
        }
    )*};
}
operators!(Add add, Sub sub, Mul mul, Div div);

impl Neg for Symbol {
    type Output = Symbol;
    fn neg(self) -> Symbol {
        Symbol::apply::<kinds::Neg>([self; MAX_ARITY])
    }
}

impl Op {
    /// Builds the slope of one operand. A cofactor comes back as [`Slope::Of`].
    pub fn build_slope(
        self,
        operand: usize,
        operands: [u32; MAX_ARITY],
        result: u32,
        symbols: &mut impl Symbols,
    ) -> Slope<u32> {
        type Expression = OnceLock<(Slope<Symbol>, Vec<Term>)>;
        static SLOPES: [[Expression; MAX_ARITY]; Op::ALL.len()] =
            [const { [const { OnceLock::new() }; MAX_ARITY] }; Op::ALL.len()];
        let (slope, terms) = SLOPES[self as usize][operand]
            .get_or_init(|| (self.slope(operand, [0, 1, 2].map(Symbol), Symbol(MAX_ARITY)), TERMS.take()));
        let mut built = [result; GIVEN + MOST_TERMS];
        built[..MAX_ARITY].copy_from_slice(&operands);
        for (at, term) in terms.iter().enumerate() {
            built[GIVEN + at] = match *term {
                Term::Literal(value) => symbols.literal(value),
                Term::Apply(op, operands) => symbols.apply(op, operands.map(|symbol| built[symbol.0])),
            };
        }
        match *slope {
            Slope::Zero => Slope::Zero,
            Slope::One => Slope::One,
            Slope::MinusOne => Slope::MinusOne,
            Slope::Cofactor => Slope::Of(operands[usize::from(operand == 0)]),
            Slope::Of(symbol) => Slope::Of(built[symbol.0]),
        }
    }
}
