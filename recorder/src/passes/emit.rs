//! Turns scheduled operations into instructions, and gives each value its slot on the way.

use super::allocate::Allocator;
use super::graph::{Graph, Group, active_operands, is_first_mention};
use super::groups::Columns;
use super::needs::Boundary;
use crate::Var;
use crate::trace::{Id, NodeUse, Window};
use advm_vm::Error;
use advm_vm::internal::{Builder, Instruction, MAX_ARITY, Node, Operand, Place, Single, Span};
use rustc_hash::FxHashMap;

/// A value that outlives its window.
#[derive(Clone, Copy)]
struct Alive {
    slot: u32,
    depth: u32,
}

pub(super) struct Emitter<'a> {
    pub builder: Builder,
    pub allocator: Allocator,
    pub class_sites: &'a [u32],
    /// Of the values of the current window.
    pub slots: Vec<u32>,
    alive: FxHashMap<Id, Alive>,
    columns: Columns,
}

impl<'a> Emitter<'a> {
    pub fn new(builder: Builder, allocator: Allocator, class_sites: &'a [u32]) -> Emitter<'a> {
        Emitter {
            builder,
            allocator,
            class_sites,
            slots: Vec::new(),
            alive: FxHashMap::default(),
            columns: Columns::default(),
        }
    }

    /// Notes values that already lie in the slots from `first` on, and frees those that nothing needs.
    pub fn define(&mut self, ids: impl Iterator<Item = Id>, first: u32, mut is_needed: impl FnMut(Id) -> bool) {
        for (id, slot) in ids.zip(first..) {
            if is_needed(id) {
                self.alive.insert(id, Alive { slot, depth: 0 });
            } else {
                self.allocator.release(slot);
            }
        }
    }

    pub fn depth(&self, id: Id) -> u32 {
        self.alive.get(&id).map_or(0, |alive| alive.depth)
    }

    pub fn window(&mut self, window: &Window, graph: &Graph, boundary: &Boundary) -> Result<(), Error> {
        self.slots.resize(graph.values.count(), 0);
        for (slot, id) in self.slots[graph.values.operations..].iter_mut().zip(&window.imports) {
            *slot = self.alive.get(id).map_or(0, |alive| alive.slot);
        }
        let (mut columns, mut start) = (std::mem::take(&mut self.columns), 0);
        for &group in &graph.groups {
            let (Group::Singles(len) | Group::Run(len) | Group::Sum(len, _)) = group;
            let positions = start..start + len;
            match group {
                Group::Singles(_) => {
                    positions.into_iter().try_for_each(|position| self.single(window, graph, position))?
                }
                Group::Run(_) => columns.load(window, graph, &self.slots, positions).run(self)?,
                Group::Sum(_, side) => columns.load(window, graph, &self.slots, positions).sum(self, side.into())?,
            }
            start += len;
        }
        self.columns = columns;
        for &index in &boundary.last_uses {
            self.alive.remove(&window.imports[index as usize]);
        }
        for export in &boundary.exports {
            let (at, id) = (export.index as usize, Id::new(window.first + u64::from(export.index), export.active));
            self.alive.insert(id, Alive { slot: self.slots[at], depth: graph.depths.get(at).copied().unwrap_or(0) });
        }
        Ok(())
    }

    #[inline(always)]
    fn single(&mut self, window: &Window, graph: &Graph, position: u32) -> Result<(), Error> {
        let at = graph.order[position as usize] as usize;
        let operation = &window.operations[at];
        let mut places = [Place::default(); MAX_ARITY];
        for (k, &operand) in operation.operands.iter().enumerate() {
            if !operand.is_constant() {
                let value = graph.values.of(operand);
                places[k] = Place::slot(self.slots[value]);
                if graph.last_uses[value] == position && is_first_mention(&operation.operands, k) {
                    self.allocator.release(self.slots[value]);
                }
            } else if !operand.is_import() {
                places[k] = Place::constant(self.builder.constant(window.constants[operand.index()]));
            }
        }
        let op = operation.class.op();
        let result = if op.is_guard() { 0 } else { self.allocator.single(graph.last_uses[at] - position) };
        self.slots[at] = result;
        let single = Single::new(op, active_operands(operation, window.flags[at]), result, places);
        self.builder.single(single, self.class_sites[operation.class.number()])
    }

    pub fn node(&mut self, node: &NodeUse, boundary: &Boundary) -> Result<(), Error> {
        let arguments = self.list(&node.arguments, boundary.exports.iter().any(|export| export.useful));
        // The arguments are read before any result is written, so they may share slots.
        for &index in &boundary.last_uses {
            let alive = self.alive.remove(&node.arguments[index as usize].id).expect("an argument is alive");
            self.allocator.release(alive.slot);
        }
        let result = match node.results {
            0 => 0,
            1 => self.allocator.register(),
            count => self.allocator.run(count),
        };
        let mut exports = boundary.exports.iter().map(|export| node.first_result.offset(export.index)).peekable();
        self.define((0..node.results).map(|index| node.first_result.offset(index)), result, |id| {
            exports.next_if_eq(&id).is_some()
        });
        let NodeUse { structure, site, results, .. } = *node;
        self.builder.push(Instruction::Node(Node { structure, arguments, result, results, site }))
    }

    /// Packs values that are alive, and constants, into spans.
    fn list(&mut self, vars: &[Var], useful: bool) -> Vec<Span> {
        let mut spans: Vec<Span> = Vec::new();
        for var in vars {
            let active = useful && var.id.is_active();
            let operand = match var.id {
                Id::CONSTANT => Operand::Constants(self.builder.constant(var.value)),
                id => Operand::Slots { first: self.alive[&id].slot, stride: 1 },
            };
            let extended = spans.last_mut().filter(|last| last.active == active).is_some_and(|last| {
                let extends = match (&mut last.operand, operand) {
                    (Operand::Constants(_), Operand::Constants(_)) => true,
                    (Operand::Slots { first, stride }, Operand::Slots { first: next, .. }) => {
                        let distance = i64::from(next) - i64::from(*first);
                        *stride = if last.len == 1 { distance as i32 } else { *stride };
                        distance == i64::from(*stride) * i64::from(last.len)
                    }
                    _ => false,
                };
                last.len += u32::from(extends);
                extends
            });
            if !extended {
                spans.push(Span { operand, len: 1, active });
            }
        }
        spans
    }

    /// Returns the number of slots, and where the outputs are.
    pub fn finish(mut self, outputs: &[Var]) -> (Builder, u32, Vec<Span>) {
        let outputs = self.list(outputs, true);
        (self.builder, self.allocator.slots, outputs)
    }
}
