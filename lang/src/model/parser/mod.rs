//! A recursive-descent parser that gives each name its slot as it goes.

mod expressions;
mod link;
mod scope;
mod statements;

use bumpalo::Bump;

use super::ast::{Place, Program};
use super::lexer::{self, Kind, Token};
use super::limits::{self, MAX_NESTING};
use crate::diagnostic::{Fault, Result, Span, quote};
use link::Linker;
use scope::Scope;

struct Parser<'a> {
    source: &'a str,
    arena: &'a Bump,
    tokens: Vec<Token<'a>>,
    position: usize,
    depth: usize,
    sites: Vec<Span>,
    /// Of the function being parsed, or of the top level.
    scope: Scope<'a>,
    linker: Linker<'a>,
}

pub fn parse<'a>(source: &'a str, arena: &'a Bump) -> Result<Program<'a>> {
    let mut parser = Parser {
        source,
        arena,
        tokens: lexer::tokens(source, arena)?,
        position: 0,
        depth: 0,
        sites: Vec::new(),
        scope: Scope::default(),
        linker: Linker::default(),
    };
    let block = parser.top_level()?;
    let end = parser.token().span;
    let Parser { linker, scope, sites, .. } = parser;
    linker.link(source, scope, block, sites, end)
}

impl<'a> Parser<'a> {
    fn token(&self) -> Token<'a> {
        self.tokens[self.position]
    }

    fn advance(&mut self) -> Span {
        let span = self.token().span;
        self.position = (self.position + 1).min(self.tokens.len() - 1);
        span
    }

    /// From `start` to the last token taken.
    fn since(&self, start: Span) -> Span {
        start.to(self.tokens[self.position.saturating_sub(1)].span)
    }

    fn is_at(&self, symbol: &'static str) -> bool {
        self.token().kind == Kind::Symbol(symbol)
    }

    /// A bracket at the start of a line does not belong to the name before it.
    fn is_at_suffix(&self, bracket: &'static str) -> bool {
        self.is_at(bracket) && !self.token().starts_line
    }

    fn eat(&mut self, symbol: &'static str) -> bool {
        let found = self.is_at(symbol);
        if found {
            self.advance();
        }
        found
    }

    fn expect(&mut self, symbol: &'static str) -> Result<Span> {
        if !self.is_at(symbol) {
            return Err(self.expected(&format!("`{symbol}`")));
        }
        Ok(self.advance())
    }

    fn expected(&self, wanted: &str) -> Box<Fault> {
        let Token { kind, span, .. } = self.token();
        let text = &self.source[span.bytes()];
        let found = match kind {
            Kind::End => "the end of the file".into(),
            _ if lexer::KEYWORDS.contains(&text) => format!("the keyword `{text}`"),
            _ => quote(text),
        };
        span.fault(format!("expected {wanted}, found {found}"))
    }

    fn name(&mut self) -> Result<(&'a str, Span)> {
        match self.token().kind {
            Kind::Name(name) => Ok((name, self.advance())),
            _ => Err(self.expected("a name")),
        }
    }

    /// Takes the bracket that matches the one at `open`.
    fn close(&mut self, open: Span, bracket: &'static str) -> Result<()> {
        if self.eat(bracket) {
            return Ok(());
        }
        // When the line has ended, the opening bracket shows the mistake better than what follows.
        if self.token().kind == Kind::End || self.token().starts_line {
            let fault = open.fault(format!("this `{}` is not closed", &self.source[open.bytes()]));
            return Err(fault.help(format!("a `{bracket}` is missing, or a comma or an operator")));
        }
        Err(self.expected(&format!("`{bracket}`")))
    }

    /// Items between the current bracket and `bracket`, with commas between and perhaps after.
    fn list<T>(&mut self, bracket: &'static str, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let open = self.advance();
        let mut items = Vec::new();
        while !self.is_at(bracket) && self.token().kind != Kind::End {
            items.push(item(self)?);
            if !self.eat(",") {
                break;
            }
        }
        self.close(open, bracket)?;
        Ok(items)
    }

    fn place(&mut self, span: Span) -> Place {
        self.sites.push(span);
        Place { span, site: self.sites.len() as u32 - 1 }
    }

    fn deepen(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            let message = format!("this is nested more than {MAX_NESTING} deep, the limit");
            return Err(self.token().span.fault(message).advise("give the inner parts names"));
        }
        Ok(())
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let depth = self.depth;
        self.deepen()?;
        let parsed = limits::with_stack(|| parse(self));
        self.depth = depth;
        parsed
    }
}
