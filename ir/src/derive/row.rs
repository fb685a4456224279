//! One row of a kernel as a graph of its values and slopes, and the choice of which of them the frame keeps.

use crate::elemental::{MAX_ARITY, Op, Slope, Symbols};
use crate::kernel::{Column, Kernel, Value};
use hashbrown::HashMap;

/// What the forward sweep leaves in the frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Keep {
    /// Dear results and operands, from which the slopes are computed on the way back. This moves the least memory.
    Values,
    /// The slopes themselves, for when many products follow one forward sweep.
    Slopes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Node {
    Literal(u64),
    Column(u16),
    Carry(u16),
    /// An operand that is not differentiated.
    Passive(u32),
    Apply(Op, [u32; MAX_ARITY]),
}

impl Node {
    fn operands(&self) -> &[u32] {
        match self {
            Node::Literal(_) | Node::Column(_) | Node::Carry(_) => &[],
            Node::Passive(operand) => std::slice::from_ref(operand),
            Node::Apply(op, operands) => &operands[..op.arity()],
        }
    }
}

/// The nodes of one step.
#[derive(Clone, Copy)]
pub(super) struct StepNodes {
    pub operands: [u32; MAX_ARITY],
    pub value: u32,
    pub slopes: [Slope<u32>; MAX_ARITY],
    /// The number of nodes after this step.
    pub end: usize,
}

/// Where the reverse sweep finds a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Home {
    /// It is computed again, or not needed.
    None,
    Header(u32),
    Saved(u32),
    Copy {
        copy: u16,
        shift: u8,
    },
}

pub(super) struct Homes {
    pub nodes: Vec<Home>,
    pub header: u32,
    pub saved: u32,
    /// For each copy, the column that has its base, and its largest shift.
    pub copies: Vec<(u16, u8)>,
}

/// What would have to be added to the frame, to compute a node again.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lacks {
    Nothing,
    One(u32),
    Many,
}

pub(super) struct Row<'a> {
    kernel: &'a Kernel,
    /// Each after its operands.
    pub nodes: Vec<Node>,
    pub steps: Vec<StepNodes>,
    /// Whether constants are loaded in the prologue. Code that is in no loop would only have to spill them.
    pub hoists: bool,
    /// By node: whether all rows have the same value.
    pub invariant: Vec<bool>,
    numbers: HashMap<Node, u32>,
}

impl Symbols for Row<'_> {
    fn literal(&mut self, value: f64) -> u32 {
        self.node(Node::Literal(value.to_bits()))
    }

    fn apply(&mut self, op: Op, mut operands: [u32; MAX_ARITY]) -> u32 {
        let first = operands[0];
        operands[op.arity()..].fill(first);
        self.node(Node::Apply(op, operands))
    }
}

impl<'a> Row<'a> {
    pub fn new(kernel: &'a Kernel, with_slopes: bool) -> Row<'a> {
        let hoists = !kernel.carries.is_empty()
            || kernel.columns.iter().any(|column| !matches!(column, Column::Constant | Column::Listed));
        let room = 6 * kernel.steps.len() + kernel.columns.len();
        let mut row = Row {
            kernel,
            nodes: Vec::with_capacity(room),
            steps: Vec::with_capacity(kernel.steps.len()),
            hoists,
            invariant: Vec::with_capacity(room),
            numbers: HashMap::with_capacity(room),
        };
        for step in &kernel.steps {
            let mut operands = [0; MAX_ARITY];
            for (k, &operand) in step.used_operands().iter().enumerate() {
                let node = match operand {
                    Value::Column(column) => row.node(Node::Column(column)),
                    Value::Carry(carry) => row.node(Node::Carry(carry)),
                    Value::Step(step) => row.steps[usize::from(step)].value,
                };
                operands[k] =
                    if step.is_active(k) || row.is_constant(node) { node } else { row.node(Node::Passive(node)) };
            }
            let value = row.apply(step.op, operands);
            let slopes = std::array::from_fn(|k| {
                if with_slopes && step.is_active(k) {
                    step.op.build_slope(k, operands, value, &mut row)
                } else {
                    Slope::Zero
                }
            });
            row.steps.push(StepNodes { operands, value, slopes, end: row.nodes.len() });
        }
        row
    }

    fn column(&self, column: u16) -> Column {
        self.kernel.columns[usize::from(column)]
    }

    fn is_constant(&self, node: u32) -> bool {
        match self.nodes[node as usize] {
            Node::Column(column) => self.column(column).is_constant(),
            node => matches!(node, Node::Literal(_)),
        }
    }

    fn node(&mut self, node: Node) -> u32 {
        let number = *self.numbers.entry(node).or_insert(self.nodes.len() as u32);
        if number as usize == self.nodes.len() {
            self.invariant.push(match node {
                Node::Column(column) => {
                    self.hoists && matches!(self.column(column), Column::Constant | Column::Uniform)
                }
                Node::Carry(_) => false,
                _ => node.operands().iter().all(|&operand| self.invariant[operand as usize]),
            });
            self.nodes.push(node);
        }
        number
    }

    /// The nodes that are slopes.
    fn slopes(&self) -> Vec<bool> {
        let mut slopes = vec![false; self.nodes.len()];
        for slope in self.steps.iter().flat_map(|step| step.slopes) {
            if let Slope::Of(node) = slope {
                let node = if let Node::Passive(node) = self.nodes[node as usize] { node } else { node };
                slopes[node as usize] = true;
            }
        }
        slopes
    }

    /// The nodes that cannot be computed again, or should not be. A slope's own quotient costs the same in either sweep.
    fn sources(&self) -> Vec<bool> {
        let is_source = |(at, node): (usize, &Node)| match *node {
            Node::Apply(op, _) => op.is_dear() && op != Op::Div,
            Node::Passive(_) => false,
            _ => !self.is_constant(at as u32),
        };
        let mut sources: Vec<bool> = self.nodes.iter().enumerate().map(is_source).collect();
        for (step, nodes) in self.kernel.steps.iter().zip(&self.steps) {
            sources[nodes.value as usize] |= step.op == Op::Div;
        }
        sources
    }

    /// Which nodes the frame keeps. No slope adds more than one number a row, so it never holds more than the slopes would.
    fn kept(&self, in_lanes: bool, keep: Keep, slopes: &[bool]) -> Vec<bool> {
        let nodes = 0..self.nodes.len();
        if keep == Keep::Slopes {
            return nodes.map(|at| slopes[at] && !self.is_constant(at as u32)).collect();
        }
        // Columns that are shifted against each other share a copy, and count as the first of them.
        let mut firsts = vec![None; self.kernel.columns.len()];
        let unit = |at: usize| match self.nodes[at] {
            Node::Column(column) if in_lanes => {
                self.kernel.contiguous(column).map_or(at, |(of, _)| *firsts[usize::from(of)].get_or_insert(at))
            }
            _ => at,
        };
        let (units, sources): (Vec<usize>, _) = (nodes.clone().map(unit).collect(), self.sources());
        let (mut kept, mut lacks) = (vec![false; self.nodes.len()], Vec::with_capacity(self.nodes.len()));
        for at in nodes.clone().filter(|&at| sources[at] && (slopes[at] || self.invariant[at])) {
            kept[units[at]] = true;
        }
        for at in nodes.clone() {
            let current = |lacks: Lacks| {
                if matches!(lacks, Lacks::One(unit) if kept[unit as usize]) { Lacks::Nothing } else { lacks }
            };
            let own = if sources[at] {
                current(Lacks::One(units[at] as u32))
            } else {
                let operands = self.nodes[at].operands().iter().map(|&operand| current(lacks[operand as usize]));
                operands.fold(Lacks::Nothing, |all, next| match (all, next) {
                    (Lacks::Nothing, other) | (other, Lacks::Nothing) => other,
                    _ if all == next => all,
                    _ => Lacks::Many,
                })
            };
            match own {
                Lacks::One(unit) if slopes[at] => kept[unit as usize] = true,
                Lacks::Many if slopes[at] => kept[at] = true,
                _ => {}
            }
            lacks.push(if slopes[at] { Lacks::Nothing } else { own });
        }
        nodes.map(|at| kept[units[at]]).collect()
    }

    pub fn homes(&self, in_lanes: bool, keep: Keep) -> Homes {
        let mut needed = self.slopes();
        let kept = self.kept(in_lanes, keep, &needed);
        for at in (0..self.nodes.len()).rev() {
            if needed[at] && !kept[at] {
                self.nodes[at].operands().iter().for_each(|&operand| needed[operand as usize] = true);
            }
        }
        let mut homes = Homes { nodes: vec![Home::None; self.nodes.len()], header: 0, saved: 0, copies: Vec::new() };
        let next = |count: &mut u32| std::mem::replace(count, *count + 1);
        for at in (0..self.nodes.len()).filter(|&at| needed[at] && kept[at]) {
            let contiguous = match self.nodes[at] {
                Node::Column(column) if in_lanes => self.kernel.contiguous(column),
                _ => None,
            };
            homes.nodes[at] = match contiguous {
                Some((of, shift)) => {
                    let copy = homes.copies.iter().position(|copy| copy.0 == of).unwrap_or_else(|| {
                        homes.copies.push((of, 0));
                        homes.copies.len() - 1
                    });
                    homes.copies[copy].1 = homes.copies[copy].1.max(shift);
                    Home::Copy { copy: copy as u16, shift }
                }
                None if self.invariant[at] => Home::Header(next(&mut homes.header)),
                None => Home::Saved(next(&mut homes.saved)),
            };
        }
        homes
    }
}
