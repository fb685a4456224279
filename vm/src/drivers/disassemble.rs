//! Lists a tape's instructions.

use super::Vm;
use crate::code::{Block, Instruction, Interpreter, Operand, Place, Program, Span, Step, Structure, Walk};
use crate::elemental::{MAX_ARITY, Op};
use crate::engine::evaluate_structure;
use crate::error::{Error, Result};
use crate::file::BlockReader;
use crate::site::Printable;
use std::collections::HashMap;
use std::io::Write;

/// How many elements of a list are shown.
const SHOWN: usize = 4;

/// `c0` for a slot of the ring, and `r0` for any other.
pub(super) fn slot_name(program: &Program, slot: usize) -> String {
    match slot.checked_sub(program.inputs) {
        Some(position) if position < program.outline.ring as usize => format!("c{position}"),
        _ => format!("r{slot}"),
    }
}

fn shortened(len: usize, element: impl Fn(usize) -> String) -> String {
    match len {
        1 => element(0),
        _ if len <= SHOWN => format!("[{}]", (0..len).map(element).collect::<Vec<_>>().join(" ")),
        _ => format!("[{} {} .. {}]", element(0), element(1), element(len - 1)),
    }
}

/// Computes values, and carries on past a guard that fails.
struct Values;

impl Interpreter for Values {
    type Value = f64;

    fn constant(&mut self, value: f64) -> f64 {
        value
    }

    fn apply(&mut self, _: &Program, step: Step, operands: [f64; MAX_ARITY]) -> Result<f64> {
        Ok(step.op.evaluate(operands))
    }

    fn structure(
        &mut self,
        _: &Program,
        structure: &Structure,
        _: u32,
        _: u32,
        arguments: Vec<f64>,
    ) -> Result<Vec<f64>> {
        evaluate_structure(structure, &arguments, None)
    }
}

struct Listing<'a> {
    out: &'a mut dyn Write,
    numbers: HashMap<*const Program, usize>,
}

struct Lines<'a> {
    program: &'a Program,
    indices: &'a [u32],
    constants: &'a [f64],
}

impl Lines<'_> {
    fn place(&self, place: Place) -> String {
        if place.is_constant() {
            format!("{:?}", self.constants[place.index()])
        } else {
            slot_name(self.program, place.index())
        }
    }

    fn operand(&self, operand: Operand, len: u32, active: bool) -> String {
        let len = if matches!(operand, Operand::Constant(_) | Operand::Slots { stride: 0, .. }) { 1 } else { len };
        shortened(len as usize, |i| self.place(operand.element(i, self.indices))) + if active { "'" } else { "" }
    }

    fn list(&self, list: &[Span]) -> String {
        let shown: Vec<_> =
            list.iter().take(4 * SHOWN).map(|span| self.operand(span.operand, span.len, span.active)).collect();
        shown.join(", ") + if shown.len() < list.len() { ", .." } else { "" }
    }

    fn elemental(&self, op: Op, operands: [Operand; MAX_ARITY], len: u32, active: u8) -> String {
        let shown: Vec<_> = (0..op.arity()).map(|k| self.operand(operands[k], len, active >> k & 1 != 0)).collect();
        format!("{}{} {}", op.name(), if len > 1 { format!(" x{len}") } else { String::new() }, shown.join(", "))
    }
}

impl Listing<'_> {
    fn line(&mut self, text: std::fmt::Arguments<'_>) -> Result<()> {
        writeln!(self.out, "{text}").map_err(|error| Error::io("write the listing", error))
    }

    fn program(&mut self, program: &Program, mut walk: Option<Walk<'_, Values>>) -> Result<()> {
        let (inputs, ring, mut reader) = (program.inputs, program.outline.ring, BlockReader::default());
        self.line(format_args!(
            "  {inputs} inputs from r0, {} registers, a ring of {ring}",
            program.outline.slots - ring
        ))?;
        for number in 0..program.blocks.len() {
            let block = reader.read(program, number, true)?;
            self.line(format_args!("  block {number}"))?;
            for instruction in &block.instructions {
                match instruction {
                    Instruction::Singles { range, .. } => range.clone().try_for_each(|at| {
                        self.instruction(
                            program,
                            &block,
                            &Instruction::Singles { range: at..at + 1, saved: 0..0 },
                            walk.as_mut(),
                        )
                    })?,
                    _ => self.instruction(program, &block, instruction, walk.as_mut())?,
                }
            }
        }
        self.line(format_args!("  outputs {}", Lines { program, indices: &[], constants: &[] }.list(&program.outputs)))
    }

    fn instruction(
        &mut self,
        program: &Program,
        block: &Block,
        instruction: &Instruction,
        walk: Option<&mut Walk<'_, Values>>,
    ) -> Result<()> {
        let lines = Lines { program, indices: &block.indices, constants: &block.constants };
        let run = match instruction {
            Instruction::Singles { range, .. } => {
                Some(block.singles_in(range)[0].as_run(block.single_sites[range.start as usize]))
            }
            Instruction::Run(run) => Some(*run),
            Instruction::Sum(_) | Instruction::Node(_) => None,
        };
        let (results, text, site) = match (instruction, &run) {
            (_, Some(run)) => (run.results(), lines.elemental(run.op, run.operands, run.len, run.active), run.site),
            (Instruction::Sum(sum), _) => {
                let (start, terms) = (
                    lines.operand(sum.start.into(), 1, sum.start_active),
                    lines.operand(sum.terms, sum.len, sum.terms_active),
                );
                (
                    sum.results(),
                    format!("running_{} x{} {start}, {terms}", if sum.subtracts { "sub" } else { "add" }, sum.len),
                    sum.site,
                )
            }
            (Instruction::Node(node), _) => {
                let structure = &program.structures[node.structure as usize];
                let bodies: String = structure
                    .bodies
                    .iter()
                    .take(SHOWN)
                    .map(|body| format!(" <body {}>", self.numbers[&std::sync::Arc::as_ptr(body)]))
                    .collect();
                let text = format!("{}{bodies} {}", structure.kind.name(), lines.list(&node.arguments));
                (crate::code::span(node.result, node.results), text, node.site)
            }
            (Instruction::Singles { .. } | Instruction::Run(_), None) => unreachable!("these are runs"),
        };
        let mut values = String::new();
        if let Some(walk) = walk {
            walk.instruction(block, instruction)?;
            values = match run.filter(|run| run.op.is_guard()) {
                Some(run) => {
                    let mut value =
                        |k: usize, i| walk.read(run.operands[k].element(i, &block.indices), &block.constants);
                    let fails = (0..run.len as usize).any(|i| run.op.evaluate([value(0, i), value(1, i), 0.0]) != 0.0);
                    if fails { "FAILS  " } else { "holds  " }.to_owned()
                }
                None => format!("= {}  ", shortened(results.len(), |i| format!("{:?}", walk.slots[results.start + i]))),
            };
        }
        let target = if results.is_empty() {
            String::new()
        } else {
            shortened(results.len(), |i| slot_name(program, results.start + i)) + " = "
        };
        let site = program.site(site).map(ToString::to_string).unwrap_or_default();
        self.line(format_args!("    {:<52} ; {values}{site}", target + &text))
    }
}

impl Vm {
    /// Writes the tape's instructions, and with a point the values of those at the top level.
    ///
    /// `r7` is a register and `c7` a slot of the ring; `x64` is a run of 64 elements; a prime marks an
    /// operand that is differentiated.
    ///
    /// ```
    /// let tape = advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1]])?;
    /// let mut listing = Vec::new();
    /// tape.vm().disasm(Some(&[2.0, 3.0]), &mut listing)?;
    /// assert!(String::from_utf8_lossy(&listing).contains("mul"));
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn disasm(&mut self, at: Option<&[f64]>, out: &mut dyn Write) -> Result<()> {
        let (program, mut values) = (self.tape.program(), Values);
        at.map_or(Ok(()), |x| Error::check_length("the point", self.tape.inputs().len(), x.len()))?;
        let mut bodies = program.family();
        bodies.pop();
        let mut listing = Listing {
            out,
            numbers: bodies.iter().enumerate().map(|(number, &body)| (std::ptr::from_ref(body), number)).collect(),
        };
        listing.line(format_args!("tape"))?;
        let mut first = 0;
        for (kind, signature) in [("input", self.tape.inputs()), ("parameter", self.tape.parameters())] {
            for port in signature.ports() {
                let slots = shortened(port.len(), |i| slot_name(program, first + i));
                listing.line(format_args!("  {kind} {} in {slots}", Printable(port.name())))?;
                first += port.len();
            }
        }
        listing.program(program, at.map(|x| Walk::new(program, &mut values, [x, &self.parameters].concat())))?;
        for (number, body) in bodies.into_iter().enumerate() {
            listing.line(format_args!("body {number}"))?;
            listing.program(body, None)?;
        }
        Ok(())
    }
}
