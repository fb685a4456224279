//! Holds the listings in the manual's page on the architecture to what is really derived and encoded.

use super::{Encoder, function};
use crate::call::Lanes;
use advm_ir::derive::{Code, Form, Keep, Place, Recipe, Statement, Sweep, derive};
use advm_ir::elemental::Op;
use advm_ir::kernel::{Carry, Column, Kernel, Output, Step, Target, Value};
use iced_x86::{Decoder, Formatter, Instruction, IntelFormatter};

/// For `total += sqrt(x[i]) * a`.
fn code(sweep: Sweep) -> Code {
    let step = |op, active, a, b| Step { op, active, operands: [a, b, a] };
    let kernel = Kernel {
        columns: vec![Column::Strided(1), Column::Uniform, Column::Uniform],
        carries: vec![Carry { start: 2, active: true, next: 2 }],
        steps: vec![
            step(Op::Sqrt, 1, Value::Column(0), Value::Column(0)),
            step(Op::Mul, 3, Value::Step(0), Value::Column(1)),
            step(Op::Add, 3, Value::Carry(0), Value::Step(1)),
        ],
        results: vec![Output { step: 2, target: Target::Last }],
    };
    let tables = kernel.tables();
    derive(&kernel, &tables, &Form::new(&kernel, &tables, true), Recipe { sweep, dual: false, absorbs: false }).unwrap()
}

fn statements(code: &Code) -> Vec<String> {
    let name = |place| match place {
        Place::Slot { base, .. } => ["x[row]", "a", "start", "total"][usize::from(base)].to_owned(),
        Place::Header(at) => format!("header[{at}]"),
        Place::Saved(at) => format!("saved[row][{at}]"),
        other => panic!("the example has no {other:?}"),
    };
    let text = |(at, statement): (usize, &Statement)| match *statement {
        Statement::Literal(bits) => format!("v{at} = {}", f64::from_bits(bits)),
        Statement::Apply(op, operands) => {
            let operands: Vec<_> = operands[..op.arity()].iter().map(|operand| format!("v{operand}")).collect();
            format!("v{at} = {} {}", op.name(), operands.join(", "))
        }
        Statement::Load { place, .. } => format!("v{at} = load {}", name(place)),
        Statement::Store { place, value, .. } => format!("store {}, v{value}", name(place)),
        Statement::Get(_) => format!("v{at} = get sum"),
        Statement::Set(_, value) => format!("set sum, v{value}"),
        Statement::Fold { term, .. } => format!("fold sum, v{term}"),
        Statement::Accumulate { factors: [a, b], .. } => format!("accumulate v{a}, v{b}"),
        Statement::Total(_) => format!("v{at} = accumulated"),
        Statement::Guard { .. } => panic!("the example has no guard"),
    };
    code.statements.iter().enumerate().map(text).collect()
}

/// The instructions from the target of the first jump backwards, up to that jump.
fn machine_loop(code: &Code) -> Vec<String> {
    let mut encoder = Encoder::default();
    function::emit(&mut encoder, code, Lanes::Rows);
    let instructions: Vec<Instruction> = Decoder::new(64, &encoder.finish(), 0).into_iter().collect();
    let end = instructions.iter().position(|own| (1..own.ip()).contains(&own.near_branch_target())).unwrap();
    let mut formatter = IntelFormatter::new();
    formatter.options_mut().set_space_after_operand_separator(true);
    formatter.options_mut().set_rip_relative_addresses(true);
    let text = |instruction: &Instruction| {
        let mut text = String::new();
        formatter.format(instruction, &mut text);
        text
    };
    instructions[..end].iter().filter(|own| own.ip() >= instructions[end].near_branch_target()).map(text).collect()
}

#[test]
fn the_worked_example_shows_the_real_code() {
    let page = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/architecture.md")).unwrap();
    // A line of a listing may have a label before a colon, and a comment after a semicolon.
    let bare = |line: &str| line.split(';').next().unwrap().rsplit(':').next().unwrap().trim().to_owned();
    let page: Vec<String> = page.lines().map(bare).collect();
    let [forward, reverse] = [Sweep::Forward(Keep::Values), Sweep::Reverse(Keep::Values)].map(code);
    let listings = [statements(&forward), statements(&reverse), machine_loop(&reverse)];
    let missing = listings.iter().filter(|listing| !page.windows(listing.len()).any(|lines| lines == *listing));
    let missing: Vec<String> = missing.map(|listing| listing.join("\n")).collect();
    assert!(missing.is_empty(), "the page lacks:\n{}", missing.join("\n\n"));
}
