//! Lists a tape's instructions.

use crate::drivers::Vm;
use crate::structures::evaluate_structure;
use advm_ir::block::{Instruction, MapView, Node, Operand, Place, Pools, Sealer, Span, span};
use advm_ir::elemental::MAX_ARITY;
use advm_ir::kernel::{Column, Target, Value};
use advm_ir::program::{Interpreter, Operation, Program, Structure, Walk};
use advm_ir::site::Printable;
use advm_ir::{Error, Result};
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
#[derive(Default)]
struct Values {
    /// Those of the instruction at hand, row by row.
    latest: Vec<f64>,
    /// The operations of a loop that was found are not listed one by one.
    is_in_node: bool,
}

impl Interpreter for Values {
    type Value = f64;

    fn constant(&mut self, value: f64) -> f64 {
        value
    }

    fn apply(&mut self, _: &Program, step: Operation, operands: [f64; MAX_ARITY]) -> Result<f64> {
        let value = step.op.evaluate(operands);
        self.latest.extend((!self.is_in_node).then_some(value));
        Ok(value)
    }

    fn structure(
        &mut self,
        _: &Program,
        structure: &Structure,
        _: u32,
        _: u32,
        arguments: Vec<f64>,
    ) -> Result<Vec<f64>> {
        evaluate_structure(structure, &arguments, None).map(|(results, _)| results)
    }
}

struct Listing<'a> {
    out: &'a mut dyn Write,
    numbers: HashMap<*const Program, usize>,
}

struct Names<'a> {
    program: &'a Program,
    pools: &'a Pools,
}

impl Names<'_> {
    fn place(&self, place: Place) -> String {
        match place {
            Place::Constant(index) => format!("{:?}", self.pools.constants[index]),
            Place::Slot(slot) => slot_name(self.program, slot),
        }
    }

    fn list(&self, list: &[Span]) -> String {
        let span = |&Span { operand, len, active }: &Span| {
            let len = if matches!(operand, Operand::Constant(_) | Operand::Slots { stride: 0, .. }) { 1 } else { len };
            shortened(len as usize, |i| self.place(operand.element(i, &self.pools.indices))) + prime(active)
        };
        let shown: Vec<_> = list.iter().take(4 * SHOWN).map(span).collect();
        shown.join(", ") + if shown.len() < list.len() { ", .." } else { "" }
    }

    fn value(&self, view: MapView<'_>, value: Value) -> String {
        match value {
            Value::Step(step) => format!("t{step}"),
            Value::Carry(carry) => {
                let carry = view.kernel.carries[usize::from(carry)];
                format!("(previous t{} or {})", carry.next, self.value(view, Value::Column(carry.start)))
            }
            Value::Column(column) => {
                let is_shared = matches!(view.kernel.columns[usize::from(column)], Column::Constant | Column::Uniform);
                shortened(if is_shared { 1 } else { view.rows() }, |row| self.place(view.place(column.into(), row)))
            }
        }
    }

    fn step(&self, view: MapView<'_>, at: usize) -> String {
        let (kernel, step) = (view.kernel, &view.kernel.steps[at]);
        let is_own_carry = |operand: &Value| matches!(*operand, Value::Carry(carry) if usize::from(kernel.carries[usize::from(carry)].next) == at);
        let running = if step.used_operands().iter().any(is_own_carry) { "running_" } else { "" };
        let operands = step
            .used_operands()
            .iter()
            .enumerate()
            .map(|(k, &operand)| self.value(view, operand) + prime(step.is_active(k)));
        let mut text = format!("{running}{} {}", step.op.name(), operands.collect::<Vec<_>>().join(", "));
        if !step.op.is_guard() {
            text.insert_str(0, &format!("t{at} = "));
        }
        for (number, result) in kernel.results.iter().enumerate().filter(|(_, result)| usize::from(result.step) == at) {
            let rows = if result.target == Target::Last { 1 } else { view.rows() };
            text += &format!(" -> {}", shortened(rows, |row| slot_name(self.program, view.result(number).get(row))));
        }
        text
    }
}

fn prime(active: bool) -> &'static str {
    if active { "'" } else { "" }
}

fn numbers(count: usize, number: impl Fn(usize) -> f64) -> String {
    format!("= {}  ", shortened(count, |i| format!("{:?}", number(i))))
}

impl Listing<'_> {
    fn line(&mut self, text: std::fmt::Arguments<'_>) -> Result<()> {
        writeln!(self.out, "{text}").map_err(|error| Error::io("write the listing", error))
    }

    fn remarked(&mut self, program: &Program, text: &str, values: Option<String>, site: u32) -> Result<()> {
        let site = program.site(site).map(ToString::to_string).unwrap_or_default();
        self.line(format_args!("    {text:<52} ; {}{site}", values.unwrap_or_default()))
    }

    fn program(&mut self, program: &Program, mut walk: Option<Walk<'_, Values>>) -> Result<()> {
        let (inputs, ring, mut sealer) = (program.inputs, program.outline.ring, Sealer::default());
        self.line(format_args!(
            "  {inputs} inputs from r0, {} registers, a ring of {ring}",
            program.outline.slots - ring
        ))?;
        for number in 0..program.blocks.len() {
            let block = program.block(number, &mut sealer)?;
            let names = Names { program, pools: block.pools() };
            self.line(format_args!("  block {number}"))?;
            for instruction in block.instructions() {
                if let Some(walk) = &mut walk {
                    walk.interpreter.latest.clear();
                    walk.interpreter.is_in_node = matches!(instruction, Instruction::Node(_));
                    walk.instruction(&block, instruction)?;
                    if let Instruction::Node(node) = instruction {
                        walk.interpreter.latest.extend(&walk.slots[span(node.result, node.results)]);
                    }
                }
                let values = walk.as_ref().map(|walk| &walk.interpreter.latest[..]);
                match instruction {
                    Instruction::Map(map) => self.map(&names, program.view(&block, map), values)?,
                    Instruction::Node(node) => self.node(&names, node, values)?,
                }
            }
        }
        self.line(format_args!("  outputs {}", Names { program, pools: &Pools::default() }.list(&program.outputs)))
    }

    fn map(&mut self, names: &Names<'_>, view: MapView<'_>, values: Option<&[f64]>) -> Result<()> {
        let (steps, rows, lanes) = (&view.kernel.steps, view.rows(), if view.map.in_lanes { ", in lanes" } else { "" });
        self.line(format_args!("    map x{rows} of kernel {}{lanes}", view.map.kernel))?;
        for (at, step) in steps.iter().enumerate() {
            let values = values.map(|values| match |row: usize| values[row * steps.len() + at] {
                value if !step.op.is_guard() => numbers(rows, value),
                fails => if (0..rows).any(|row| fails(row) != 0.0) { "FAILS  " } else { "holds  " }.to_owned(),
            });
            self.remarked(names.program, &format!("  {}", names.step(view, at)), values, view.site(at, 0))?;
        }
        Ok(())
    }

    fn node(&mut self, names: &Names<'_>, node: &Node, values: Option<&[f64]>) -> Result<()> {
        let (program, structure) = (names.program, &names.program.structures[node.structure as usize]);
        let body = |body| format!(" <body {}>", self.numbers[&std::sync::Arc::as_ptr(body)]);
        let bodies: String = structure.bodies.iter().take(SHOWN).map(body).collect();
        let trips = structure.layout().map(|layout| format!(" x{}", layout.trips)).unwrap_or_default();
        let mut text = format!("{}{trips}{bodies} {}", structure.kind.name(), names.list(&node.arguments));
        if node.results > 0 {
            text +=
                &format!(" -> {}", shortened(node.results as usize, |i| slot_name(program, node.result as usize + i)));
        }
        self.remarked(program, &text, values.map(|values| numbers(values.len(), |i| values[i])), node.site)
    }
}

impl Vm {
    /// Writes the tape's instructions, and with a point the values of those at the top level.
    ///
    /// `r7` is a register, `c7` a slot of the ring and `t7` a temporary of a kernel. `map x64` applies the steps below it
    /// to 64 rows. A prime marks an operand that is differentiated.
    ///
    /// ```
    /// let tape = advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1]])?;
    /// let mut listing = Vec::new();
    /// tape.vm().disasm(Some(&[2.0, 3.0]), &mut listing)?;
    /// assert!(String::from_utf8_lossy(&listing).contains("mul"));
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn disasm(&mut self, at: Option<&[f64]>, out: &mut dyn Write) -> Result<()> {
        let (program, mut values) = (self.tape.program(), Values::default());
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
