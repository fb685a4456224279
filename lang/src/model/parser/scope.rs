//! The variables of one function, or of the top level, and how its loops use them.

use rustc_hash::FxHashMap;

use crate::diagnostic::{Result, Span};
use crate::model::ast::{Exits, Expr, ExprKind, Role, Slot, Subscripts};

pub struct Variable<'a> {
    pub name: &'a str,
    pub first_mention: Span,
    pub is_assigned: bool,
    /// A loop's counter or a solver's unknown, which only its own construct sees.
    pub is_bound: bool,
    /// As an input, a parameter or a constant. Any variable may be an output besides.
    pub role: Option<Role>,
    pub is_output: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    Read,
    /// Follows one of the others, which has this variable as its first index.
    IndexedBy(Slot),
    Add,
    Write,
}

/// A loop whose end the parser has not reached.
pub struct OpenLoop {
    pub is_ensemble: bool,
    pub exits: Exits,
}

#[derive(Default)]
pub struct Scope<'a> {
    pub variables: Vec<Variable<'a>>,
    pub accesses: Vec<(Slot, Access)>,
    pub loops: Vec<OpenLoop>,
    pub is_function: bool,
    by_name: FxHashMap<&'a str, Slot>,
    bound: Vec<Slot>,
}

impl<'a> Scope<'a> {
    pub fn of_function() -> Self {
        Self { is_function: true, ..Self::default() }
    }

    fn add(&mut self, name: &'a str, first_mention: Span, is_bound: bool) -> Slot {
        let (is_assigned, role, is_output) = (is_bound, None, false);
        self.variables.push(Variable { name, first_mention, is_assigned, is_bound, role, is_output });
        self.variables.len() - 1
    }

    /// The slot of a variable that lasts as long as the scope.
    pub fn find(&self, name: &str) -> Option<Slot> {
        self.by_name.get(name).copied()
    }

    pub fn slot(&mut self, name: &'a str, span: Span) -> Slot {
        let mut bound = self.bound.iter().rev().copied();
        let known = bound.find(|&slot| self.variables[slot].name == name).or(self.find(name));
        known.unwrap_or_else(|| {
            let slot = self.add(name, span, false);
            self.by_name.insert(name, slot);
            slot
        })
    }

    pub fn read(&mut self, name: &'a str, span: Span) -> Slot {
        let slot = self.slot(name, span);
        self.accesses.push((slot, Access::Read));
        slot
    }

    pub fn write(&mut self, name: &'a str, span: Span, access: Access) -> Result<Slot> {
        let slot = self.slot(name, span);
        let variable = &mut self.variables[slot];
        if variable.is_bound {
            return Err(span.fault(format!("`{name}` counts a loop, and cannot be assigned")));
        }
        if variable.role == Some(Role::Constant) {
            return Err(span.fault(format!("`{name}` is a constant, and cannot be assigned")));
        }
        variable.is_assigned = true;
        self.accesses.push((slot, access));
        Ok(slot)
    }

    /// For an access to an array that has been noted.
    pub fn index(&mut self, array: Slot, subscripts: Subscripts) {
        if let [(Expr { kind: ExprKind::Variable(index), .. }, _), ..] = *subscripts.indexes {
            self.accesses.push((array, Access::IndexedBy(index)));
        }
    }

    pub fn bind(&mut self, name: &'a str, span: Span) -> Slot {
        let slot = self.add(name, span, true);
        self.bound.push(slot);
        slot
    }

    pub fn unbind(&mut self) {
        self.bound.pop();
    }

    /// The accesses since there were `start`, in order of their slots.
    pub fn accesses_since(&self, start: usize) -> Vec<(Slot, Access)> {
        let mut accesses = self.accesses[start..].to_vec();
        accesses.sort_unstable();
        accesses
    }
}
