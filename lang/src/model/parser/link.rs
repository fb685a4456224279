//! Resolves what only the whole file tells: which function a call means, and which names are global.

use rustc_hash::FxHashMap;

use super::scope::Scope;
use crate::diagnostic::{Fault, Result, Span, counted};
use crate::model::ast::{Block, Body, Call, Callee, ExprKind, Import, Program, Role};
use crate::model::builtins::{self, Arity, Builtin, PREDEFINED};
use crate::model::suggest::nearest;

pub struct Definition<'a> {
    pub parameters: usize,
    pub scope: Scope<'a>,
    pub block: Block<'a>,
}

#[derive(Default)]
pub struct Linker<'a> {
    /// Every function that is called or defined, with the place where it is first named.
    names: Vec<(&'a str, Span)>,
    by_name: FxHashMap<&'a str, usize>,
    definitions: FxHashMap<usize, Definition<'a>>,
    pub calls: Vec<&'a Call<'a>>,
}

impl<'a> Linker<'a> {
    pub fn callee(&mut self, name: &'a str, span: Span) -> usize {
        *self.by_name.entry(name).or_insert_with(|| {
            self.names.push((name, span));
            self.names.len() - 1
        })
    }

    pub fn define(&mut self, name: &'a str, span: Span, definition: Definition<'a>) -> Result<()> {
        let callee = self.callee(name, span);
        match self.definitions.insert(callee, definition) {
            Some(_) => Err(span.fault(format!("the function `{name}` is defined twice"))),
            None => Ok(()),
        }
    }

    pub fn link(
        self,
        source: &'a str,
        globals: Scope<'a>,
        block: Block<'a>,
        sites: Vec<Span>,
        end: Span,
    ) -> Result<Program<'a>> {
        let callees = (0..self.names.len()).map(|callee| self.resolve(callee, &globals));
        let (callees, arities): (Vec<_>, Vec<_>) = callees.collect::<Result<_>>()?;
        for call in &self.calls {
            let name = self.names[call.callee].0;
            check_arguments(call, name, &callees[call.callee], &arities[call.callee])?;
        }
        let top_level = self.body(&globals, &globals, block)?;
        if !globals.variables.iter().any(|variable| variable.is_output) {
            return Err(end.fault("the model has no output").advise("add `output name = ...`"));
        }
        let constants = globals.variables.iter().filter(|v| v.role == Some(Role::Constant));
        let is_random = |callee| matches!(callee, &Callee::Builtin(Builtin::Uniform | Builtin::Normal));
        Ok(Program {
            source,
            top_level,
            sites,
            constants: constants.map(|variable| variable.name).collect(),
            seed: globals.find("seed").filter(|&slot| globals.variables[slot].is_assigned),
            draws_random_numbers: callees.iter().any(is_random),
            callees,
        })
    }

    fn resolve(&self, callee: usize, globals: &Scope<'a>) -> Result<(Callee<'a>, Arity)> {
        if let Some(Definition { parameters, scope, block }) = self.definitions.get(&callee) {
            let body = self.body(scope, globals, block)?;
            return Ok((Callee::Function(body), *parameters..=*parameters));
        }
        let (name, span) = self.names[callee];
        if let Some((builtin, arity)) = builtins::find(name) {
            return Ok((Callee::Builtin(builtin), arity));
        }
        let help = match globals.find(name) {
            Some(_) => Some(format!("`{name}` is a variable: write `{name}[i]` or `{name} * (...)`")),
            None => nearest(name, self.defined_names().chain(builtins::names())),
        };
        Err(span.fault(format!("unknown function `{name}`")).help(help))
    }

    fn defined_names(&self) -> impl Iterator<Item = &'a str> {
        let names = self.names.iter().enumerate();
        names.filter(|(callee, _)| self.definitions.contains_key(callee)).map(|(_, name)| name.0)
    }

    fn body(&self, scope: &Scope<'a>, globals: &Scope<'a>, block: Block<'a>) -> Result<Body<'a>> {
        let mut imports = Vec::new();
        for (slot, variable) in scope.variables.iter().enumerate().filter(|(_, v)| !v.is_assigned) {
            let global = globals.find(variable.name).filter(|&g| globals.variables[g].is_assigned);
            let predefined = PREDEFINED.iter().find(|(name, _)| *name == variable.name);
            let import = global.map(Import::Global).or(predefined.map(|p| Import::Predefined(p.1)));
            let unknown = || self.unknown(variable.name, variable.first_mention, [scope, globals]);
            imports.push((slot, import.ok_or_else(unknown)?));
        }
        let variables = scope.variables.iter().map(|variable| variable.name).collect();
        Ok(Body { block, variables, imports })
    }

    fn unknown(&self, name: &str, span: Span, scopes: [&Scope<'a>; 2]) -> Box<Fault> {
        let known = || scopes.iter().flat_map(|s| &s.variables).filter(|v| v.is_assigned);
        let help = if known().any(|variable| variable.name == name) {
            Some(format!("`{name}` exists only inside the loop or the solver that introduces it"))
        } else if self.defined_names().chain(builtins::names()).any(|known| known == name) {
            Some(format!("`{name}` is a function: call it as `{name}(...)`"))
        } else {
            nearest(name, known().map(|variable| variable.name).chain(PREDEFINED.map(|p| p.0)))
        };
        span.fault(format!("unknown name `{name}`")).help(help)
    }
}

fn check_arguments(call: &Call, name: &str, callee: &Callee, arity: &Arity) -> Result<()> {
    let (span, found) = (call.place.span, call.arguments.len());
    if !arity.contains(&found) {
        let at_least = if arity.start() == arity.end() { "" } else { "at least " };
        let wanted = counted(*arity.start(), "argument");
        return Err(span.fault(format!("`{name}` takes {at_least}{wanted}, not {found}")));
    }
    let is_solver = matches!(callee, Callee::Builtin(Builtin::Solver(_)));
    for (position, argument) in call.arguments.iter().enumerate() {
        if matches!(argument.kind, ExprKind::Lambda(..)) == (is_solver && position == 1) {
            continue;
        }
        return Err(if is_solver {
            span.fault(format!("`{name}` takes a guess and then a function of the unknown"))
                .help(format!("write `{name}(1, x => ...)`"))
        } else {
            argument.span.fault("`=>` belongs in `find_root`, `minimize` or `fixed_point`")
        });
    }
    Ok(())
}
