//! Whether the members of a tape's ensemble can be run in parts that add up.

use crate::tape::Tape;
use advm_ir::elemental::{MAX_ARITY, Op};
use advm_ir::program::{Interpreter, Kind, Loop, Operation, Origin, Program, Structure};
use advm_ir::{Error, Result};

/// The longest plain loop after an ensemble that is followed step by step.
const MOST_WORK: u64 = 1 << 28;

/// How a value depends on the ensemble's sums.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Degree {
    Independent,
    Affine,
    Nonlinear,
}

#[derive(Default)]
struct Analysis {
    members: Option<u64>,
}

fn refuse(why: &str) -> Error {
    Error::Invalid(format!("the tape cannot be run in parts: {why}"))
}

fn ensemble(structure: &Structure) -> Option<Loop> {
    if let Kind::Loop(counts @ Loop { origin: Origin::Ensemble, .. }) = structure.kind { Some(counts) } else { None }
}

impl Interpreter for Analysis {
    type Value = Degree;
    const UNROLLS: bool = false;

    fn constant(&mut self, _: f64) -> Degree {
        Degree::Independent
    }

    fn apply(&mut self, _: &Program, step: Operation, operands: [Degree; MAX_ARITY]) -> Result<Degree> {
        let [a, b, c] = operands;
        let keeps_degree = matches!(step.op, Op::Copy | Op::Neg | Op::Add | Op::Sub)
            || (matches!(step.op, Op::Mul | Op::MulAdd) && a.min(b) == Degree::Independent)
            || (step.op == Op::Div && b == Degree::Independent)
            || (step.op == Op::Select && a == Degree::Independent);
        match a.max(b).max(c) {
            Degree::Independent => Ok(Degree::Independent),
            _ if step.op.is_guard() => Err(refuse("a guard depends on the ensemble's sum")),
            degree => Ok(if keeps_degree { degree } else { Degree::Nonlinear }),
        }
    }

    fn structure(
        &mut self,
        _: &Program,
        structure: &Structure,
        _: u32,
        _: u32,
        arguments: Vec<Degree>,
    ) -> Result<Vec<Degree>> {
        if let Some(layout) = structure.layout().filter(|_| structure.is_found() && structure.work <= MOST_WORK)
            && arguments.iter().any(|&degree| degree != Degree::Independent)
        {
            let (body, add) = (&structure.bodies[0], |_: &mut Self, sum: Degree, term| Ok(sum.max(term)));
            let ends = (&structure.data[..], &arguments[..]);
            return layout.unroll(self, ends, |_, _| Degree::Independent, add, |this, inputs| body.walk(this, inputs));
        }
        let has_ensemble = |program: &Program| program.structures.iter().any(|inner| ensemble(inner).is_some());
        let degree = match ensemble(structure) {
            Some(Loop { collected: 1.., .. }) => return Err(refuse("its ensemble is collected, not summed")),
            Some(Loop { trips, .. }) if self.members.replace(trips).is_none() => Degree::Affine,
            Some(_) => return Err(refuse("it has more than one ensemble")),
            _ if structure.bodies.iter().flat_map(|body| body.family()).any(has_ensemble) => {
                return Err(refuse("it has an ensemble inside another structure"));
            }
            _ if arguments.iter().any(|&degree| degree != Degree::Independent) => {
                return Err(refuse("another structure depends on the ensemble's sum"));
            }
            _ => Degree::Independent,
        };
        Ok(vec![degree; structure.results])
    }
}

pub(super) fn count(tape: &Tape) -> Result<u64> {
    let (program, mut analysis) = (tape.program(), Analysis::default());
    if !program.is_plain()
        && program.walk(&mut analysis, vec![Degree::Independent; program.inputs])?.contains(&Degree::Nonlinear)
    {
        return Err(refuse("an output is not affine in the ensemble's sum, so the parts would not add up"));
    }
    analysis.members.ok_or_else(|| refuse("it has no ensemble"))
}

impl Tape {
    /// The number of members, if the tape has one summed ensemble and its outputs are affine in the
    /// sums, as a discounted mean is. Then [`Vm::set_members`](crate::Vm::set_members) can run it in parts.
    pub fn members(&self) -> Option<u64> {
        count(self).ok()
    }
}
