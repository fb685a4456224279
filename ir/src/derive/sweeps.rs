//! The code of each sweep, from the graph of one row.

use super::Sweep;
use super::builder::Section::{Body, Epilogue, Prologue};
use super::builder::{Builder, Item, Section};
use super::code::{Place, Statement, Temp};
use super::form::{Form, Reach};
use super::row::{Home, Node, Row};
use crate::elemental::{Slope, Symbols};
use crate::kernel::{Column, Kernel, Tables, Target, Value};

struct Sweeper<'a> {
    kernel: &'a Kernel,
    tables: &'a Tables,
    form: &'a Form,
    row: Row<'a>,
    homes: Vec<Home>,
    /// Whether nodes that have a home are read from it.
    reads_frame: bool,
    /// By node.
    temps: Vec<Option<Temp>>,
    code: Builder,
}

/// A derivative for each column, carry and step. Where there is none, it is zero.
struct Derivatives([Vec<Option<Temp>>; 3]);

impl Derivatives {
    fn new(kernel: &Kernel) -> Derivatives {
        Derivatives([kernel.columns.len(), kernel.carries.len(), kernel.steps.len()].map(|len| vec![None; len]))
    }

    fn of(&mut self, value: Value) -> &mut Option<Temp> {
        match value {
            Value::Column(number) => &mut self.0[0][usize::from(number)],
            Value::Carry(number) => &mut self.0[1][usize::from(number)],
            Value::Step(number) => &mut self.0[2][usize::from(number)],
        }
    }
}

pub(super) fn build(kernel: &Kernel, tables: &Tables, form: &Form, sweep: Sweep) -> Builder {
    let row = Row::new(kernel, sweep != Sweep::Primal);
    let nodes = row.nodes.len();
    let homes = sweep.keep().map_or_else(|| vec![Home::None; nodes], |keep| row.homes(form.in_lanes, keep).nodes);
    let (reads_frame, code) = (matches!(sweep, Sweep::Reverse(_) | Sweep::Push), Builder::with_capacity(3 * nodes));
    let mut sweeper = Sweeper { kernel, tables, form, row, homes, reads_frame, temps: vec![None; nodes], code };
    match sweep {
        Sweep::Primal | Sweep::Forward(_) => sweeper.forward(),
        Sweep::Reverse(_) => sweeper.reverse(),
        Sweep::Push => sweeper.push(),
    }
    sweeper.code
}

impl Sweeper<'_> {
    fn home(&self, node: usize) -> Option<(Section, Place)> {
        match self.homes[node] {
            Home::None => None,
            Home::Header(at) => Some((Prologue, Place::Header(at))),
            Home::Saved(at) => Some((Body, Place::Saved(at))),
            Home::Copy { copy, shift } => Some((Body, Place::Copy { copy, shift })),
        }
    }

    fn column_place(&self, column: u16, adjoints: bool) -> Place {
        let (column, at) = (usize::from(column), self.tables.columns[usize::from(column)]);
        match Reach::of_column(self.kernel, self.tables, column) {
            Some(reach) => self.form.place(reach, adjoints),
            None if self.kernel.columns[column] == Column::Constant => Place::Constant(at),
            None => Place::Constants { base: at },
        }
    }

    fn result_place(&self, result: usize, adjoints: bool) -> Place {
        self.form.place(Reach::of_result(self.kernel, self.tables, result), adjoints)
    }

    fn load_column(&mut self, column: u16) -> Temp {
        let place = self.column_place(column, false);
        self.code.load(if self.row.hoists && !place.varies() { Prologue } else { Body }, place)
    }

    /// The carry whose next value a step is.
    fn carry_of(&self, step: u16) -> Option<u16> {
        self.kernel.carries.iter().position(|carry| carry.next == step).map(|carry| carry as u16)
    }

    /// For a step that is folded across lanes: its carry, and which operand is the term.
    fn fold(&self, step: u16) -> Option<(u16, usize)> {
        let carry = self.carry_of(step).filter(|_| self.form.in_lanes)?;
        Some((carry, usize::from(self.kernel.steps[usize::from(step)].operands[0] == Value::Carry(carry))))
    }

    /// Is built where it is first used, which keeps few values alive.
    fn value(&mut self, node: u32) -> Temp {
        if let Some(temp) = self.temps[node as usize] {
            return temp;
        }
        let temp = match (self.home(node as usize).filter(|_| self.reads_frame), self.row.nodes[node as usize]) {
            (Some((section, place)), _) => self.code.load(section, place),
            (None, Node::Literal(bits)) => self.code.literal(f64::from_bits(bits)),
            (None, Node::Column(column)) => self.load_column(column),
            (None, Node::Carry(carry)) => self.code.push(Body, Statement::Get(carry)),
            (None, Node::Passive(operand)) => {
                let operand = self.value(operand);
                self.code.expression(Item::Passive(operand))
            }
            (None, Node::Apply(op, operands)) => {
                let operands = operands.map(|operand| self.value(operand));
                self.code.apply(op, operands)
            }
        };
        *self.temps[node as usize].insert(temp)
    }

    fn slope(&mut self, step: usize, operand: usize) -> Slope<Temp> {
        match self.row.steps[step].slopes[operand] {
            Slope::Of(node) => Slope::Of(self.value(node)),
            other => other,
        }
    }

    /// Ends a row that goes forwards, given a number for each step that is no fold. The carries are the first variables.
    fn hand_on(&mut self, steps: &[Option<Temp>]) {
        let kernel = self.kernel;
        for (number, result) in kernel.results.iter().enumerate() {
            let (place, value) = (self.result_place(number, false), self.code.or_zero(steps[usize::from(result.step)]));
            if result.target != Target::Last {
                self.code.store(Body, place, value);
                continue;
            }
            let variable = self.carry_of(result.step).unwrap_or_else(|| {
                let zero = self.code.literal(0.0);
                let variable = self.code.variable(zero);
                self.code.push(Body, Statement::Set(variable, value));
                variable
            });
            let last = self.code.push(Epilogue, Statement::Get(variable));
            self.code.store(Epilogue, place, last);
        }
        for (variable, carry) in (0..).zip(&kernel.carries).filter(|_| !self.form.in_lanes) {
            let next = self.code.or_zero(steps[usize::from(carry.next)]);
            self.code.push(Body, Statement::Set(variable, next));
        }
    }

    fn forward(&mut self) {
        let kernel = self.kernel;
        for carry in &kernel.carries {
            let start = self.load_column(carry.start);
            let start = if carry.active { start } else { self.code.expression(Item::Passive(start)) };
            self.code.variable(start);
        }
        let (mut values, mut first_node) = (vec![None; kernel.steps.len()], 0);
        for (at, step) in kernel.steps.iter().enumerate() {
            let nodes = self.row.steps[at];
            if let Some((variable, term)) = self.fold(at as u16) {
                let term = self.value(nodes.operands[term]);
                self.code.push(Body, Statement::Fold { variable, op: step.op, term });
            } else if step.op.is_guard() {
                let operands = [0, 1].map(|k| self.value(nodes.operands[k]));
                self.code.push(Body, Statement::Guard { step: at as u16, op: step.op, operands });
            } else {
                values[at] = Some(self.value(nodes.value));
            }
            for node in std::mem::replace(&mut first_node, nodes.end)..nodes.end {
                if let Some((section, place)) = self.home(node) {
                    let value = self.value(node as u32);
                    self.code.store(section, place, value);
                }
            }
        }
        self.hand_on(&values);
    }

    fn push(&mut self) {
        let (kernel, mut tangents) = (self.kernel, Derivatives::new(self.kernel));
        for carry in &kernel.carries {
            let start = carry.active.then(|| self.load_column(carry.start));
            let start = self.code.or_zero(start);
            self.code.variable(start);
        }
        for (at, step) in kernel.steps.iter().enumerate() {
            let (fold, mut sum) = (self.fold(at as u16), None);
            for (k, &operand) in step.used_operands().iter().enumerate().filter(|&(k, _)| step.is_active(k)) {
                if fold.is_some_and(|(_, term)| term != k) {
                    continue;
                }
                let tangent = match (*tangents.of(operand), operand) {
                    (Some(tangent), _) => tangent,
                    (None, Value::Column(column)) => self.load_column(column),
                    (None, Value::Carry(carry)) => self.code.push(Body, Statement::Get(carry)),
                    (None, Value::Step(_)) => continue,
                };
                *tangents.of(operand) = Some(tangent);
                if let Some((variable, _)) = fold {
                    self.code.push(Body, Statement::Fold { variable, op: step.op, term: tangent });
                } else {
                    let slope = self.slope(at, k);
                    sum = self.code.chain(sum, slope, tangent);
                }
            }
            *tangents.of(Value::Step(at as u16)) = sum;
        }
        self.hand_on(&tangents.0[2]);
    }

    /// Reads the adjoints of the results, which leaves them zero, and adds them to those of their steps.
    fn take_results(&mut self, section: Section, adjoints: &mut Derivatives) {
        for (number, result) in self.kernel.results.iter().enumerate().rev() {
            let is_due = (result.target == Target::Last) == (section == Prologue);
            if is_due && self.kernel.steps[usize::from(result.step)].active != 0 {
                let (place, zero) = (self.result_place(number, true), self.code.literal(0.0));
                let (weight, sum) = (self.code.load(section, place), adjoints.of(Value::Step(result.step)));
                *sum = Some(self.code.add(*sum, weight));
                if !matches!(place, Place::Buffer(_)) {
                    self.code.store(section, place, zero);
                }
            }
        }
    }

    fn add_to(&mut self, section: Section, place: Place, term: Temp) {
        let old = self.code.load(section, place);
        let sum = self.code.add(Some(old), term);
        self.code.store(section, place, sum);
    }

    /// Passes on the adjoint that a column has in this row.
    fn deliver(&mut self, column: u16, adjoint: Option<Temp>) {
        let place = self.column_place(column, true);
        match (place, adjoint) {
            (Place::Buffer(_), _) => {
                let adjoint = self.code.or_zero(adjoint);
                self.code.store(Body, place, adjoint);
            }
            (_, None) => {}
            (_, Some(adjoint)) if place.varies() => self.add_to(Body, place, adjoint),
            (_, Some(adjoint)) => {
                let total = if self.form.in_lanes {
                    self.code.accumulate(self.code.totals, adjoint);
                    self.code.totals += 1;
                    Statement::Total(self.code.totals - 1)
                } else {
                    let zero = self.code.literal(0.0);
                    let variable = self.code.variable(zero);
                    let old = self.code.push(Body, Statement::Get(variable));
                    let sum = self.code.add(Some(old), adjoint);
                    self.code.push(Body, Statement::Set(variable, sum));
                    Statement::Get(variable)
                };
                let total = self.code.push(Epilogue, total);
                self.add_to(Epilogue, place, total);
            }
        }
    }

    fn reverse(&mut self) {
        let kernel = self.kernel;
        let (mut last, mut adjoints) = (Derivatives::new(kernel), Derivatives::new(kernel));
        self.take_results(Prologue, &mut last);
        // Each carry's variable holds the adjoint that the row after gave it. That of a fold is the same in all rows.
        let mut carried = Vec::new();
        for carry in &kernel.carries {
            let start = last.of(Value::Step(carry.next)).take();
            let start = self.code.or_zero(start);
            let variable = (!self.form.in_lanes).then(|| self.code.variable(start));
            let weight = variable.map_or(start, |variable| self.code.push(Body, Statement::Get(variable)));
            let sum = adjoints.of(Value::Step(carry.next));
            *sum = Some(self.code.add(*sum, weight));
            carried.push((variable, start));
        }
        for step in (0..kernel.steps.len() as u16).map(Value::Step) {
            let Some(start) = *last.of(step) else { continue };
            let (variable, zero) = (self.code.variable(start), self.code.literal(0.0));
            *adjoints.of(step) = Some(self.code.push(Body, Statement::Get(variable)));
            self.code.push(Body, Statement::Set(variable, zero));
        }
        self.take_results(Body, &mut adjoints);

        let mut readers = vec![0; kernel.columns.len()];
        let columns = |at: usize| {
            let operands = kernel.steps[at].used_operands().iter().enumerate();
            operands.filter_map(move |(k, &operand)| match operand {
                Value::Column(column) if kernel.steps[at].is_active(k) => Some(column),
                _ => None,
            })
        };
        (0..kernel.steps.len()).flat_map(columns).for_each(|column| readers[usize::from(column)] += 1);
        for (at, step) in kernel.steps.iter().enumerate().rev() {
            let weight = *adjoints.of(Value::Step(at as u16));
            for (k, &operand) in step.used_operands().iter().enumerate() {
                if let Some(weight) = weight.filter(|_| step.is_active(k)) {
                    let (slope, sum) = (self.slope(at, k), adjoints.of(operand));
                    *sum = self.code.chain(*sum, slope, weight);
                }
            }
            for column in columns(at) {
                readers[usize::from(column)] -= 1;
                if readers[usize::from(column)] == 0 {
                    self.deliver(column, *adjoints.of(Value::Column(column)));
                }
            }
        }

        for ((number, carry), (variable, mut adjoint)) in (0..).zip(&kernel.carries).zip(carried) {
            if let Some(variable) = variable {
                let next = self.code.or_zero(*adjoints.of(Value::Carry(number)));
                self.code.push(Body, Statement::Set(variable, next));
                adjoint = self.code.push(Epilogue, Statement::Get(variable));
            }
            if carry.active {
                self.add_to(Epilogue, self.column_place(carry.start, true), adjoint);
            }
        }
    }
}
