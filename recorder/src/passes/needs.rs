//! Goes through the windows backwards, to learn what each must hand on to those after it.

use super::graph::{LIVE, USEFUL, mark};
use crate::Var;
use crate::trace::{Id, NodeUse, Numbering, Trace, Window};
use advm_vm::Error;
use advm_vm::internal::Watch;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

/// A value that a later window uses.
#[derive(Clone, Copy)]
pub(super) struct Export {
    /// Among the window's operations, or the node's results.
    pub index: u32,
    /// Whether its derivative reaches an output.
    pub useful: bool,
    pub active: bool,
}

#[derive(Default)]
pub(super) struct Boundary {
    pub exports: Vec<Export>,
    /// The imports, or the node's arguments, that nothing later uses.
    pub last_uses: Vec<u32>,
}

pub(super) struct Needs {
    /// Last window first.
    pub boundaries: Vec<Boundary>,
    /// The inputs that are used at all.
    pub inputs: Wanted,
    /// How many operations are not dead code.
    pub operations: u64,
    pub longest_edge: u64,
}

/// Values that are used later, each with whether that use is useful.
pub(super) type Wanted = BTreeMap<Id, bool>;

/// Returns whether this is the last use.
fn want(wanted: &mut Wanted, id: Id, useful: bool) -> bool {
    match wanted.entry(id) {
        Entry::Vacant(entry) => {
            entry.insert(useful);
            true
        }
        Entry::Occupied(mut entry) => {
            *entry.get_mut() |= useful;
            false
        }
    }
}

fn take_exports(wanted: &mut Wanted, first: u64, count: usize) -> Vec<Export> {
    let own = wanted.extract_if(Id::new(first, false)..Id::new(first + count as u64, false), |_, _| true);
    own.map(|(id, useful)| Export { index: (id.number() - first) as u32, useful, active: id.is_active() }).collect()
}

pub(super) fn find(trace: &mut Trace, outputs: &[Var], watch: &mut Watch) -> Result<Needs, Error> {
    let wanted = outputs.iter().map(|output| (output.id, true)).collect();
    let mut needs = Needs { boundaries: Vec::new(), inputs: wanted, operations: 0, longest_edge: 0 };
    for number in (0..trace.shelf.len()).rev() {
        let boundary = trace.shelf.visit(number, true, |window| match &window.node {
            Some(node) => Ok(needs.of_node(node, &trace.numbering)),
            None => watch.count(window.operations.len() as u64).map(|()| needs.of_operations(window, &trace.numbering)),
        })??;
        needs.boundaries.push(boundary);
    }
    Ok(needs)
}

impl Needs {
    /// A node is never dead code: it may fail, as it would have in the program.
    fn of_node(&mut self, node: &NodeUse, numbering: &Numbering) -> Boundary {
        let exports = take_exports(&mut self.inputs, node.first_result.number(), node.results as usize);
        let (useful, mut last_uses) = (exports.iter().any(|export| export.useful), Vec::new());
        let here = numbering.position(node.first_result).unwrap_or(0);
        for (index, argument) in node.arguments.iter().enumerate().filter(|(_, argument)| argument.id != Id::CONSTANT) {
            self.longest_edge =
                self.longest_edge.max(here.saturating_sub(numbering.position(argument.id).unwrap_or(0)));
            if want(&mut self.inputs, argument.id, useful) {
                last_uses.push(index as u32);
            }
        }
        Boundary { exports, last_uses }
    }

    fn of_operations(&mut self, window: &mut Window, numbering: &Numbering) -> Boundary {
        let exports = take_exports(&mut self.inputs, window.first, window.operations.len());
        self.operations += mark(window, &exports);
        let start = numbering.position(Id::new(window.first, false)).unwrap_or(0);
        let mut longest = self.longest_edge;
        let ages: Vec<u64> = window.imports.iter().map(|&id| start - numbering.position(id).unwrap_or(0)).collect();
        // Walking backwards, no edge that is left can be longer than this bound.
        let oldest = ages.iter().copied().max().unwrap_or(0);
        for (at, operation) in window.operations.iter().enumerate().rev() {
            if oldest + at as u64 <= longest {
                break;
            }
            for operand in operation.operands.iter().filter(|operand| !operand.is_constant()) {
                let edge =
                    if operand.is_import() { ages[operand.index()] + at as u64 } else { (at - operand.index()) as u64 };
                longest = longest.max(edge);
            }
        }
        self.longest_edge = longest;
        let imports = window.imports.iter().zip(&window.flags[window.operations.len()..]).enumerate();
        let live = imports.filter(|(_, (_, flags))| *flags & LIVE != 0);
        let last = live.filter(|&(_, (&id, flags))| want(&mut self.inputs, id, flags & USEFUL != 0));
        Boundary { exports, last_uses: last.map(|(index, _)| index as u32).collect() }
    }
}
