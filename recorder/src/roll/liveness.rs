//! Goes through the windows backwards, to learn what each must hand on to those after it.

use crate::trace::{NodeUse, Numbering, Trace, Window};
use crate::value::{Id, Var};
use advm_vm::Error;
use advm_vm::internal::Watch;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

/// Something needs the value.
pub(super) const LIVE: u8 = 1;
/// Its derivative reaches an output.
pub(super) const USEFUL: u8 = 2;

/// A value that a later window uses.
#[derive(Clone, Copy)]
pub(crate) struct Export {
    /// Among the window's operations, or the node's results.
    pub index: u32,
    /// Whether its derivative reaches an output.
    pub useful: bool,
    pub active: bool,
}

#[derive(Default)]
pub(crate) struct Boundary {
    pub exports: Vec<Export>,
    /// The imports, or the node's arguments, that nothing later uses.
    pub last_uses: Vec<u32>,
}

pub(crate) struct Liveness {
    /// Last window first.
    pub boundaries: Vec<Boundary>,
    /// The inputs that are used at all.
    pub inputs: Wanted,
    /// How many operations are not dead code.
    pub operations: u64,
    pub longest_edge: u64,
}

/// Values that are used later, each with whether that use is useful.
pub(crate) type Wanted = BTreeMap<Id, bool>;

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

pub(crate) fn find(trace: &mut Trace, outputs: &[Var], watch: &mut Watch) -> Result<Liveness, Error> {
    let wanted = outputs.iter().map(|output| (output.id, true)).collect();
    let mut liveness = Liveness { boundaries: Vec::new(), inputs: wanted, operations: 0, longest_edge: 0 };
    for number in (0..trace.windows.len()).rev() {
        let boundary = trace.windows.visit(number, true, |window| match &window.node {
            Some(node) => Ok(liveness.of_node(node, &trace.numbering)),
            None => {
                watch.count(window.operations.len() as u64).map(|()| liveness.of_operations(window, &trace.numbering))
            }
        })??;
        liveness.boundaries.push(boundary);
    }
    Ok(liveness)
}

impl Liveness {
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

/// Dead code and activity: fills in the window's flags, for its operations and then its imports. Returns the number of live operations.
pub(super) fn mark(window: &mut Window, exports: &[Export]) -> u64 {
    let (operations, mut dead) = (window.operations.len(), 0);
    window.flags = vec![0; operations + window.imports.len()];
    let flags = &mut window.flags[..];
    for export in exports {
        flags[export.index as usize] |= LIVE | (u8::from(export.useful) * USEFUL);
    }
    for (at, operation) in window.operations.iter().enumerate().rev() {
        let (differentiable, is_guard) = operation.class.traits();
        if is_guard {
            flags[at] = LIVE;
        }
        if flags[at] == 0 {
            dead += 1;
            continue;
        }
        // A branch, so that the next operation need not wait for these flags.
        let useful = if flags[at] == LIVE | USEFUL { differentiable } else { cold(0) };
        operation.each_recorded(|k, operand| {
            flags[operand.index() + if operand.is_outside() { operations } else { 0 }] |=
                LIVE | ((useful >> k & 1) * USEFUL);
        });
    }
    operations as u64 - dead
}

#[inline(always)]
fn cold<T>(value: T) -> T {
    std::hint::cold_path();
    value
}
