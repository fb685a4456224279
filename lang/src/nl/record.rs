//! Records a parsed problem.

use advm::frontend::{self, SiteId};
use advm::{Ports, Site, Var, select};
use rustc_hash::FxHashMap;

use super::Names;
use super::expression::Node;
use super::operators::{self, Operator};
use super::problem::{Formula, Problem};

/// Up to this many nodes and terms, each operation carries its own line. In a larger problem the lines would
/// outweigh the loops, so operations of like shape share one.
const MAX_ITEMS_WITH_LINES: usize = 50_000;

/// The opcodes of an operation and of its first operands, the nearest in the low byte.
type Shape = u32;
const NUMBER: Shape = 0xfd;
const VARIABLE: Shape = 0xfe;
const LINEAR_TERM: Shape = 0xff;

struct Recording<'a> {
    problem: &'a Problem,
    file_name: &'a str,
    /// The sites of the shapes, if operations share them.
    shared_sites: Option<FxHashMap<Shape, SiteId>>,
    variables: Vec<Var>,
    stack: Vec<(Var, Shape)>,
}

pub fn record(problem: &Problem, file_name: &str, names: &Names, ports: &mut Ports) {
    let point = &problem.initial_point;
    let mut variables: Vec<Var> = match names.variables(point.len(), problem.defined_variables) {
        Some(names) => names.iter().zip(point).map(|(name, &x)| ports.input(name, x)).collect(),
        None => ports.inputs("x", point),
    };
    variables.resize(point.len() + problem.defined_variables, Var::default());
    let is_large = problem.nodes.len() + problem.terms.len() > MAX_ITEMS_WITH_LINES;
    let shared_sites = is_large.then(FxHashMap::default);
    let mut recording = Recording { problem, file_name, shared_sites, variables, stack: vec![] };

    for (index, formula) in &problem.definitions {
        recording.variables[*index] = recording.formula(formula);
    }
    let [objectives, constraints] = [&problem.objectives, &problem.constraints]
        .map(|rows| rows.iter().map(|formula| recording.formula(formula)).collect::<Vec<_>>());

    if let Some(mut names) = names.rows(objectives.len() + constraints.len()) {
        names.rotate_left(constraints.len());
        for (name, &value) in names.iter().zip(objectives.iter().chain(&constraints)) {
            ports.output(name, value);
        }
        return;
    }
    match objectives[..] {
        [] => {}
        [only] => ports.output("objective", only),
        _ => ports.outputs("objective", &objectives),
    }
    if !constraints.is_empty() {
        ports.outputs("constraint", &constraints);
    }
}

impl Recording<'_> {
    fn locate(&mut self, line: u32, shape: Shape) {
        let site = |line, column| frontend::site_id(&Site::new(self.file_name, line, column));
        frontend::set_site_id(match &mut self.shared_sites {
            None => site(line, 1),
            Some(sites) => {
                let number = sites.len() as u32;
                *sites.entry(shape).or_insert_with(|| site(0, number))
            }
        });
    }

    fn formula(&mut self, formula: &Formula) -> Var {
        let Problem { nodes, terms, .. } = self.problem;
        for &node in &nodes[formula.nonlinear.clone().unwrap_or_default()] {
            let value = self.node(node);
            self.stack.push(value);
        }
        let nonlinear = self.stack.pop().map(|(value, _)| value);
        let mut sum = nonlinear.filter(|value| value.as_constant() != Some(0.0));
        let terms = &terms[formula.linear.clone().unwrap_or_default()];
        // A zero only says that the variable occurs in the nonlinear part.
        for (position, term) in terms.iter().filter(|term| term.coefficient != 0.0).enumerate() {
            self.locate(term.line, LINEAR_TERM | (position.min(8) as Shape) << 8);
            let variable = self.variables[term.variable as usize];
            let value = if term.coefficient == 1.0 { variable } else { term.coefficient * variable };
            sum = Some(sum.map_or(value, |sum| sum + value));
        }
        sum.unwrap_or_default()
    }

    fn node(&mut self, node: Node) -> (Var, Shape) {
        let (opcode, first, line) = match node {
            Node::Number(value) => return (value.into(), NUMBER),
            Node::Variable(index) => return (self.variables[index as usize], VARIABLE),
            Node::Apply { opcode, operands, line } => (opcode, self.stack.len() - operands as usize, line),
        };
        let [(a, left), (last, right)] = [self.stack[first], self.stack[self.stack.len() - 1]];
        let shape = Shape::from(opcode) | (left & 0xff) << 8 | (right & 0xffff) << 16;
        self.locate(line, shape);
        let value = match operators::operator(opcode) {
            Some(Operator::Unary(apply)) => apply(a),
            Some(Operator::Binary(apply) | Operator::List(apply, _)) => apply(a, last),
            Some(Operator::IfThenElse) => select(operators::truth(a), self.stack[first + 1].0, last),
            Some(Operator::PiecewiseLinear) => {
                let pieces = &self.stack[first..self.stack.len() - 1];
                let pieces: Vec<Var> = pieces.iter().map(|&(value, _)| value).collect();
                operators::piecewise_linear(&pieces, last)
            }
            Some(Operator::Unsupported(_)) | None => unreachable!("the parser refuses o{opcode}"),
        };
        self.stack.truncate(first);
        (value, shape)
    }
}
