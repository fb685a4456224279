//! Goes through the windows forwards, and turns their groups into instructions. Each value that outlives its row gets a slot.

use super::liveness::{USEFUL, Uses};
use super::tables::{Marks, Slots};
use crate::window::{Group, Node, Position, Step, Window};
use advm_ir::Result;
use advm_ir::block::{self, Operand, Span};
use advm_ir::kernel::Value;
use advm_vm::internal::Emitter;

pub(super) struct Generator {
    pub emitter: Emitter,
    pub marks: Marks,
    pub slots: Slots,
    pub is_compact: bool,
    /// Whether no loop may be distributed, since a replay will unroll it.
    pub keeps_order: bool,
    /// The rows of the group at hand that are not dead code.
    pub rows: Vec<u32>,
    /// For the batch at hand: the steps whose results have their slots already.
    pub placed: Vec<usize>,
    pub freed: Vec<u32>,
    spent: Vec<u32>,
    /// For a kernel of straight code: what the values that it has met are to it.
    pub values: Vec<Option<(Position, Value)>>,
    pub sites: Vec<u32>,
}

#[inline(always)]
pub(super) fn active(step: &Step, flags: u8) -> u8 {
    if flags & USEFUL != 0 { step.active as u8 } else { 0 }
}

/// Packs slots and constants into spans. Each comes with whether it is differentiated.
pub(super) fn spans(operands: impl Iterator<Item = (Operand, bool)>) -> Vec<Span> {
    let mut spans: Vec<Span> = Vec::new();
    for (operand, active) in operands {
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
        spans.extend((!extended).then_some(Span { operand, len: 1, active }));
    }
    spans
}

impl Generator {
    pub fn new(emitter: Emitter, marks: Marks, slots: Slots, is_compact: bool) -> Generator {
        let (rows, placed, freed, spent, values, sites) = Default::default();
        Generator { emitter, marks, slots, is_compact, keeps_order: false, rows, placed, freed, spent, values, sites }
    }

    /// Notes a value that has been given a slot, or frees that if nothing wants it.
    #[inline(always)]
    pub fn define(&mut self, position: Position, slot: u32) {
        if self.marks.is_wanted(position) {
            self.slots.insert(position, slot)
        } else {
            self.emitter.allocator.release(slot)
        }
    }

    /// The slot is freed by the next [`release`](Self::release), if this is the last use.
    #[inline(always)]
    pub fn read(&mut self, window: &Window, uses: &Uses, reference: usize) -> u32 {
        let is_last = uses.last[reference];
        let slot = self.slots.read(window.position(window.references[reference]), is_last);
        self.freed.push(slot);
        self.freed.truncate(self.freed.len() - usize::from(!is_last));
        slot
    }

    /// The same for the rows at hand of an input, whose slots go to a place in the draft.
    pub fn read_all(&mut self, window: &Window, uses: &Uses, rows: &[u32], [first, place]: [usize; 2]) {
        let (references, lasts) = (&window.references[first..], &uses.last[first..]);
        let (slots, position) =
            (&mut self.emitter.draft.slots[place..], |row: u32| window.position(references[row as usize]));
        slots.iter_mut().zip(rows).for_each(|(slot, &row)| *slot = self.slots.get(position(row)));
        self.spent.resize(self.spent.len().max(rows.len()), 0);
        let (spent, mut count) = (&mut self.spent[..], 0);
        for (number, &row) in (0..).zip(rows) {
            spent[count] = number;
            count += usize::from(lasts[row as usize]);
        }
        self.freed.extend(spent[..count].iter().map(|&number| slots[number as usize]));
        spent[..count].iter().for_each(|&number| self.slots.spend(position(rows[number as usize]), true));
    }

    #[inline(always)]
    pub fn release(&mut self) {
        self.freed.drain(..).for_each(|slot| self.emitter.allocator.release(slot));
    }

    /// Gives one value a slot of its own.
    #[inline(always)]
    pub fn place_alone(&mut self, position: Position, is_in_order: bool) -> u32 {
        let marks = self.marks.of(position);
        let slot = self.emitter.allocator.single(is_in_order && (marks.brief != 0 || marks.wanted == 0));
        self.define(position, slot);
        slot
    }

    pub fn window(&mut self, window: &Window, uses: &Uses) -> Result<()> {
        for (number, group) in window.groups.iter().enumerate() {
            match group {
                Group::Straight { steps, is_in_order } => self.straight(window, uses, steps.clone(), *is_in_order)?,
                Group::Rows(rows) => self.rows(window, uses, rows)?,
                Group::Batch(count) => self.place_arrays(window, uses, &window.groups[number + 1..][..*count]),
                Group::Node(node) => self.node(window, uses, node)?,
            }
        }
        self.placed.clear();
        Ok(())
    }

    fn node(&mut self, window: &Window, uses: &Uses, node: &Node) -> Result<()> {
        let is_useful = self.marks.wanted_in(node.results.clone()).any(|result| self.marks.of(result).useful != 0);
        let arguments = spans(node.arguments.clone().map(|at| match window.references[at].as_constant() {
            Some(index) => {
                (Operand::Constants(self.emitter.builder.sealer.add_constants([window.constants[index]])), false)
            }
            None => {
                let active = is_useful && window.references[at + node.arguments.len()].0 != 0;
                (Operand::Slots { first: self.read(window, uses, at), stride: 1 }, active)
            }
        }));
        // The arguments are read before any result is written, so they may share slots.
        self.release();
        let results = (node.results.end - node.results.start) as u32;
        let result = match results {
            0 => 0,
            1 => self.emitter.allocator.register(),
            count => self.emitter.allocator.run(count),
        };
        node.results.clone().zip(result..).for_each(|(position, slot)| self.define(position, slot));
        self.emitter.builder.push_node(block::Node {
            structure: node.structure,
            arguments,
            result,
            results,
            site: node.site,
        })
    }
}
