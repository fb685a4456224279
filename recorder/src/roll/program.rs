//! Takes the windows and the nodes of a trace in turn, and keeps the slots of the values that pass between them.

use super::emit::Emitter;
use super::liveness::{Boundary, mark};
use super::loops::Finder;
use crate::allocate::Allocator;
use crate::trace::{NodeUse, Window};
use crate::value::{Id, Var};
use advm_ir::Result;
use advm_ir::block::{Node, Operand, Span};
use advm_vm::internal::Builder;
use rustc_hash::FxHashMap;

pub(crate) struct Roller<'a> {
    emitter: Emitter<'a>,
    finder: Finder,
    /// The slots of the values that outlive their windows.
    alive: FxHashMap<Id, u32>,
}

impl<'a> Roller<'a> {
    pub fn new(builder: Builder, allocator: Allocator, class_sites: &'a [u32], is_compact: bool) -> Roller<'a> {
        let emitter = Emitter::new(builder, allocator, class_sites, is_compact);
        Roller { emitter, finder: Finder::default(), alive: FxHashMap::default() }
    }

    /// Notes values that already lie in the slots from `first` on, and frees those that nothing needs.
    pub fn define(&mut self, ids: impl Iterator<Item = Id>, first: u32, mut is_needed: impl FnMut(Id) -> bool) {
        for (id, slot) in ids.zip(first..) {
            if is_needed(id) {
                self.alive.insert(id, slot);
            } else {
                self.emitter.allocator.release(slot);
            }
        }
    }

    /// Takes the window's operations out of it.
    pub fn window(&mut self, window: &mut Window, boundary: &Boundary) -> Result<()> {
        if window.flags.is_empty() {
            mark(window, &boundary.exports);
        }
        let graph = &mut self.emitter.graph;
        graph.load(window, boundary);
        let operations = graph.operations.len() as u32;
        for (value, id) in (operations..).zip(&window.imports) {
            self.alive.get(id).into_iter().for_each(|&slot| graph.place(value, slot));
        }
        self.finder.batcher.shapes.clear();
        self.finder.roll(&mut self.emitter, 0..operations)?;
        self.emitter.set_in_order(true)?;
        for &index in &boundary.last_uses {
            self.alive.remove(&window.imports[index as usize]);
        }
        let graph = &mut self.emitter.graph;
        for (export, &value) in boundary.exports.iter().zip(&graph.exports) {
            let id = Id::new(window.first + u64::from(export.index), export.active);
            self.alive.insert(id, graph.slot(value).expect("what is used later has a slot"));
        }
        (graph.operations, graph.constants) = Default::default();
        Ok(())
    }

    pub fn node(&mut self, node: &NodeUse, boundary: &Boundary) -> Result<()> {
        let arguments = self.list(&node.arguments, boundary.exports.iter().any(|export| export.useful));
        // The arguments are read before any result is written, so they may share slots.
        for &index in &boundary.last_uses {
            let slot = self.alive.remove(&node.arguments[index as usize].id).expect("an argument is alive");
            self.emitter.allocator.release(slot);
        }
        let result = match node.results {
            0 => 0,
            1 => self.emitter.allocator.register(),
            count => self.emitter.allocator.run(count),
        };
        let mut exports = boundary.exports.iter().map(|export| node.first_result.offset(export.index)).peekable();
        self.define((0..node.results).map(|index| node.first_result.offset(index)), result, |id| {
            exports.next_if_eq(&id).is_some()
        });
        let NodeUse { structure, site, results, .. } = *node;
        self.emitter.builder.push_node(Node { structure, arguments, result, results, site })
    }

    /// Packs values that are alive, and constants, into spans.
    fn list(&mut self, vars: &[Var], useful: bool) -> Vec<Span> {
        let mut spans: Vec<Span> = Vec::new();
        for var in vars {
            let active = useful && var.id.is_active();
            let operand = match var.id {
                Id::CONSTANT => Operand::Constants(self.emitter.builder.sealer.add_constants([var.value])),
                id => Operand::Slots { first: self.alive[&id], stride: 1 },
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
        (self.emitter.builder, self.emitter.allocator.slots, outputs)
    }
}
