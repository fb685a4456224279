//! Collects statements. Equal expressions are built once, what no row changes moves to the prologue, and what has no
//! effect on memory is dropped at the end.

use super::Recipe;
use super::code::{Code, Extents, Place, Statement, Temp};
use crate::elemental::{MAX_ARITY, Op, Slope, Symbols};
use hashbrown::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Section {
    Prologue,
    Body,
    Epilogue,
}

/// A statement, or something that a later differentiation must still be able to see.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Item {
    Plain(Statement),
    /// The value without its tangent.
    Passive(Temp),
    /// A product of the chain rule, and what it is added to.
    Product([Temp; 2], Option<Temp>),
}

impl Item {
    fn each_operand(self, visit: impl FnMut(Temp)) {
        match self {
            Item::Plain(statement) => statement.each_operand(visit),
            Item::Passive(value) => [value].into_iter().for_each(visit),
            Item::Product(factors, sum) => factors.into_iter().chain(sum).for_each(visit),
        }
    }
}

#[derive(Default)]
pub(super) struct Builder {
    pub items: Vec<(Item, Section)>,
    pub variables: u16,
    pub totals: u16,
    expressions: HashMap<Item, Temp>,
}

impl Symbols for Builder {
    fn literal(&mut self, value: f64) -> Temp {
        self.expression(Item::Plain(Statement::Literal(value.to_bits())))
    }

    fn apply(&mut self, op: Op, mut operands: [Temp; MAX_ARITY]) -> Temp {
        let first = operands[0];
        operands[op.arity()..].fill(first);
        if op == Op::Copy { first } else { self.expression(Item::Plain(Statement::Apply(op, operands))) }
    }
}

impl Builder {
    pub fn with_capacity(items: usize) -> Builder {
        Builder {
            items: Vec::with_capacity(items),
            expressions: HashMap::with_capacity(items),
            variables: 0,
            totals: 0,
        }
    }

    /// For what reads or writes memory or a variable, and so keeps its place in the order.
    pub fn push(&mut self, section: Section, statement: Statement) -> Temp {
        self.items.push((Item::Plain(statement), section));
        self.items.len() as Temp - 1
    }

    pub fn expression(&mut self, item: Item) -> Temp {
        *self.expressions.entry(item).or_insert_with(|| {
            let mut section = Section::Prologue;
            item.each_operand(|operand| section = section.max(self.items[operand as usize].1));
            self.items.push((item, section));
            self.items.len() as Temp - 1
        })
    }

    pub fn load(&mut self, section: Section, place: Place) -> Temp {
        self.push(section, Statement::Load { place, plane: 0 })
    }

    pub fn store(&mut self, section: Section, place: Place, value: Temp) {
        self.push(section, Statement::Store { place, plane: 0, value });
    }

    pub fn or_zero(&mut self, value: Option<Temp>) -> Temp {
        value.unwrap_or_else(|| self.literal(0.0))
    }

    pub fn variable(&mut self, start: Temp) -> u16 {
        self.push(Section::Prologue, Statement::Set(self.variables, start));
        self.variables += 1;
        self.variables - 1
    }

    fn negated(&self, value: Temp) -> Option<Temp> {
        match self.items[value as usize].0 {
            Item::Plain(Statement::Apply(Op::Neg, [operand, ..])) => Some(operand),
            _ => None,
        }
    }

    pub fn negate(&mut self, value: Temp) -> Temp {
        self.negated(value).unwrap_or_else(|| self.apply(Op::Neg, [value; MAX_ARITY]))
    }

    /// The factors of a product that has been added to nothing yet.
    fn factors(&mut self, value: Temp) -> Option<[Temp; 2]> {
        let product = self.negated(value);
        let Item::Product([a, b], None) = self.items[product.unwrap_or(value) as usize].0 else { return None };
        Some([if product.is_some() { self.negate(a) } else { a }, b])
    }

    /// The sum of derivatives. A product is fused with it, and a sign becomes a subtraction.
    pub fn add(&mut self, sum: Option<Temp>, term: Temp) -> Temp {
        let Some(sum) = sum else { return term };
        if let Some(factors) = self.factors(term) {
            return self.expression(Item::Product(factors, Some(sum)));
        }
        match (self.negated(sum), self.negated(term)) {
            (_, Some(term)) => self.apply(Op::Sub, [sum, term, term]),
            (Some(sum), None) => self.apply(Op::Sub, [term, sum, sum]),
            (None, None) => self.apply(Op::Add, [sum, term, term]),
        }
    }

    /// One link of the chain rule: `sum + slope * along`.
    pub fn chain(&mut self, sum: Option<Temp>, slope: Slope<Temp>, along: Temp) -> Option<Temp> {
        let term = match slope {
            Slope::Zero => return sum,
            Slope::One => along,
            Slope::MinusOne => self.negate(along),
            Slope::Cofactor => unreachable!("a built slope names its cofactor"),
            Slope::Of(slope) => {
                let negated = [along, slope].map(|factor| self.negated(factor));
                let product =
                    self.expression(Item::Product([negated[0].unwrap_or(along), negated[1].unwrap_or(slope)], None));
                if negated[0].is_some() == negated[1].is_some() { product } else { self.negate(product) }
            }
        };
        Some(self.add(sum, term))
    }

    /// Each total takes one term a row, or its order would depend on the lanes.
    pub fn accumulate(&mut self, total: u16, term: Temp) {
        let factors = self.factors(term).unwrap_or_else(|| [term, self.literal(1.0)]);
        self.push(Section::Body, Statement::Accumulate { total, factors });
    }

    /// Whether each item is needed for some effect.
    pub fn liveness(&self) -> Vec<bool> {
        let mut live = vec![false; self.items.len()];
        for (at, &(item, _)) in self.items.iter().enumerate().rev() {
            if live[at] || matches!(item, Item::Plain(statement) if statement.has_effect()) {
                live[at] = true;
                item.each_operand(|operand| live[operand as usize] = true);
            }
        }
        live
    }

    /// Makes each factor zero where the other is.
    fn absorbing(&mut self, [a, b]: [Temp; 2]) -> [Temp; 2] {
        let is_ordinary = |factor: Temp| matches!(self.items[factor as usize].0, Item::Plain(Statement::Literal(bits)) if f64::from_bits(bits).is_normal());
        if is_ordinary(a) || is_ordinary(b) {
            return [a, b];
        }
        let zero = self.literal(0.0);
        [self.apply(Op::Select, [b, a, zero]), self.apply(Op::Select, [a, b, zero])]
    }

    /// The same with statements alone.
    fn resolved(&self, absorbs: bool) -> Builder {
        let (mut plain, mut temps) = (Builder::with_capacity(self.items.len()), vec![0; self.items.len()]);
        let live = self.liveness();
        for (at, &(item, section)) in self.items.iter().enumerate().filter(|&(at, _)| live[at]) {
            let mut factors = |factors: [Temp; 2]| {
                let factors = factors.map(|factor| temps[factor as usize]);
                if absorbs { plain.absorbing(factors) } else { factors }
            };
            temps[at] = match item {
                Item::Passive(value) => temps[value as usize],
                Item::Product(given, sum) => {
                    let [a, b] = factors(given);
                    match sum {
                        Some(sum) => plain.apply(Op::MulAdd, [a, b, temps[sum as usize]]),
                        None => plain.apply(Op::Mul, [a, b, b]),
                    }
                }
                Item::Plain(Statement::Accumulate { total, factors: given }) => {
                    let factors = factors(given);
                    plain.push(section, Statement::Accumulate { total, factors })
                }
                Item::Plain(mut statement) => {
                    statement.operands_mut().iter_mut().for_each(|operand| *operand = temps[*operand as usize]);
                    match statement {
                        Statement::Literal(_) | Statement::Apply(..) => plain.expression(Item::Plain(statement)),
                        _ => plain.push(section, statement),
                    }
                }
            };
        }
        plain
    }

    pub fn finish(self, recipe: Recipe, extents: Extents) -> Code {
        let plain = self.resolved(recipe.absorbs);
        let (mut statements, mut temps) = (Vec::with_capacity(plain.items.len()), vec![0; plain.items.len()]);
        let [start, end, _] = [Section::Prologue, Section::Body, Section::Epilogue].map(|section| {
            for (at, &(item, _)) in plain.items.iter().enumerate().filter(|(_, item)| item.1 == section) {
                let Item::Plain(mut statement) = item else { unreachable!("all items are resolved") };
                statement.operands_mut().iter_mut().for_each(|operand| *operand = temps[*operand as usize]);
                temps[at] = statements.len() as Temp;
                statements.push(statement);
            }
            statements.len()
        });
        let Builder { variables, totals, .. } = self;
        Code { statements, body: start..end, is_reverse: recipe.sweep.is_reverse(), variables, totals, extents }
    }
}
