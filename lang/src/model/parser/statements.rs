//! Declarations, functions and statements.

use super::Parser;
use super::link::Definition;
use super::scope::{Access, OpenLoop, Scope};
use crate::diagnostic::{Fault, Result, Span};
use crate::model::ast::{
    Arm, Assignment, Block, Declaration, Exits, Expr, ExprKind, Loop, Operator, Range, Role, Slot, Statement,
};
use crate::model::lexer::{KEYWORDS, Kind};
use crate::model::suggest::nearest;

impl<'a> Parser<'a> {
    pub(super) fn top_level(&mut self) -> Result<Block<'a>> {
        let mut statements = Vec::new();
        loop {
            match self.token().kind {
                Kind::End => return Ok(self.arena.alloc_slice_copy(&statements)),
                Kind::Symbol(";") => drop(self.advance()),
                Kind::Symbol("fn") => self.function()?,
                Kind::Symbol("input") => statements.push(self.declaration(Role::Input)?),
                Kind::Symbol("param") => statements.push(self.declaration(Role::Parameter)?),
                Kind::Symbol("const") => statements.push(self.declaration(Role::Constant)?),
                Kind::Symbol("output") => statements.push(self.declaration(Role::Output)?),
                _ => statements.push(self.statement()?),
            }
        }
    }

    fn block(&mut self) -> Result<Block<'a>> {
        let help = self.is_at("=").then(|| "`==` compares".to_owned());
        let open = self.expect("{").map_err(|fault| fault.help(help))?;
        let mut statements = Vec::new();
        while !self.is_at("}") && self.token().kind != Kind::End {
            if !self.eat(";") {
                statements.push(self.nested(Self::statement)?);
            }
        }
        if !self.eat("}") {
            return Err(open.fault("this `{` is not closed"));
        }
        Ok(self.arena.alloc_slice_copy(&statements))
    }

    fn end_statement(&mut self, statement: Statement<'a>) -> Result<Statement<'a>> {
        let token = self.token();
        if token.starts_line || matches!(token.kind, Kind::End | Kind::Symbol(";" | "}")) {
            return Ok(statement);
        }
        let help = self.is_at(",").then(|| "decimals take a point, and an array is `[1, 2]`".into());
        Err(self.expected("an operator or the end of the line").help(help))
    }

    fn declaration(&mut self, role: Role) -> Result<Statement<'a>> {
        let keyword = self.advance();
        let (name, span) = self.name()?;
        let shape = if self.is_at_suffix("[") { self.expressions()? } else { &[] };
        let is_bare_output = role == Role::Output && !self.is_at("=");
        let (value, slot) = if is_bare_output {
            let slot = self.scope.read(name, span);
            (Expr { kind: ExprKind::Variable(slot), span }, slot)
        } else {
            if !self.eat("=") {
                let head = self.since(keyword);
                let example = format!("write `{} = 1`", &self.source[head.bytes()]);
                return Err(head.fault(format!("`{name}` needs a value")).help(example));
            }
            (self.expression()?, self.scope.slot(name, span))
        };

        let variable = &mut self.scope.variables[slot];
        let is_repeated = match role {
            Role::Output => std::mem::replace(&mut variable.is_output, true),
            _ => variable.role.is_some(),
        };
        if is_repeated {
            return Err(span.fault(format!("`{name}` is declared twice")));
        }
        if role != Role::Output && variable.is_assigned {
            return Err(span.fault(format!("`{name}` is declared after it has been assigned")));
        }
        if !is_bare_output {
            self.scope.write(name, span, Access::Write)?;
        }
        if role != Role::Output {
            self.scope.variables[slot].role = Some(role);
        }
        let declaration = Declaration { role, name, slot, shape, value, place: self.place(span) };
        self.end_statement(Statement::Declare(self.arena.alloc(declaration)))
    }

    fn function(&mut self) -> Result<()> {
        self.advance();
        let (name, span) = self.name()?;
        if !self.is_at("(") {
            return Err(self.expected("`(`"));
        }
        let parameters = self.list(")", Self::name)?;
        let globals = std::mem::replace(&mut self.scope, Scope::of_function());
        for &(parameter, span) in &parameters {
            if self.scope.find(parameter).is_some() {
                return Err(span.fault(format!("`{name}` has two parameters named `{parameter}`")));
            }
            self.scope.write(parameter, span, Access::Write)?;
        }
        let block = self.block()?;
        let scope = std::mem::replace(&mut self.scope, globals);
        self.linker.define(name, span, Definition { parameters: parameters.len(), scope, block })
    }

    fn statement(&mut self) -> Result<Statement<'a>> {
        let token = self.token();
        let statement = match token.kind {
            Kind::Symbol("if") => return self.conditional(),
            Kind::Symbol("while") => return self.while_loop(),
            Kind::Symbol("for") => return self.counted_loop(Statement::For),
            Kind::Symbol("repeat") => return self.counted_loop(Statement::Repeat),
            Kind::Symbol("ensemble") => return self.counted_loop(Statement::Ensemble),
            Kind::Symbol("break") => self.jump(Statement::Break)?,
            Kind::Symbol("continue") => self.jump(Statement::Continue)?,
            Kind::Symbol("return") => self.return_statement()?,
            Kind::Symbol(keyword @ ("input" | "param" | "const" | "output" | "fn")) => {
                let fault = token.span.fault(format!("`{keyword}` cannot stand inside braces"));
                return Err(fault.advise("move it to the top level, or close the block before it"));
            }
            Kind::Name(_) => self.assignment()?,
            Kind::Symbol("/") => {
                return Err(self.expected("a statement").advise("a comment starts with `#`"));
            }
            _ => return Err(self.expected("a statement")),
        };
        self.end_statement(statement)
    }

    fn assignment(&mut self) -> Result<Statement<'a>> {
        let (name, span) = self.name()?;
        let subscripts = self.subscripts()?;
        let place = self.place(self.since(span));
        let (operator, access) = match self.token().kind {
            Kind::Symbol("=") => (None, Access::Write),
            Kind::Symbol("+=") => (Some(Operator::Add), Access::Add),
            Kind::Symbol("-=") => (Some(Operator::Subtract), Access::Add),
            Kind::Symbol("*=") => (Some(Operator::Multiply), Access::Write),
            Kind::Symbol("/=") => (Some(Operator::Divide), Access::Write),
            _ => return Err(self.not_an_assignment(name, place.span)),
        };
        let sign = self.advance();
        let operator = operator.map(|operator| (operator, self.place(sign)));
        let value = self.expression()?;
        let slot = self.scope.write(name, span, access)?;
        self.scope.index(slot, subscripts);
        let assignment = Assignment { slot, name: span, subscripts, operator, value, place };
        Ok(Statement::Assign(self.arena.alloc(assignment)))
    }

    fn not_an_assignment(&self, name: &str, target: Span) -> Box<Fault> {
        let keyword = match name {
            "let" | "var" => Some("a variable needs no keyword: write `x = 1`".into()),
            "def" | "function" | "func" => Some("a function starts with `fn`".into()),
            "parameter" => Some("did you mean `param`?".into()),
            "elif" | "elseif" => Some("did you mean `else if`?".into()),
            _ if matches!(self.token().kind, Kind::Name(_)) => nearest(name, KEYWORDS.into_iter()),
            _ => None,
        };
        let usual = match self.scope.is_function {
            true => "assign the value to a name, or `return` it",
            false => "assign the value to a name, or make it an `output`",
        };
        let text = &self.source[target.bytes()];
        target.fault(format!("expected `=` after `{text}`")).help(keyword.unwrap_or(usual.into()))
    }

    fn conditional(&mut self) -> Result<Statement<'a>> {
        let mut arms = Vec::new();
        loop {
            let place = self.place(self.token().span);
            let condition = if self.eat("if") { Some(self.expression()?) } else { None };
            arms.push(Arm { condition, block: self.block()?, place });
            if condition.is_none() || !self.eat("else") {
                return Ok(Statement::If(self.arena.alloc_slice_copy(&arms)));
            }
        }
    }

    fn counted_loop(&mut self, statement: fn(&'a Range<'a>, &'a Loop<'a>) -> Statement<'a>) -> Result<Statement<'a>> {
        let is_ensemble = self.is_at("ensemble");
        let keyword = self.advance();
        let (name, span) = self.name()?;
        let bounds = self.bounds()?;
        let counter = self.scope.bind(name, span);
        let body = self.loop_body(keyword, Some(counter), is_ensemble)?;
        self.scope.unbind();
        Ok(statement(self.arena.alloc(Range { counter, bounds }), body))
    }

    fn while_loop(&mut self) -> Result<Statement<'a>> {
        let keyword = self.advance();
        let condition = self.expression()?;
        let body = self.loop_body(keyword, None, false)?;
        Ok(Statement::While(self.arena.alloc(condition), body))
    }

    fn loop_body(&mut self, keyword: Span, counter: Option<Slot>, is_ensemble: bool) -> Result<&'a Loop<'a>> {
        let place = self.place(self.since(keyword));
        let first_access = self.scope.accesses.len();
        self.scope.loops.push(OpenLoop { is_ensemble, exits: Exits::default() });
        let block = self.block()?;
        let exits = self.scope.loops.pop().map(|open| open.exits).unwrap_or_default();

        let accesses = self.scope.accesses_since(first_access);
        let [mut assigned, mut sums, mut by_counter, mut filled] = [const { Vec::new() }; 4];
        for uses in accesses.chunk_by(|a, b| a.0 == b.0) {
            let slot = uses[0].0;
            let count = |access| uses.iter().filter(|own| own.1 == access).count();
            let [reads, adds, writes] = [Access::Read, Access::Add, Access::Write].map(count);
            let indexed = counter.map_or(0, |counter| count(Access::IndexedBy(counter)));
            if adds + writes > 0 {
                assigned.push(slot);
                filled.extend((indexed == reads + adds + writes).then_some(slot));
                sums.extend((reads + writes == 0).then_some(slot));
            } else if indexed > 0 {
                by_counter.push(slot);
            }
        }
        let [assigned, sums, by_counter, filled] =
            [assigned, sums, by_counter, filled].map(|slots| &*self.arena.alloc_slice_copy(&slots));
        Ok(self.arena.alloc(Loop { block, assigned, sums, by_counter, filled, exits, place }))
    }

    fn jump(&mut self, statement: Statement<'a>) -> Result<Statement<'a>> {
        let span = self.advance();
        let keyword = &self.source[span.bytes()];
        let innermost = self.scope.loops.last_mut();
        let innermost = innermost.ok_or_else(|| span.fault(format!("`{keyword}` is not in a loop")))?;
        match statement {
            Statement::Continue => innermost.exits.continues = true,
            _ if innermost.is_ensemble => return Err(leaves_ensemble(span, keyword)),
            _ => innermost.exits.breaks = true,
        }
        Ok(statement)
    }

    fn return_statement(&mut self) -> Result<Statement<'a>> {
        let span = self.advance();
        if !self.scope.is_function {
            let fault = span.fault("`return` is not in a function");
            return Err(fault.advise("a model gives its results with `output name = ...`"));
        }
        for open in &mut self.scope.loops {
            if open.is_ensemble {
                return Err(leaves_ensemble(span, "return"));
            }
            open.exits.returns = true;
        }
        let value = self.expression()?;
        Ok(Statement::Return(self.arena.alloc(value), self.place(self.since(span))))
    }
}

fn leaves_ensemble(span: Span, keyword: &str) -> Box<Fault> {
    span.fault(format!("`{keyword}` cannot leave an ensemble, whose members run side by side"))
        .advise("`continue` ends one member")
}
