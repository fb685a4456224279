//! Derived code as the instructions of the interpreter.

use crate::call::Lanes;
use advm_ir::derive::{Code, Extents, Place, Statement};
use advm_ir::elemental::{MAX_ARITY, Op};
use std::ops::Range;

/// The partial sums of a total.
pub(super) const PARTS: usize = 4;

/// What an instruction does. Those that are common have a name of their own, which saves a second jump.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Action {
    Add,
    Sub,
    Mul,
    Div,
    Neg,
    MulAdd,
    Apply(Op),
    Move,
    Literal,
    LoadSlot,
    LoadListed,
    LoadConstant,
    LoadConstants,
    LoadHeader,
    LoadSaved,
    LoadCopy,
    LoadBuffer,
    StoreSlot,
    StoreListed,
    TakeSlot,
    TakeListed,
    AddToSlot,
    AddToListed,
    StoreHeader,
    StoreSaved,
    StoreCopy,
    StoreBuffer,
    Guard(Op),
    Fold(Op),
    Accumulate,
    Total,
}

/// `target` is the register that is written or stored. The operands are registers, or the parts of a place.
#[derive(Clone, Copy)]
pub(super) struct Instruction {
    pub action: Action,
    pub is_tangent: bool,
    pub stride: i8,
    pub target: u32,
    pub operands: [u32; MAX_ARITY],
}

pub(super) struct Routine {
    pub instructions: Vec<Instruction>,
    pub body: Range<usize>,
    pub is_reverse: bool,
    pub lanes: Lanes,
    /// The registers are the partial sums of the totals, then the variables, then one for each statement.
    pub partial_sums: usize,
    pub registers: usize,
}

fn access(place: Place, plane: u8, extents: Extents, stores: bool, target: u32) -> Instruction {
    use Action::*;
    let (actions, at, shift, stride) = match place {
        Place::Slot { base, shift, stride } => ([LoadSlot, StoreSlot], base.into(), shift, stride),
        Place::Listed(at) => ([LoadListed, StoreListed], u32::from(extents.bases) + u32::from(at), 0, 0),
        Place::Constant(at) => ([LoadConstant; 2], at.into(), 0, 0),
        Place::Constants { base } => ([LoadConstants; 2], base.into(), 0, 0),
        Place::Header(at) => ([LoadHeader, StoreHeader], extents.header - at, 0, 0),
        Place::Saved(at) => ([LoadSaved, StoreSaved], at, 0, 0),
        Place::Copy { copy, shift } => ([LoadCopy, StoreCopy], copy.into(), shift, 0),
        Place::Buffer(at) => {
            ([LoadBuffer, StoreBuffer], u32::from(at) * u32::from(extents.planes) + u32::from(plane), 0, 0)
        }
    };
    // In place of a shift, what moves on with the trips has the distance between them.
    let further = match place {
        Place::Listed(_) => extents.listed.into(),
        Place::Saved(_) => extents.saved,
        Place::Buffer(_) => u32::from(extents.buffers) * u32::from(extents.planes),
        _ => shift.into(),
    };
    let (action, is_tangent) = (actions[usize::from(stores)], plane == 1);
    Instruction { action, is_tangent, stride, target, operands: [at, further, 0] }
}

/// For each statement of the body that reads a variable: the variable, if it stays as it is for as long as the value is used.
fn aliases(code: &Code) -> Vec<Option<u16>> {
    let mut last_uses = vec![0; code.statements.len()];
    (0..)
        .zip(&code.statements)
        .for_each(|(at, statement)| statement.each_operand(|operand| last_uses[operand as usize] = at));
    let (mut aliases, mut next_changes) = (vec![None; last_uses.len()], vec![code.body.end; code.variables.into()]);
    for at in code.body.clone().rev() {
        match code.statements[at] {
            Statement::Set(variable, _) | Statement::Fold { variable, .. } => next_changes[usize::from(variable)] = at,
            Statement::Get(variable) if last_uses[at] < next_changes[usize::from(variable)] => {
                aliases[at] = Some(variable)
            }
            _ => {}
        }
    }
    aliases
}

/// Drops the moves that aliases have made idle. Joins the statements that take an adjoint from a slot or add to it, of
/// which a serial loop has little else.
fn fuse(code: &Code, instructions: Vec<Instruction>) -> (Vec<Instruction>, Range<usize>) {
    let (statements, mut uses) = (&code.statements, vec![0; instructions.len()]);
    statements.iter().for_each(|statement| statement.each_operand(|operand| uses[operand as usize] += 1));
    let (mut fused, mut at) = (instructions[..code.body.start].to_vec(), code.body.start);
    while at < code.body.end {
        let is_stored = |statement: Statement, value: usize| match statements[at] {
            Statement::Load { place: place @ (Place::Listed(_) | Place::Slot { .. }), plane }
                if !code.extents.in_lanes =>
            {
                statement == Statement::Store { place, plane, value: value as u32 }
            }
            _ => false,
        };
        let is_listed = matches!(instructions[at].action, Action::LoadListed);
        let (action, target, count) = match statements[at..code.body.end] {
            [_, store @ Statement::Store { value, .. }, ..]
                if is_stored(store, value as usize) && statements[value as usize] == Statement::Literal(0) =>
            {
                (if is_listed { Action::TakeListed } else { Action::TakeSlot }, instructions[at].target, 2)
            }
            [_, Statement::Apply(Op::Add, [old, term, _]), store, ..]
                if is_stored(store, at + 1) && old as usize == at && term != old && uses[at..at + 2] == [2, 1] =>
            {
                (if is_listed { Action::AddToListed } else { Action::AddToSlot }, instructions[at + 1].operands[1], 3)
            }
            _ => (instructions[at].action, instructions[at].target, 1),
        };
        if !matches!(action, Action::Move) || target != instructions[at].operands[0] {
            fused.push(Instruction { action, target, ..instructions[at] });
        }
        at += count;
    }
    let body = code.body.start..fused.len();
    fused.extend(&instructions[at..]);
    (fused, body)
}

/// Brings the accesses to the frame together, so that one jump serves them all. The first says how many follow.
fn bunch(body: &mut [Instruction], first_temporary: u32) {
    body.sort_by_key(|instruction| match instruction.action {
        Action::LoadSaved => 0,
        // A variable may have changed by the end of the trip.
        Action::StoreSaved if instruction.target >= first_temporary => 2,
        _ => 1,
    });
    for alike in body.chunk_by_mut(|a, b| a.action == b.action) {
        if matches!(alike[0].action, Action::LoadSaved | Action::StoreSaved) {
            alike[0].operands[2] = alike.len() as u32 - 1;
        }
    }
}

impl Routine {
    pub fn new(code: &Code, in_points: bool) -> Routine {
        let partial_sums = PARTS as u32 * u32::from(code.totals);
        let variable = |number: u16| partial_sums + u32::from(number);
        let aliases = aliases(code);
        let temp = |number: u32| aliases[number as usize].map_or(variable(code.variables) + number, variable);
        let plain = |action, target, operands| Instruction { action, is_tangent: false, stride: 0, target, operands };
        let instructions = (0..).zip(&code.statements).map(|(at, &statement)| match statement {
            Statement::Literal(bits) => plain(Action::Literal, temp(at), [bits as u32, (bits >> 32) as u32, 0]),
            Statement::Apply(op, operands) => {
                let action = match op {
                    Op::Add => Action::Add,
                    Op::Sub => Action::Sub,
                    Op::Mul | Op::Square => Action::Mul,
                    Op::Div => Action::Div,
                    Op::Neg => Action::Neg,
                    Op::MulAdd => Action::MulAdd,
                    _ => Action::Apply(op),
                };
                plain(action, temp(at), operands.map(temp))
            }
            Statement::Load { place, plane } => access(place, plane, code.extents, false, temp(at)),
            Statement::Store { place, plane, value } => access(place, plane, code.extents, true, temp(value)),
            Statement::Guard { step, op, operands: [a, b] } => {
                plain(Action::Guard(op), step.into(), [a, b, a].map(temp))
            }
            Statement::Get(number) => plain(Action::Move, temp(at), [variable(number); MAX_ARITY]),
            Statement::Set(number, value) => plain(Action::Move, variable(number), [temp(value); MAX_ARITY]),
            Statement::Fold { variable: number, op, term } => {
                plain(Action::Fold(op), variable(number), [temp(term); MAX_ARITY])
            }
            Statement::Accumulate { total, factors: [a, b] } => {
                plain(Action::Accumulate, PARTS as u32 * u32::from(total), [a, b, a].map(temp))
            }
            Statement::Total(total) => plain(Action::Total, temp(at), [PARTS as u32 * u32::from(total); MAX_ARITY]),
        });
        let (mut instructions, body) = fuse(code, instructions.collect());
        bunch(&mut instructions[body.clone()], variable(code.variables));
        Routine {
            instructions,
            body,
            is_reverse: code.is_reverse,
            lanes: Lanes::of(code, in_points),
            partial_sums: partial_sums as usize,
            registers: variable(code.variables) as usize + code.statements.len(),
        }
    }
}
