//! Expressions, by precedence climbing.

use super::Parser;
use crate::diagnostic::{Result, Span};
use crate::model::ast::{Bounds, Call, Comparison, Expr, ExprKind, Operation, Operator, Range, Subscripts};
use crate::model::lexer::Kind;

/// From the loosest to the tightest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Precedence {
    Any,
    Or,
    And,
    Not,
    Comparison,
    Shift,
    Sum,
    Product,
    Sign,
    Power,
}

fn infix(kind: Kind) -> Option<(Operator, Precedence)> {
    let Kind::Symbol(symbol) = kind else { return None };
    let compare = |comparison| (Operator::Compare(comparison), Precedence::Comparison);
    Some(match symbol {
        "or" => (Operator::Or, Precedence::Or),
        "and" => (Operator::And, Precedence::And),
        "<" => compare(Comparison::Less),
        "<=" => compare(Comparison::LessEqual),
        ">" => compare(Comparison::Greater),
        ">=" => compare(Comparison::GreaterEqual),
        "==" => compare(Comparison::Equal),
        "!=" => compare(Comparison::NotEqual),
        "<<" => (Operator::ShiftLeft, Precedence::Shift),
        ">>" => (Operator::ShiftRight, Precedence::Shift),
        "+" => (Operator::Add, Precedence::Sum),
        "-" => (Operator::Subtract, Precedence::Sum),
        "*" => (Operator::Multiply, Precedence::Product),
        "/" => (Operator::Divide, Precedence::Product),
        "%" => (Operator::Remainder, Precedence::Product),
        "^" => (Operator::Power, Precedence::Power),
        _ => return None,
    })
}

impl<'a> Parser<'a> {
    pub(super) fn expression(&mut self) -> Result<Expr<'a>> {
        self.tighter_than(Precedence::Any)
    }

    fn tighter_than(&mut self, floor: Precedence) -> Result<Expr<'a>> {
        self.nested(|parser| parser.chain(floor))
    }

    fn chain(&mut self, floor: Precedence) -> Result<Expr<'a>> {
        let start = self.token().span;
        let first = self.prefixed(floor)?;
        let mut operations: Vec<Operation> = Vec::new();
        let mut previous = Precedence::Any;
        while let Some((operator, precedence)) = infix(self.token().kind).filter(|o| o.1 > floor) {
            let span = self.advance();
            if precedence == Precedence::Comparison && previous == precedence {
                let fault = span.fault("comparisons cannot be chained");
                return Err(fault.advise("write `a < x and x < b`"));
            }
            previous = precedence;
            // Taking powers into the operand makes them associate to the right.
            let floor = if precedence == Precedence::Power { Precedence::Sign } else { precedence };
            let (place, operand) = (self.place(span), self.tighter_than(floor)?);
            operations.push(Operation { operator, operand, place });
        }
        if operations.is_empty() {
            return Ok(first);
        }
        let kind = ExprKind::Chain(self.arena.alloc(first), self.arena.alloc_slice_copy(&operations));
        Ok(Expr { kind, span: self.since(start) })
    }

    fn prefixed(&mut self, floor: Precedence) -> Result<Expr<'a>> {
        let start = self.token().span;
        let kind = if self.eat("-") {
            let operand = self.tighter_than(Precedence::Sign)?;
            match operand.kind {
                ExprKind::Number(value) => ExprKind::Number(-value),
                _ => ExprKind::Negate(self.arena.alloc(operand), self.place(start).site),
            }
        } else if self.eat("+") {
            self.tighter_than(Precedence::Sign)?.kind
        } else if floor <= Precedence::Not && self.eat("not") {
            let operand = self.tighter_than(Precedence::Not)?;
            ExprKind::Not(self.arena.alloc(operand), self.place(start).site)
        } else {
            return self.indexed();
        };
        Ok(Expr { kind, span: self.since(start) })
    }

    fn indexed(&mut self) -> Result<Expr<'a>> {
        let start = self.token().span;
        let kind = self.primary()?;
        let mut expression = Expr { kind, span: self.since(start) };
        while self.is_at_suffix("[") {
            self.deepen()?;
            let subscripts = self.subscripts()?;
            if let ExprKind::Variable(array) = expression.kind {
                self.scope.index(array, subscripts);
            }
            let kind = ExprKind::Index(self.arena.alloc(expression), self.arena.alloc(subscripts));
            expression = Expr { kind, span: self.since(start) };
        }
        Ok(expression)
    }

    /// `[i, j]` or `[i][j]`, as far as the first range.
    pub(super) fn subscripts(&mut self) -> Result<Subscripts<'a>> {
        let (mut indexes, mut slice) = (Vec::new(), None);
        while slice.is_none() && self.is_at_suffix("[") {
            let open = self.advance();
            loop {
                let index = self.expression()?;
                if self.is_at("..") || self.is_at("..=") {
                    slice = Some(&*self.arena.alloc(self.bounds_from(index)?));
                    if self.is_at(",") {
                        return Err(self.since(index.span).fault("only the last index can be a range"));
                    }
                } else {
                    indexes.push((index, self.place(index.span)));
                }
                if !self.eat(",") {
                    break;
                }
            }
            self.close(open, "]")?;
        }
        Ok(Subscripts { indexes: self.arena.alloc_slice_copy(&indexes), slice })
    }

    /// `in start..end`
    pub(super) fn bounds(&mut self) -> Result<Bounds<'a>> {
        self.expect("in")?;
        let start = self.expression()?;
        self.bounds_from(start)
    }

    fn bounds_from(&mut self, start: Expr<'a>) -> Result<Bounds<'a>> {
        let is_inclusive = self.eat("..=");
        if !is_inclusive {
            self.expect("..").map_err(|fault| fault.advise("a range is written `0..n`"))?;
        }
        let end = self.expression()?;
        Ok(Bounds { start, end, is_inclusive, place: self.place(self.since(start.span)) })
    }

    fn primary(&mut self) -> Result<ExprKind<'a>> {
        let token = self.token();
        Ok(match token.kind {
            Kind::Number(value) => self.literal(ExprKind::Number(value)),
            Kind::Word(value) => self.literal(ExprKind::Word(value)),
            Kind::Name(name) => {
                self.advance();
                if self.is_at_suffix("(") {
                    return self.call(name, token.span);
                }
                ExprKind::Variable(self.scope.read(name, token.span))
            }
            Kind::Symbol("(") => {
                self.advance();
                let inner = self.expression()?;
                self.close(token.span, ")")?;
                inner.kind
            }
            Kind::Symbol("[") => match token.counter.map(|at| self.tokens[at as usize].kind) {
                Some(Kind::Name(counter)) => self.comprehension(counter)?,
                _ => ExprKind::List(self.expressions()?),
            },
            kind => {
                let help = match kind {
                    Kind::Symbol("if") => Some("write `select(condition, yes, no)`".into()),
                    Kind::Symbol("/") => Some("a comment starts with `#`".into()),
                    _ => None,
                };
                return Err(self.expected("an expression").help(help));
            }
        })
    }

    fn literal(&mut self, kind: ExprKind<'a>) -> ExprKind<'a> {
        self.advance();
        kind
    }

    /// `[a, b, c]`
    pub(super) fn expressions(&mut self) -> Result<&'a [Expr<'a>]> {
        let items = self.list("]", Self::expression)?;
        Ok(self.arena.alloc_slice_copy(&items))
    }

    fn comprehension(&mut self, counter: &'a str) -> Result<ExprKind<'a>> {
        let open = self.advance();
        let counter = self.scope.bind(counter, open);
        let element = self.expression()?;
        self.scope.unbind();
        self.expect("for")?;
        self.name()?;
        let range = Range { counter, bounds: self.bounds()? };
        self.close(open, "]")?;
        Ok(ExprKind::Comprehension(self.arena.alloc(element), self.arena.alloc(range)))
    }

    fn call(&mut self, name: &'a str, span: Span) -> Result<ExprKind<'a>> {
        let callee = self.linker.callee(name, span);
        let arguments = self.list(")", Self::argument)?;
        let arguments = self.arena.alloc_slice_copy(&arguments);
        let call = self.arena.alloc(Call { callee, arguments, place: self.place(self.since(span)) });
        self.linker.calls.push(call);
        Ok(ExprKind::Call(call))
    }

    fn argument(&mut self) -> Result<Expr<'a>> {
        if self.tokens.get(self.position + 1).is_none_or(|next| next.kind != Kind::Symbol("=>")) {
            return self.expression();
        }
        let (name, span) = self.name()?;
        self.advance();
        let unknown = self.scope.bind(name, span);
        let body = self.expression()?;
        self.scope.unbind();
        Ok(Expr { kind: ExprKind::Lambda(unknown, self.arena.alloc(body)), span: self.since(span) })
    }
}
