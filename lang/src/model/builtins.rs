//! The names that a model need not define.

use std::f64::consts;
use std::ops::RangeInclusive;

use advm::frontend::{self, Function};

pub const PREDEFINED: [(&str, f64); 6] =
    [("pi", consts::PI), ("π", consts::PI), ("inf", f64::INFINITY), ("nan", f64::NAN), ("true", 1.0), ("false", 0.0)];

#[derive(Clone, Copy)]
pub enum Builtin {
    Elemental(&'static Function),
    /// `min` or `max` of several arguments, or of the elements of one.
    Extremum(&'static Function),
    Select,
    Len,
    Zeros,
    Sum,
    Dot,
    Matmul,
    Solve,
    SolveTridiagonal,
    Interpolate,
    InterpolateCubic,
    Uniform,
    Normal,
    Xor,
    Float,
    Solver(Solver),
}

#[derive(Clone, Copy)]
pub enum Solver {
    FindRoot,
    Minimize,
    FixedPoint,
}

pub type Arity = RangeInclusive<usize>;

const SPECIAL: [(&str, Builtin, Arity); 17] = [
    ("select", Builtin::Select, 3..=3),
    ("len", Builtin::Len, 1..=1),
    ("zeros", Builtin::Zeros, 1..=usize::MAX),
    ("sum", Builtin::Sum, 1..=1),
    ("dot", Builtin::Dot, 2..=2),
    ("matmul", Builtin::Matmul, 2..=2),
    ("solve", Builtin::Solve, 2..=2),
    ("solve_tridiagonal", Builtin::SolveTridiagonal, 4..=4),
    ("interpolate", Builtin::Interpolate, 3..=3),
    ("interpolate_cubic", Builtin::InterpolateCubic, 3..=3),
    ("uniform", Builtin::Uniform, 0..=0),
    ("normal", Builtin::Normal, 0..=0),
    ("xor", Builtin::Xor, 2..=2),
    ("float", Builtin::Float, 1..=1),
    ("find_root", Builtin::Solver(Solver::FindRoot), 2..=2),
    ("minimize", Builtin::Solver(Solver::Minimize), 2..=2),
    ("fixed_point", Builtin::Solver(Solver::FixedPoint), 2..=2),
];

pub fn find(name: &str) -> Option<(Builtin, Arity)> {
    if let Some((_, builtin, arity)) = SPECIAL.into_iter().find(|entry| entry.0 == name) {
        return Some((builtin, arity));
    }
    let name = if name == "log" { "ln" } else { name };
    let function = frontend::functions().iter().find(|function| function.name == name)?;
    Some(match name {
        "min" | "max" => (Builtin::Extremum(function), 1..=usize::MAX),
        _ => (Builtin::Elemental(function), function.arity..=function.arity),
    })
}

pub fn names<'a>() -> impl Iterator<Item = &'a str> {
    let elementals = frontend::functions().iter().map(|function| function.name);
    elementals.chain(SPECIAL.map(|entry| entry.0)).chain(["log"])
}
