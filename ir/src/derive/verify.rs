//! Checks derived code before any back end sees it. Validation of a block bounds the slots of a kernel's columns and
//! results, and sizes the frame. This shows that the code touches nothing else, whatever a fault in deriving it.

use super::Sweep;
use super::code::{Code, Place, Statement};
use super::form::{Form, Reach};
use crate::elemental::Op;
use crate::error::Result;
use crate::kernel::{Column, Kernel, Tables};
use crate::require;

/// What a base or a listed position stands for.
#[derive(Clone, Copy, PartialEq)]
enum Base {
    Constants,
    Slots { stride: i8, shifts: u16, is_result: bool },
}

fn bases(kernel: &Kernel, tables: &Tables) -> Vec<Base> {
    let mut bases = vec![Base::Constants; tables.bases.into()];
    let columns = (0..kernel.columns.len()).filter_map(|column| Reach::of_column(kernel, tables, column));
    let results = (0..kernel.results.len()).map(|result| Reach::of_result(kernel, tables, result));
    for (reach, is_result) in columns.map(|reach| (reach, false)).chain(results.map(|reach| (reach, true))) {
        if let Reach::Strided { base, shift, stride } = reach {
            let earlier = if let Base::Slots { shifts, .. } = bases[usize::from(base)] { shifts } else { 0 };
            bases[usize::from(base)] = Base::Slots { stride, shifts: earlier | 1 << shift, is_result };
        }
    }
    bases
}

pub(super) fn verify(code: &Code, kernel: &Kernel, tables: &Tables, form: &Form, sweep: Sweep) -> Result<()> {
    let (bases, extents) = (bases(kernel, tables), code.extents);
    let listed_columns = kernel.columns.iter().filter(|&&column| column == Column::Listed).count();
    let copies = sweep.keep().map_or(&[][..], |keep| &form.kept[keep as usize].copies);
    let may_touch = |place: Place, plane: u8, writes: bool| {
        // Values are written to results alone, and the frame is written on the way forward alone.
        let (writes_column, writes_frame) =
            (writes && !sweep.is_reverse(), writes && !matches!(sweep, Sweep::Forward(_)));
        let exists = match place {
            Place::Slot { base, shift, stride: own } => match bases.get(usize::from(base)) {
                Some(&Base::Slots { stride, shifts, is_result }) => {
                    let is_shift = shifts.checked_shr(shift.into()).is_some_and(|shifts| shifts & 1 != 0);
                    is_shift
                        && own == stride
                        && (!extents.in_lanes || matches!(stride, 0 | 1))
                        && (is_result || !writes_column)
                }
                _ => false,
            },
            Place::Listed(at) => {
                !extents.in_lanes && at < tables.listed && (usize::from(at) >= listed_columns || !writes_column)
            }
            Place::Constant(at) => at < tables.constants && !writes && plane == 0,
            Place::Constants { base } => {
                bases.get(usize::from(base)) == Some(&Base::Constants) && !writes && plane == 0
            }
            Place::Header(at) => at < extents.header && !writes_frame,
            Place::Saved(at) => at < extents.saved && !writes_frame,
            Place::Copy { copy, shift } => {
                copies.get(usize::from(copy)).is_some_and(|copy| shift <= copy.1) && !writes_frame
            }
            Place::Buffer(at) => at < extents.buffers,
        };
        exists && plane < extents.planes
    };
    for (at, &statement) in code.statements.iter().enumerate() {
        let in_body = code.body.contains(&at);
        let mut has_operands = true;
        statement.each_operand(|operand| {
            let operand = operand as usize;
            has_operands &=
                operand < at && (in_body || !code.body.contains(&operand)) && !code.statements[operand].has_effect();
        });
        let is_sound = match statement {
            Statement::Literal(_) => true,
            Statement::Apply(op, _) => !op.is_guard(),
            Statement::Load { place, plane } => may_touch(place, plane, false) && (in_body || !place.varies()),
            Statement::Store { place, plane, .. } => may_touch(place, plane, true) && in_body == place.varies(),
            Statement::Guard { step, op, .. } => {
                in_body && op.is_guard() && kernel.steps.get(usize::from(step)).is_some_and(|step| step.op == op)
            }
            Statement::Get(variable) | Statement::Set(variable, _) => {
                variable < code.variables && !(in_body && extents.in_lanes)
            }
            Statement::Fold { variable, op, .. } => {
                in_body && extents.in_lanes && variable < code.variables && matches!(op, Op::Add | Op::Sub)
            }
            Statement::Accumulate { total, .. } => in_body && extents.in_lanes && total < code.totals,
            Statement::Total(total) => at >= code.body.end && total < code.totals,
        };
        require!(has_operands && is_sound, "the code derived from a kernel fails verification at {statement:?}");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::{Keep, Recipe, derive};
    use super::*;
    use crate::kernel::{Output, Step, Target, Value};

    #[test]
    fn a_stray_access_is_refused() {
        let kernel = Kernel {
            columns: vec![Column::Strided(1), Column::Constants],
            carries: Vec::new(),
            steps: vec![Step {
                op: Op::Pow,
                active: 1,
                operands: [Value::Column(0), Value::Column(1), Value::Column(0)],
            }],
            results: vec![Output { step: 0, target: Target::Consecutive }],
        };
        let (tables, sweep) = (kernel.tables(), Sweep::Forward(Keep::Values));
        let form = Form::new(&kernel, &tables, true);
        let code = derive(&kernel, &tables, &form, Recipe { sweep, dual: false, absorbs: false }).unwrap();
        let last_store =
            code.statements.iter().rposition(|statement| matches!(statement, Statement::Store { .. })).unwrap();
        let storing = |place, plane| {
            let mut code = code.clone();
            code.statements[last_store] = Statement::Store { place, plane, value: code.body.start as u32 };
            verify(&code, &kernel, &tables, &form, sweep).is_ok()
        };
        let slot = |base, shift, stride| Place::Slot { base, shift, stride };
        assert!(storing(slot(2, 0, 1), 0) && !storing(slot(2, 0, 1), 1));
        let strays = [
            slot(0, 0, 1),
            slot(1, 0, 1),
            slot(2, 1, 1),
            slot(2, 200, 1),
            slot(2, 0, 2),
            slot(3, 0, 1),
            Place::Listed(0),
            Place::Constants { base: 1 },
            Place::Saved(code.extents.saved),
            Place::Copy { copy: 5, shift: 0 },
            Place::Buffer(0),
        ];
        for place in strays {
            assert!(!storing(place, 0), "{place:?}");
        }
    }
}
