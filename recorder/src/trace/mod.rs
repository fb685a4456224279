//! The trace: operations as the program performs them, cut into windows of bounded size.

mod identity;
mod session;
mod sites;
mod window;

pub(crate) use identity::{Id, Numbering};
pub(crate) use session::{Scope, apply, fail, site_of, stray, with_session};
pub(crate) use sites::Class;
pub use sites::SiteId;
pub(crate) use window::{NodeUse, Operation, Reference, Shelf, Window};

use crate::{Recorder, Var};
use advm_vm::internal::{MAX_ARITY, Op, Structure, Watch};
use advm_vm::{Error, Site};
use rustc_hash::{FxHashMap, FxHashSet};
use sites::{Classes, Origin};

const SHORT_WINDOW: usize = 1 << 16;
const REVIEW_INTERVAL: usize = 16;

/// One recording, or one body of a structure.
pub(crate) struct Trace {
    pub options: Recorder,
    pub numbering: Numbering,
    pub classes: Classes,
    pub shelf: Shelf,
    pub structures: Vec<Structure>,
    /// The values of enclosing recordings that a body uses. Only a body has this.
    pub captured: Option<Vec<Var>>,
    /// The first thing that went wrong.
    pub error: Option<Error>,
    window: Window,
    /// The length at which the window ends.
    window_limit: usize,
    /// The length that suited the program at the last review, and the window that gets the next one.
    window_len: usize,
    next_review: usize,
    imported: FxHashMap<Id, u32>,
    captured_ids: FxHashSet<Id>,
    /// The structure that each site recorded last, which it may use again.
    structure_at: FxHashMap<u32, usize>,
    watch: Watch,
}

impl Trace {
    fn new(options: Recorder, is_body: bool) -> Trace {
        Trace {
            numbering: Numbering::default(),
            classes: Classes::default(),
            shelf: Shelf::new(options.resident_bytes),
            structures: Vec::new(),
            captured: is_body.then(Vec::new),
            error: None,
            window: Window::default(),
            window_limit: 0,
            window_len: 0,
            next_review: 0,
            imported: FxHashMap::default(),
            captured_ids: FxHashSet::default(),
            structure_at: FxHashMap::default(),
            watch: Watch::new(options.monitor.clone()),
            options,
        }
    }

    pub fn fail(&mut self, error: Error) {
        self.error.get_or_insert(error);
    }

    #[inline(always)]
    fn push<const N: usize>(&mut self, op: Op, operands: [Var; N], origin: Origin<'_>) -> Id {
        if self.window.operations.len() >= self.window_limit {
            self.next_window();
        }
        let mut operation =
            Operation { class: self.classes.class(origin, op), operands: [Reference::UNUSED; MAX_ARITY] };
        let mut active = 0;
        for (k, operand) in operands.into_iter().enumerate() {
            operation.operands[k] = self.refer(operand, origin);
            active |= u8::from(operand.id.is_active()) << k;
        }
        let number = self.window.first + self.window.operations.len() as u64;
        self.window.operations.push(operation);
        Id::new(number, active & op.differentiable() != 0)
    }

    #[inline(always)]
    fn refer(&mut self, var: Var, origin: Origin<'_>) -> Reference {
        let local = var.id.number().wrapping_sub(self.window.first);
        if local < self.window.operations.len() as u64 {
            Reference::local(local as u32, var.id.is_active())
        } else if var.id == Id::CONSTANT {
            self.window.constants.push(var.value);
            Reference::constant(self.window.constants.len() as u32 - 1)
        } else {
            Reference::import(self.import(var, origin), var.id.is_active())
        }
    }

    #[inline(never)]
    fn import(&mut self, var: Var, origin: Origin<'_>) -> u32 {
        if let Some(&index) = self.imported.get(&var.id) {
            return index;
        }
        self.admit(var, || Some(origin.site()));
        let index = self.window.imports.len() as u32;
        self.window.imports.push(var.id);
        self.imported.insert(var.id, index);
        index
    }

    /// Checks that a value belongs to this recording. A body captures one that does not, and leaves
    /// the check to the recording that takes it as an argument.
    pub fn admit(&mut self, var: Var, site: impl FnOnce() -> Option<Site>) {
        if var.id == Id::CONSTANT || self.numbering.owns(var.id) {
            return;
        }
        match &mut self.captured {
            Some(captured) if self.captured_ids.insert(var.id) => captured.push(var),
            Some(_) => {}
            None if self.error.is_some() => {}
            None => self.fail(Error::recording(
                "a Var was used outside its recording: it comes from an earlier or an enclosing recording, \
                 from the body of a structure, or from another thread",
                site(),
            )),
        }
    }

    /// Shelves the window. The next operation starts a new one.
    pub fn end_window(&mut self) {
        let len = self.window.operations.len();
        self.numbering.advance(len as u64);
        self.window_limit = 0;
        if len == 0 && self.window.node.is_none() {
            return;
        }
        if self.imported.capacity() > 8 * self.imported.len() + 64 {
            self.imported = FxHashMap::default();
        }
        self.imported.clear();
        let window = std::mem::take(&mut self.window);
        if len >= SHORT_WINDOW {
            self.window.operations.reserve(len);
            self.window.constants.reserve(window.constants.len());
        }
        if self.error.is_none() {
            self.error = self.shelf.push(window).and_then(|()| self.watch.count(len as u64)).err();
        }
    }

    /// Passes over a short window stay in the cache, so it grows only where the program needs that.
    #[cold]
    fn next_window(&mut self) {
        let (len, longest) = (self.window.operations.len(), self.options.window);
        if len > 0 && len < longest && self.shelf.len() >= self.next_review {
            if self.window.is_cramped() {
                self.window_len = (2 * len).min(longest);
                self.window_limit = self.window_len;
                return;
            }
            self.next_review = self.shelf.len() + REVIEW_INTERVAL;
        }
        self.end_window();
        if self.shelf.len() >= self.next_review {
            self.window_len = SHORT_WINDOW.min(longest);
        }
        (self.window.first, self.window_limit) = (self.numbering.room(longest as u64), self.window_len);
    }

    /// Values that no operation computes: inputs, or the results of a structure.
    pub fn fresh(&mut self, values: &[f64], active: bool) -> Vec<Var> {
        self.end_window();
        let first = self.numbering.room(values.len() as u64);
        self.numbering.advance(values.len() as u64);
        values.iter().zip(first..).map(|(&value, number)| Var { value, id: Id::new(number, active) }).collect()
    }

    /// Ends the window with a structure, so that nothing is scheduled across it.
    pub fn push_node(
        &mut self,
        mut structure: Structure,
        arguments: &[Var],
        results: &[f64],
        origin: Origin<'_>,
    ) -> Vec<Var> {
        let site = self.classes.site_number(origin);
        structure.site = site;
        let number = match self.structure_at.get(&site) {
            Some(&last) if self.structures[last].is_same(&structure) => last,
            _ => {
                self.structure_at.insert(site, self.structures.len());
                self.structures.push(structure);
                self.structures.len() - 1
            }
        };
        self.end_window();
        arguments.iter().for_each(|&argument| self.admit(argument, || Some(origin.site())));
        let active = arguments.iter().any(|argument| argument.id.is_active());
        let results = self.fresh(results, active);
        let first_result = results.first().map_or(Id::CONSTANT, |first| first.id);
        let node = NodeUse {
            structure: number as u32,
            site,
            arguments: arguments.to_vec(),
            first_result,
            results: results.len() as u32,
        };
        self.window.node = Some(Box::new(node));
        self.end_window();
        results
    }
}
