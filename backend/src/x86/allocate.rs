//! Gives the nodes of one section their registers and encodes them, in one pass. When the registers run out, the value
//! that is needed last is spilled to a cell.

use super::encode::{Encoder, Gpr, Integer, Jump, Opcode, Operand, Size};
use super::function::{Detour, FIRST_WORD, PITCH};
use super::machine::{self, Address, Id, Index, Kind, MOST_OPERANDS, NONE, Node, Scale, WIDTH};
use crate::call::Lanes;
use advm_ir::kernel::LANES;

/// The last register is never allocated, so a detour can use it.
pub(super) const SPARE: u8 = 15;
const NEVER: u32 = u32::MAX;

/// What is known about the value of a node.
#[derive(Clone, Copy)]
struct State {
    register: Option<u8>,
    cell: Option<usize>,
    next_use: u32,
    /// For each operand, its next use after this node.
    later: [u32; MOST_OPERANDS],
}

pub(super) struct Allocator<'a> {
    encoder: &'a mut Encoder,
    detours: &'a mut Vec<Detour>,
    nodes: &'a [Node],
    lanes: Lanes,
    states: Vec<State>,
    /// By register. Those of variables come first, and are left alone.
    holders: [Id; SPARE as usize],
    first_register: u8,
    /// A bit for each register that the node at hand needs.
    pinned: u16,
    free_cells: Vec<usize>,
    cells: usize,
    /// What `RAX` holds.
    index: Index,
}

pub(super) fn cell(cell: usize) -> Operand {
    Operand::Memory { base: machine::SCRATCH, index: None, bytes: Address::cell(cell).bytes }
}

/// The size of a whole register.
pub(super) fn whole(lanes: Lanes) -> Size {
    if lanes == Lanes::One { Size::Pair } else { Size::Vector }
}

pub(super) fn copy(encoder: &mut Encoder, lanes: Lanes, register: u8, from: Operand) {
    if from != Operand::Register(register) {
        let opcode = if matches!(from, Operand::Register(_)) { Opcode::COPY } else { Opcode::LOAD };
        encoder.vector(opcode, whole(lanes), register, 0, from, &[]);
    }
}

/// Encodes the nodes. Spills go from cell `cells` on, and the number of cells with them is returned.
pub(super) fn emit(
    encoder: &mut Encoder,
    detours: &mut Vec<Detour>,
    nodes: &[Node],
    lanes: Lanes,
    first_register: u8,
    cells: usize,
) -> usize {
    let mut states =
        vec![State { register: None, cell: None, next_use: NEVER, later: [NEVER; MOST_OPERANDS] }; nodes.len()];
    let is_needed = |node: &Node, state: &State| node.kind.has_effect() || state.next_use != NEVER;
    for (at, node) in nodes.iter().enumerate().rev() {
        if is_needed(node, &states[at]) {
            states[at].later =
                node.operands.map(|operand| states.get(operand as usize).map_or(NEVER, |state| state.next_use));
            node.operands
                .iter()
                .filter(|&&operand| operand != NONE)
                .for_each(|&operand| states[operand as usize].next_use = at as u32);
        }
    }
    let holders = [NONE; SPARE as usize];
    let mut allocator = Allocator {
        encoder,
        detours,
        nodes,
        lanes,
        states,
        holders,
        first_register,
        pinned: 0,
        free_cells: Vec::new(),
        cells,
        index: Index::None,
    };
    for (at, node) in nodes.iter().enumerate() {
        if is_needed(node, &allocator.states[at]) && !node.kind.is_in_memory() {
            allocator.node(at as Id, *node);
        }
    }
    allocator.cells
}

impl Allocator<'_> {
    /// The size of arithmetic, and of a tape's own memory.
    fn numbers(&self) -> Size {
        if self.lanes == Lanes::One { Size::Scalar } else { Size::Vector }
    }

    fn register(&self, id: Id) -> Option<u8> {
        self.states[id as usize].register
    }

    fn find(&self, id: Id) -> Operand {
        let state = &self.states[id as usize];
        match (state.register, self.nodes[id as usize].kind) {
            (Some(register), _) => Operand::Register(register),
            (None, Kind::Literal(bits)) => Operand::Literal([bits; WIDTH]),
            (None, Kind::Lanes(half)) => {
                Operand::Literal(std::array::from_fn(|lane| ((usize::from(half) * WIDTH + lane) as f64).to_bits()))
            }
            (None, Kind::Cell(number)) => cell(number),
            (None, _) => cell(state.cell.expect("a value that is alive is in a register or a cell")),
        }
    }

    fn assign(&mut self, id: Id, register: u8) -> u8 {
        (self.holders[usize::from(register)], self.states[id as usize].register) = (id, Some(register));
        self.pinned |= 1 << register;
        register
    }

    /// Frees a register. What is in memory already costs nothing to give up, so it goes first.
    fn vacate(&mut self) -> u8 {
        let worth_keeping = |&register: &u8| match self.holders[usize::from(register)] {
            NONE => (0, 0),
            id => (
                if self.nodes[id as usize].kind.is_in_memory() { 1 } else { 2 },
                NEVER - self.states[id as usize].next_use,
            ),
        };
        let candidates = (self.first_register..SPARE).filter(|register| self.pinned >> register & 1 == 0);
        let register = candidates.min_by_key(worth_keeping).expect("a node pins fewer registers than there are");
        let old = std::mem::replace(&mut self.holders[usize::from(register)], NONE);
        if let Some(state) = self.states.get_mut(old as usize) {
            state.register = None;
            if state.cell.is_none() && !self.nodes[old as usize].kind.is_in_memory() {
                let number = self.free_cells.pop().unwrap_or(self.cells);
                (state.cell, self.cells) = (Some(number), self.cells.max(number + 1));
                self.encoder.vector(Opcode::STORE, whole(self.lanes), register, 0, cell(number), &[]);
            }
        }
        register
    }

    fn take(&mut self, id: Id) -> u8 {
        let register = self.vacate();
        self.assign(id, register)
    }

    fn in_register(&mut self, id: Id) -> u8 {
        self.register(id).unwrap_or_else(|| {
            let (from, register) = (self.find(id), self.take(id));
            copy(self.encoder, self.lanes, register, from);
            register
        })
    }

    /// The register of an operand that this node is the last to use.
    fn dying(&self, at: Id, operand: Id) -> Option<u8> {
        let k = self.nodes[at as usize].operands.iter().position(|&other| other == operand)?;
        self.register(operand).filter(|_| self.states[at as usize].later[k] == NEVER)
    }

    /// The register for a result that is written only after all operands have been read.
    fn destination(&mut self, at: Id) -> u8 {
        let operands = self.nodes[at as usize].operands;
        operands
            .into_iter()
            .filter(|&operand| operand != NONE)
            .find_map(|operand| self.dying(at, operand))
            .unwrap_or_else(|| self.vacate())
    }

    /// The register for a result that starts as a copy of an operand.
    fn overwriting(&mut self, at: Id, operand: Id) -> u8 {
        self.dying(at, operand).unwrap_or_else(|| {
            let (from, register) = (self.find(operand), self.vacate());
            copy(self.encoder, self.lanes, register, from);
            register
        })
    }

    fn retire_operands(&mut self, at: Id) {
        for (operand, later) in self.nodes[at as usize].operands.into_iter().zip(self.states[at as usize].later) {
            let Some(state) = self.states.get_mut(operand as usize) else { continue };
            state.next_use = later;
            if later == NEVER {
                state.register.take().into_iter().for_each(|register| self.holders[usize::from(register)] = NONE);
                self.free_cells.extend(state.cell.take());
            }
        }
    }

    fn compute_index(&mut self, index: Index) {
        let encoder = &mut *self.encoder;
        match index {
            Index::None | Index::Saved => unreachable!("these need no code"),
            Index::FirstWord if self.lanes == Lanes::Points => encoder.product(Gpr::Rax, FIRST_WORD, LANES as i32),
            Index::FirstWord => encoder.integer(Integer::Move, Gpr::Rax, FIRST_WORD),
            Index::Part => {
                encoder.product(Gpr::Rax, machine::ROW, LANES as i32);
                encoder.with_number(Integer::And, Gpr::Rax, ((WIDTH - 1) * LANES) as i32);
            }
            Index::Entry { table, at, shift, stride, scale } => {
                encoder.load_entry(Gpr::Rax, Operand::at(table, usize::from(at) * size_of::<u32>()));
                match stride {
                    0 => {}
                    1 => encoder.integer(Integer::Add, Gpr::Rax, machine::ROW),
                    -1 => encoder.integer(Integer::Sub, Gpr::Rax, machine::ROW),
                    _ => {
                        encoder.product(Gpr::Rdx, machine::ROW, stride.into());
                        encoder.integer(Integer::Add, Gpr::Rax, Gpr::Rdx);
                    }
                }
                if shift != 0 {
                    encoder.with_number(Integer::Add, Gpr::Rax, shift.into());
                }
                match scale {
                    Scale::One => {}
                    Scale::Lanes => encoder.product(Gpr::Rax, Gpr::Rax, LANES as i32),
                    Scale::Pitch => encoder.multiply(Gpr::Rax, PITCH),
                }
            }
        }
    }

    /// Loads or stores. A cell holds a whole register, and a tape's memory just its numbers.
    fn access(&mut self, opcode: Opcode, size: Size, register: u8, Address { base, index, bytes }: Address) {
        let index = match index {
            Index::None => None,
            Index::Saved => Some(machine::SAVED),
            _ => {
                if std::mem::replace(&mut self.index, index) != index {
                    self.compute_index(index);
                }
                Some(Gpr::Rax)
            }
        };
        let size = if base == machine::SCRATCH { whole(self.lanes) } else { size };
        self.encoder.vector(opcode, size, register, 0, Operand::Memory { base, index, bytes }, &[]);
    }

    /// Jumps if a lane of a mask is set.
    fn branch(&mut self, mask: u8) -> usize {
        self.encoder.vector(Opcode::SIGNS, whole(self.lanes), Gpr::Rdx as u8, 0, Operand::Register(mask), &[]);
        self.encoder.test(Gpr::Rdx, if self.lanes == Lanes::One { 1 } else { 15 });
        self.encoder.jump(Jump::IfNotZero)
    }

    /// `result = first op second`.
    fn three_operands(&mut self, at: Id, opcode: Opcode, size: Size, [first, second]: [Id; 2], immediate: &[u8]) -> u8 {
        let first = self.in_register(first);
        let result = self.destination(at);
        self.encoder.vector(opcode, size, result, first, self.find(second), immediate);
        result
    }

    /// The instruction overwrites an operand, so it takes one that dies here, or else a copy.
    fn fused(&mut self, at: Id, negates: bool, [a, b, c]: [Id; 3]) -> u8 {
        let opcode = |form: u8| Opcode(2, form + if negates { 4 } else { 0 }, true);
        let [a, b] = if self.register(a).is_none() || self.dying(at, b).is_some() { [b, a] } else { [a, b] };
        let factor = self.in_register(a);
        let (form, result, second, last) =
            match (self.dying(at, c), self.dying(at, a), self.register(b), self.register(c)) {
                (None, Some(_), Some(other), _) => (0xA8, factor, other, c),
                (None, Some(_), None, Some(term)) => (0x98, factor, term, b),
                _ => (0xB8, self.overwriting(at, c), factor, b),
            };
        self.encoder.vector(opcode(form), self.numbers(), result, second, self.find(last), &[]);
        result
    }

    fn node(&mut self, at: Id, Node { kind, operands }: Node) {
        let ([a, b, c, quick, rare], numbers, whole) = (operands, self.numbers(), whole(self.lanes));
        let registers = operands.iter().filter_map(|&operand| self.states.get(operand as usize)?.register);
        self.pinned = registers.fold(0, |pinned, register| pinned | 1 << register);
        let unary = |this: &mut Self, opcode, immediate: &[u8]| {
            let result = this.destination(at);
            this.encoder.vector(opcode, whole, result, 0, this.find(a), immediate);
            Some(result)
        };
        let result = match kind {
            Kind::Literal(_) | Kind::Lanes(_) | Kind::Cell(_) => unreachable!("these stay in memory"),
            Kind::Binary(binary) => {
                let operands = if binary.commutes() && self.register(a).is_none() { [b, a] } else { [a, b] };
                let size = if binary.is_arithmetic() { numbers } else { whole };
                Some(self.three_operands(at, Opcode(1, binary as u8, false), size, operands, &[]))
            }
            Kind::Compare(predicate) => Some(self.three_operands(at, Opcode::COMPARE, numbers, [a, b], &[predicate])),
            Kind::Blend => {
                let mask = self.in_register(c);
                Some(self.three_operands(at, Opcode::BLEND, whole, [a, b], &[mask << 4]))
            }
            Kind::Fma { negates } => Some(self.fused(at, negates, [a, b, c])),
            Kind::Sqrt if numbers == Size::Scalar => Some(self.three_operands(at, Opcode::SQRT, numbers, [a, a], &[])),
            Kind::Sqrt => unary(self, Opcode::SQRT, &[]),
            Kind::Round(mode) => unary(self, Opcode::ROUND, &[mode]),
            Kind::SwapLanes => unary(self, Opcode::PERMUTE_LANES, &[0b0101]),
            Kind::SwapPairs => Some(self.three_operands(at, Opcode::PERMUTE_PAIRS, whole, [a, a], &[1])),
            Kind::Shift { left, bits } => {
                let (from, result) = (self.in_register(a), self.destination(at));
                self.encoder.vector(
                    Opcode::SHIFT,
                    whole,
                    if left { 6 } else { 2 },
                    result,
                    Operand::Register(from),
                    &[bits],
                );
                Some(result)
            }
            Kind::Load(address) | Kind::Broadcast(address) => {
                let result = self.vacate();
                self.access(
                    if matches!(kind, Kind::Load(_)) { Opcode::LOAD } else { Opcode::BROADCAST },
                    numbers,
                    result,
                    address,
                );
                Some(result)
            }
            Kind::Store(address) | Kind::StoreFirstLane(address) => {
                let register = self.in_register(a);
                self.access(
                    Opcode::STORE,
                    if matches!(kind, Kind::Store(_)) { numbers } else { Size::Scalar },
                    register,
                    address,
                );
                None
            }
            Kind::Get(register) => {
                let result = self.vacate();
                copy(self.encoder, self.lanes, result, Operand::Register(register));
                Some(result)
            }
            Kind::Set(register) => {
                let from = self.find(a);
                copy(self.encoder, self.lanes, register, from);
                None
            }
            Kind::Call(op) => {
                let mask = (rare != NONE).then(|| self.in_register(rare));
                let result = if mask.is_some() { self.overwriting(at, quick) } else { self.destination(at) };
                let jump = match mask {
                    Some(mask) => self.branch(mask),
                    None => self.encoder.jump(Jump::Always),
                };
                let operands = [a, b, c]
                    .into_iter()
                    .filter(|&operand| operand != NONE)
                    .map(|operand| self.find(operand))
                    .collect();
                self.detours.push(Detour::Call { jump, op, operands, result });
                Some(result)
            }
            Kind::Exit { step, op, first_row } => {
                let mask = self.in_register(c);
                let (jump, operands) = (self.branch(mask), vec![self.find(a), self.find(b)]);
                self.detours.push(Detour::Exit { jump, step, op, first_row, operands });
                None
            }
        };
        self.retire_operands(at);
        result.into_iter().for_each(|register| _ = self.assign(at, register));
    }
}
