//! Draws a tape in Graphviz's DOT language.

use super::disassemble::slot_name;
use crate::tape::Tape;
use advm_ir::elemental::MAX_ARITY;
use advm_ir::program::{Interpreter, Operation, Program, Structure};
use advm_ir::site::Printable;
use advm_ir::{Error, Result};
use std::collections::BTreeMap;

/// More values than this make a picture that nobody can read.
const MOST_VALUES: u64 = 2000;

/// What the vertices of a tape's graph stand for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum GraphKind {
    /// Values: the computational graph.
    Dag,
    /// Registers, slots of the ring, and the temporaries of kernels. Each edge has the numbers of the operations that it serves.
    Slots,
}

#[derive(Clone)]
enum Value {
    Constant(f64),
    Vertex(usize),
}

struct Drawing {
    kind: GraphKind,
    /// Labels and shapes.
    vertices: BTreeMap<usize, (String, &'static str)>,
    edges: BTreeMap<(usize, usize), Vec<String>>,
    steps: usize,
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", Printable(text).to_string().replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;"))
}

impl Drawing {
    fn vertex(&mut self, program: &Program, slot: Option<usize>, label: String, shape: &'static str) -> usize {
        let (vertex, look) = match (self.kind, slot) {
            (GraphKind::Slots, Some(slot)) if slot >= program.inputs => {
                let name = slot_name(program, slot);
                (slot, (name.clone(), if name.starts_with('c') { "circle" } else { "box" }))
            }
            (GraphKind::Slots, Some(slot)) => (slot, (format!("{} ({label})", slot_name(program, slot)), "box")),
            _ => (program.slots() + self.vertices.len(), (label, shape)),
        };
        self.vertices.entry(vertex).or_insert(look);
        vertex
    }

    fn connect(&mut self, operands: &[Value], to: usize, what: &str) {
        self.steps += 1;
        for operand in operands {
            if let Value::Vertex(from) = operand {
                let labels = self.edges.entry((*from, to)).or_default();
                labels.extend((self.kind == GraphKind::Slots).then(|| format!("{} {what}", self.steps)));
                labels.dedup();
            }
        }
    }
}

impl Interpreter for Drawing {
    type Value = Value;

    fn constant(&mut self, value: f64) -> Value {
        Value::Constant(value)
    }

    fn apply(&mut self, program: &Program, step: Operation, operands: [Value; MAX_ARITY]) -> Result<Value> {
        let (operands, name) = (&operands[..step.op.arity()], step.op.name());
        let shown = operands
            .iter()
            .map(|operand| if let Value::Constant(value) = operand { format!("{value:?}") } else { "·".to_owned() });
        let has_constant = operands.iter().any(|operand| matches!(operand, Value::Constant(_)));
        let label =
            if has_constant { format!("{name}({})", shown.collect::<Vec<_>>().join(", ")) } else { name.to_owned() };
        let (slot, shape) = if step.op.is_guard() { (None, "diamond") } else { (step.slot, "ellipse") };
        let vertex = self.vertex(program, slot, label, shape);
        self.connect(operands, vertex, name);
        Ok(Value::Vertex(vertex))
    }

    fn structure(
        &mut self,
        program: &Program,
        structure: &Structure,
        _: u32,
        slot: u32,
        arguments: Vec<Value>,
    ) -> Result<Vec<Value>> {
        let name = structure.kind.name();
        let vertex = self.vertex(program, None, name.to_owned(), "box3d");
        self.connect(&arguments, vertex, name);
        let results = (0..structure.results).map(|number| {
            let result = self.vertex(program, Some(slot as usize + number), format!("{name}[{number}]"), "ellipse");
            self.edges.entry((vertex, result)).or_default();
            Value::Vertex(result)
        });
        Ok(results.collect())
    }
}

impl Tape {
    /// The top level of the tape as a graph in the DOT language. More than 2,000 values are refused.
    ///
    /// ```
    /// let tape = advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1]])?;
    /// assert!(tape.graph(advm::GraphKind::Dag)?.starts_with("digraph"));
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn graph(&self, kind: GraphKind) -> Result<String> {
        let program = self.program();
        let of_nodes = program
            .summaries()
            .flat_map(|block| &block.nodes)
            .map(|node| u64::from(node.results) + u64::from(node.arguments));
        let found = program.structures.iter().filter(|structure| structure.is_found()).map(|structure| structure.work);
        let values = found.fold(program.operations(), u64::max).saturating_add(of_nodes.sum())
            + (program.inputs + program.output_count) as u64;
        if values > MOST_VALUES {
            return Err(Error::Invalid(format!(
                "the tape has {values} values, too many for a graph that anyone could read: the limit is {MOST_VALUES}, so record a smaller size"
            )));
        }
        let mut drawing = Drawing { kind, vertices: BTreeMap::new(), edges: BTreeMap::new(), steps: 0 };
        let labels = [self.inputs(), self.parameters()]
            .into_iter()
            .flat_map(|ports| (0..ports.len()).map(|index| ports.label(index)));
        let inputs = labels
            .enumerate()
            .map(|(slot, label)| Value::Vertex(drawing.vertex(program, Some(slot), label, "box")))
            .collect();
        for (index, output) in program.walk(&mut drawing, inputs)?.into_iter().enumerate() {
            let vertex = drawing.vertex(program, None, self.outputs().label(index), "doubleoctagon");
            drawing.connect(&[output], vertex, "output");
        }
        let vertices = drawing
            .vertices
            .iter()
            .map(|(vertex, (label, shape))| format!("  v{vertex} [label={}, shape={shape}];\n", quoted(label)));
        let edges = drawing.edges.iter().map(|((from, to), labels)| match labels.len() {
            0 => format!("  v{from} -> v{to};\n"),
            1..=4 => format!("  v{from} -> v{to} [label={}];\n", quoted(&labels.join(", "))),
            count => format!("  v{from} -> v{to} [label=\"{count} operations\"];\n"),
        });
        Ok(format!("digraph tape {{\n{}}}\n", vertices.chain(edges).collect::<String>()))
    }
}
