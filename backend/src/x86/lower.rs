//! Turns the statements of derived code into machine nodes, one section at a time.

use super::expand::expansion;
use super::function::{LAST_ROWS, RESERVED_CELLS};
use super::machine::{self, Address, Binary, Graph, Id, Index, Kind, NONE, Scale, WIDTH, predicate};
use crate::call::Lanes;
use advm_ir::derive::{Code, Place, Statement, Temp};
use advm_ir::elemental::{MAX_ARITY, Op};
use advm_ir::kernel::LANES;
use std::ops::Range;

/// The most vector registers that variables and totals take. The rest of them live in cells.
const MOST_HELD: usize = 6;

/// The nodes of the two vectors of a value. They are one node where all lanes are alike, or there is just one.
type Value = [Id; 2];

#[derive(Clone, Copy)]
enum Home {
    Register(u8),
    Cell(usize),
}

pub(super) struct Lowering<'a> {
    code: &'a Code,
    lanes: Lanes,
    pub graph: Graph,
    /// By statement, in the section at hand.
    values: Vec<Option<Value>>,
    /// By statement: the cells in which the prologue leaves a value for the other sections.
    handed_on: Vec<Option<[usize; 2]>>,
    /// For each vector of each variable, and then of each total.
    homes: Vec<Home>,
    pub held_registers: u8,
    pub cells: usize,
    /// In a last trip that has too few rows: the lanes that exist.
    live: Option<Value>,
    expanded: Vec<Value>,
}

impl<'a> Lowering<'a> {
    pub fn new(code: &'a Code, lanes: Lanes) -> Lowering<'a> {
        let mut lowering = Lowering {
            code,
            lanes,
            graph: Graph::default(),
            values: vec![None; code.statements.len()],
            handed_on: vec![None; code.body.start],
            homes: Vec::new(),
            held_registers: 0,
            cells: RESERVED_CELLS,
            live: None,
            expanded: Vec::new(),
        };
        let variables = usize::from(code.variables) * lowering.vectors();
        // For points, a total has two vectors for each partial sum, among which the row chooses.
        let (totals, held_totals) = if lanes == Lanes::Points { (2 * WIDTH, 0) } else { (1, code.totals.into()) };
        let held = (variables + held_totals).min(MOST_HELD);
        let in_cells = variables + totals * usize::from(code.totals) - held;
        let cells = (RESERVED_CELLS..RESERVED_CELLS + in_cells).map(Home::Cell);
        lowering.homes = (0..held as u8).map(Home::Register).chain(cells).collect();
        (lowering.held_registers, lowering.cells) = (held as u8, RESERVED_CELLS + in_cells);
        lowering
    }

    /// Of a variable, or of any value outside the body.
    fn vectors(&self) -> usize {
        if self.lanes == Lanes::Points { 2 } else { 1 }
    }

    fn get(&mut self, home: usize) -> Id {
        match self.homes[home] {
            Home::Register(register) => self.graph.push(Kind::Get(register), &[]),
            Home::Cell(cell) => self.graph.push(Kind::Load(Address::cell(cell)), &[]),
        }
    }

    fn set(&mut self, home: usize, value: Id) {
        match self.homes[home] {
            Home::Register(register) => self.graph.push(Kind::Set(register), &[value]),
            Home::Cell(cell) => self.graph.push(Kind::Store(Address::cell(cell)), &[value]),
        };
    }

    fn total_home(&self, total: u16) -> usize {
        usize::from(self.code.variables) * self.vectors()
            + usize::from(total) * if self.lanes == Lanes::Points { 2 * WIDTH } else { 1 }
    }

    /// Builds the first `count` vectors of a value.
    fn each(&mut self, count: usize, mut build: impl FnMut(&mut Self, usize) -> Id) -> Value {
        let first = build(self, 0);
        [first, if count == 2 { build(self, 1) } else { first }]
    }

    fn value(&mut self, temp: Temp) -> Value {
        let at = temp as usize;
        self.values[at].unwrap_or_else(|| match self.code.statements[at] {
            Statement::Literal(bits) => [self.graph.pure(Kind::Literal(bits), &[]); 2],
            _ => self.handed_on[at]
                .expect("the prologue hands on what is used")
                .map(|cell| self.graph.pure(Kind::Cell(cell), &[])),
        })
    }

    fn address(&self, place: Place, plane: u8) -> Address {
        let (extents, plane, in_points) = (self.code.extents, usize::from(plane), self.lanes == Lanes::Points);
        let (numbers, points) = (self.lanes.count() as i32, self.lanes.points() as i32);
        let entry = |table, at, shift, stride, scale| Index::Entry {
            table,
            at,
            shift,
            stride,
            scale: if in_points { scale } else { Scale::One },
        };
        let (base, index, offset) = match place {
            Place::Slot { base, shift, stride } if in_points => {
                (machine::SLOTS[plane], entry(machine::INDICES, base, shift, stride, Scale::Pitch), 0)
            }
            Place::Slot { base, shift, stride } => {
                (machine::SLOTS[plane], entry(machine::INDICES, base, 0, stride, Scale::One), shift.into())
            }
            Place::Listed(at) => (machine::SLOTS[plane], entry(machine::LISTED, at, 0, 0, Scale::Pitch), 0),
            Place::Constant(at) => (machine::MAP_CONSTANTS, Index::None, at.into()),
            Place::Constants { base } => (machine::BLOCK_CONSTANTS, entry(machine::INDICES, base, 0, 1, Scale::One), 0),
            Place::Header(at) => {
                (machine::FRAME[plane], Index::FirstWord, (at as i32 - extents.header as i32) * points)
            }
            Place::Saved(at) => (machine::FRAME[plane], Index::Saved, at as i32 * numbers),
            Place::Copy { copy, shift } => {
                (machine::FRAME[plane], entry(machine::COPIES, copy, 0, 1, Scale::Lanes), i32::from(shift) * points)
            }
            Place::Buffer(at) => {
                (machine::BUFFERS, Index::None, (i32::from(at) * i32::from(extents.planes) + plane as i32) * numbers)
            }
        };
        Address { base, index, bytes: 8 * offset }
    }

    /// Whether the lanes have a number each at some place.
    fn fills_lanes(&self, place: Place) -> bool {
        match self.lanes {
            Lanes::One => false,
            Lanes::Rows => place.varies(),
            Lanes::Points => !place.is_constant(),
        }
    }

    fn load(&mut self, place: Place, plane: u8) -> Value {
        let address = self.address(place, plane);
        if self.fills_lanes(place) {
            return self.each(2, |this, half| this.graph.push(Kind::Load(address.half(half)), &[]));
        }
        [self.graph.push(if self.lanes == Lanes::One { Kind::Load(address) } else { Kind::Broadcast(address) }, &[]); 2]
    }

    fn store(&mut self, place: Place, plane: u8, value: Value) {
        let address = self.address(place, plane);
        if !self.fills_lanes(place) {
            self.graph.push(Kind::StoreFirstLane(address), &value[..1]);
            return;
        }
        for (half, mut vector) in value.into_iter().enumerate() {
            // Past the last row lie other values. Masked stores are slow on some processors.
            if let (Some(live), Place::Slot { .. }) = (self.live, place) {
                let old = self.graph.push(Kind::Load(address.half(half)), &[]);
                vector = self.graph.pure(Kind::Blend, &[old, vector, live[half]]);
            }
            self.graph.push(Kind::Store(address.half(half)), &[vector]);
        }
    }

    /// Zero in the lanes that do not exist.
    fn masked(&mut self, vector: Id, half: usize) -> Id {
        self.live.map_or(vector, |live| self.graph.binary(Binary::And, vector, live[half]))
    }

    fn apply(&mut self, op: Op, operands: [Value; MAX_ARITY]) -> Value {
        let (expansion, vectors) =
            (expansion(op), if operands.iter().all(|operand| operand[0] == operand[1]) { 1 } else { 2 });
        let call = |this: &mut Self, half: usize, quick: Id, rare: Id| {
            let [a, b, c] = std::array::from_fn(|k| if k < op.arity() { operands[k][half] } else { NONE });
            this.graph.pure(Kind::Call(op), &[a, b, c, quick, rare])
        };
        let Some(result) = expansion.result else {
            return self.each(vectors, |this, half| call(this, half, NONE, NONE));
        };
        self.expanded.clear();
        self.expanded.extend(operands);
        for node in &expansion.nodes[MAX_ARITY..] {
            let value = self.each(vectors, |this, half| {
                let operands =
                    node.operands.map(|operand| this.expanded.get(operand as usize).map_or(NONE, |value| value[half]));
                this.graph.pure(node.kind, &operands)
            });
            self.expanded.push(value);
        }
        let quick = self.expanded[result as usize];
        let Some(rare) = expansion.rare.map(|rare| self.expanded[rare as usize]) else { return quick };
        self.each(vectors, |this, half| {
            let rare = this.masked(rare[half], half);
            call(this, half, quick[half], rare)
        })
    }

    fn guard(&mut self, step: u16, op: Op, [a, b]: [Value; 2]) {
        let flags = self.apply(op, [a, b, a]);
        for (half, flag) in flags.into_iter().enumerate().take(if flags[0] == flags[1] { 1 } else { 2 }) {
            let fails =
                self.graph.beside_literal(flag, Binary::And, 1f64.to_bits()).expect("a guard's value is a flag");
            let (fails, first_row) =
                (self.masked(fails, half), if self.lanes == Lanes::Rows { half * WIDTH } else { 0 });
            self.graph.push(Kind::Exit { step, op, first_row: first_row as u8 }, &[a[half], b[half], fails]);
        }
    }

    fn fold(&mut self, variable: u16, op: Op, terms: Value) {
        let (home, binary) =
            (usize::from(variable) * self.vectors(), if op == Op::Sub { Binary::Sub } else { Binary::Add });
        if self.lanes == Lanes::Points {
            for (half, term) in terms.into_iter().enumerate() {
                let sum = self.get(home + half);
                let sum = self.graph.binary(binary, sum, term);
                self.set(home + half, sum);
            }
            return;
        }
        // Each lane in turn comes to the front, where the sum is.
        let mut sum = self.get(home);
        for (half, mut terms) in terms.into_iter().enumerate() {
            if let Some(live) = self.live {
                let neutral = self.graph.literal(if op == Op::Sub { 0.0 } else { -0.0 });
                terms = self.graph.pure(Kind::Blend, &[neutral, terms, live[half]]);
            }
            for pair in [terms, self.graph.pure(Kind::SwapPairs, &[terms])] {
                for term in [pair, self.graph.pure(Kind::SwapLanes, &[pair])] {
                    sum = self.graph.binary(binary, sum, term);
                }
            }
        }
        self.set(home, sum);
    }

    fn accumulate(&mut self, total: u16, [a, b]: [Value; 2]) {
        let (home, fma) = (self.total_home(total), Kind::Fma { negates: false });
        if let (Lanes::Points, Home::Cell(cell)) = (self.lanes, self.homes[home]) {
            for half in 0..2 {
                let address = Address { index: Index::Part, ..Address::cell(cell + half) };
                let sum = self.graph.push(Kind::Load(address), &[]);
                let sum = self.graph.pure(fma, &[a[half], b[half], sum]);
                self.graph.push(Kind::Store(address), &[sum]);
            }
            return;
        }
        let mut sum = self.get(home);
        for half in [1, 0] {
            let next = self.graph.pure(fma, &[a[half], b[half], sum]);
            sum = self.live.map_or(next, |live| self.graph.pure(Kind::Blend, &[sum, next, live[half]]));
        }
        self.set(home, sum);
    }

    fn total(&mut self, total: u16) -> Value {
        let home = self.total_home(total);
        self.each(self.vectors(), |this, half| {
            if this.lanes == Lanes::Points {
                let [a, b, c, d] = [0, 1, 2, 3].map(|part| this.get(home + 2 * part + half));
                let [left, right] = [[a, b], [c, d]].map(|[a, b]| this.graph.binary(Binary::Add, a, b));
                return this.graph.binary(Binary::Add, left, right);
            }
            [Kind::SwapLanes, Kind::SwapPairs].into_iter().fold(this.get(home), |sum, swap| {
                let swapped = this.graph.pure(swap, &[sum]);
                this.graph.binary(Binary::Add, sum, swapped)
            })
        })
    }

    fn statement(&mut self, statement: Statement) -> Option<Value> {
        let vectors = self.vectors();
        match statement {
            Statement::Literal(_) => {}
            Statement::Apply(op, operands) => {
                let operands = operands.map(|operand| self.value(operand));
                return Some(self.apply(op, operands));
            }
            Statement::Load { place, plane } => return Some(self.load(place, plane)),
            Statement::Get(variable) => {
                return Some(self.each(vectors, |this, half| this.get(usize::from(variable) * vectors + half)));
            }
            Statement::Total(total) => return Some(self.total(total)),
            Statement::Store { place, plane, value } => {
                let value = self.value(value);
                self.store(place, plane, value);
            }
            Statement::Guard { step, op, operands } => {
                let operands = operands.map(|operand| self.value(operand));
                self.guard(step, op, operands);
            }
            Statement::Set(variable, value) => {
                let value = self.value(value);
                (0..vectors).for_each(|half| self.set(usize::from(variable) * vectors + half, value[half]));
            }
            Statement::Fold { variable, op, term } => {
                let term = self.value(term);
                self.fold(variable, op, term);
            }
            Statement::Accumulate { total, factors } => {
                let factors = factors.map(|factor| self.value(factor));
                self.accumulate(total, factors);
            }
        }
        None
    }

    fn start(&mut self) {
        self.graph.clear();
        self.values.fill(None);
        self.live = None;
    }

    fn statements(&mut self, range: Range<usize>) {
        range.for_each(|at| self.values[at] = self.statement(self.code.statements[at]));
    }

    pub fn prologue(&mut self) {
        let (code, mut is_used) = (self.code, vec![false; self.code.statements.len()]);
        code.statements[code.body.start..]
            .iter()
            .for_each(|statement| statement.each_operand(|operand| is_used[operand as usize] = true));
        self.start();
        let zero = self.graph.literal(0.0);
        (self.total_home(0)..self.homes.len()).for_each(|home| self.set(home, zero));
        for (at, &is_used) in is_used[..code.body.start].iter().enumerate() {
            self.statements(at..at + 1);
            let Some(value) = self.values[at].filter(|_| is_used) else { continue };
            let count = if value[0] == value[1] { 1 } else { 2 };
            (0..count)
                .for_each(|half| _ = self.graph.push(Kind::Store(Address::cell(self.cells + half)), &[value[half]]));
            self.handed_on[at] = Some([self.cells, self.cells + count - 1]);
            self.cells += count;
        }
    }

    /// With `is_short`, for a trip of fewer than [`LANES`] rows.
    pub fn body(&mut self, is_short: bool) {
        self.start();
        if is_short {
            let rows = self.graph.push(Kind::Broadcast(LAST_ROWS), &[]);
            self.live = Some(self.each(LANES / WIDTH, |this, half| {
                let lanes = this.graph.pure(Kind::Lanes(half as u8), &[]);
                this.graph.pure(Kind::Compare(predicate::LESS), &[lanes, rows])
            }));
        }
        self.statements(self.code.body.clone());
    }

    pub fn epilogue(&mut self) {
        self.start();
        self.statements(self.code.body.end..self.code.statements.len());
    }
}
