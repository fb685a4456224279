//! The trace: operations as the program performs them, cut into windows of bounded size.

mod identity;
mod repeats;
mod session;
mod sites;
mod window;

pub(crate) use identity::Numbering;
pub(crate) use session::{Scope, apply, fail, failed, refuse, site_of, stray, with_session};
pub(crate) use sites::Class;
pub use sites::SiteId;
pub(crate) use window::{NodeUse, Operation, Reference, Window, Windows};

use crate::options::Recorder;
use crate::value::{Id, Var};
use advm_ir::elemental::{MAX_ARITY, Op};
use advm_ir::kernel::LANES;
use advm_ir::program::Structure;
use advm_vm::internal::Watch;
use advm_vm::{Error, Schedule, Site};
use repeats::{Key, Repeats};
use rustc_hash::{FxHashMap, FxHashSet};
use sites::{Classes, Origin};

const SHORT_WINDOW: usize = 1 << 18;
/// A window holds as many trips of the outermost loop as make this many operations, within these bounds.
const LONG_WINDOW: usize = 1 << 21;
const TRIPS: std::ops::RangeInclusive<usize> = 32..=256;
/// In windows.
const REVIEW_INTERVAL: usize = 16;
/// After this many operations, classes that did not repeat get another chance.
const WAKING_INTERVAL: u64 = 1 << 21;

/// One recording, or one body of a structure.
pub(crate) struct Trace {
    pub options: Recorder,
    pub numbering: Numbering,
    pub classes: Classes,
    pub windows: Windows,
    pub structures: Vec<Structure>,
    /// The values of enclosing recordings that a body uses. Only a body has this.
    pub captured: Option<Vec<Var>>,
    /// The first thing that went wrong.
    pub error: Option<Error>,
    /// How many operations repeated an earlier one, and so were left out.
    pub merged: u64,
    repeats: Repeats,
    next_waking: u64,
    window: Window,
    /// The window ends with the first operation of class `seam` from the shorter length on, or else at the longer.
    window_limits: [usize; 2],
    seam: Class,
    /// The limits that suited the program at the last review, and the window that gets the next one.
    suited_limits: [usize; 2],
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
            windows: Windows::new(options.resident_bytes),
            structures: Vec::new(),
            captured: is_body.then(Vec::new),
            error: None,
            merged: 0,
            next_waking: WAKING_INTERVAL,
            repeats: Repeats::default(),
            window: Window::default(),
            window_limits: [0; 2],
            seam: Class::default(),
            suited_limits: [0; 2],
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

    /// The common cases of [`Trace::push`], which call nothing.
    #[inline(always)]
    fn push_quickly<const N: usize>(&mut self, op: Op, operands: &[Var; N], origin: Origin<'_>) -> Option<Id> {
        let line = self.classes.cached(origin, op)?;
        if line.is_unwatched {
            return self.append(op, line.class, operands);
        }
        self.repeats.foresee(&Key::new(op, operands), line.class.number()).inspect(|_| self.merged += 1)
    }

    #[inline(always)]
    fn push<const N: usize>(&mut self, op: Op, operands: &[Var; N], origin: Origin<'_>) -> Id {
        let line = self.classes.line(origin, op);
        let class = line.class;
        // A merged value lives longer, which the compact schedule cannot afford.
        line.is_unwatched = self.options.schedule != Schedule::Fast || self.repeats.has_given_up(class.number());
        let key = Key::new(op, operands);
        let place = match (!line.is_unwatched).then(|| self.repeats.find(&key, class.number())) {
            Some(Ok(earlier)) => {
                self.merged += 1;
                return earlier;
            }
            Some(Err(place)) => Some(place),
            None => None,
        };
        let result = self.append(op, class, operands).unwrap_or_else(|| {
            self.prepare(class, operands, origin);
            self.append(op, class, operands).expect("all is prepared")
        });
        place.into_iter().for_each(|place| self.repeats.insert(place, key, class.number(), result));
        result
    }

    #[inline(always)]
    fn is_at_seam(&self, class: Class) -> bool {
        let len = self.window.operations.len();
        len >= self.window_limits[0] && (class == self.seam || len >= self.window_limits[1])
    }

    /// Does nothing unless the window has room, and knows all the operands.
    #[inline(always)]
    fn append<const N: usize>(&mut self, op: Op, class: Class, operands: &[Var; N]) -> Option<Id> {
        let (len, constants) = (self.window.operations.len(), self.window.constants.len());
        if self.is_at_seam(class) {
            return None;
        }
        let (mut operation, mut active) = (Operation { class, operands: [Reference::UNUSED; MAX_ARITY] }, 0);
        for (k, operand) in operands.iter().enumerate() {
            let Some(reference) = self.refer(operand) else {
                self.window.constants.truncate(constants);
                return None;
            };
            operation.operands[k] = reference;
            active |= u8::from(operand.id.is_active()) << k;
        }
        if self.window.operations.len() == self.window.operations.capacity() {
            self.window.constants.truncate(constants);
            return None;
        }
        self.window.operations.push(operation);
        Some(Id::new(self.window.first + len as u64, active & op.differentiable() != 0))
    }

    #[inline(always)]
    fn local(&self, id: Id) -> Option<u32> {
        let local = id.number().wrapping_sub(self.window.first);
        (local < self.window.operations.len() as u64).then_some(local as u32)
    }

    #[inline(always)]
    fn refer(&mut self, var: &Var) -> Option<Reference> {
        if let Some(index) = self.local(var.id) {
            Some(Reference::local(index, var.id.is_active()))
        } else if var.id == Id::CONSTANT {
            let (index, constants) = (self.window.constants.len(), &mut self.window.constants);
            (index < constants.capacity()).then(|| constants.push(var.value))?;
            Some(Reference::constant(index as u32))
        } else {
            self.imported.get(&var.id).map(|&index| Reference::import(index, var.id.is_active()))
        }
    }

    /// Removes whatever kept an operation from being appended.
    #[inline(never)]
    fn prepare(&mut self, class: Class, operands: &[Var], origin: Origin<'_>) {
        while self.is_at_seam(class) {
            self.next_window();
        }
        self.window.reserve(1, MAX_ARITY);
        for &var in operands {
            if var.id != Id::CONSTANT && self.local(var.id).is_none() && !self.imported.contains_key(&var.id) {
                self.admit(var, || Some(origin.site()));
                self.imported.insert(var.id, self.window.imports.len() as u32);
                self.window.imports.push(var.id);
            }
        }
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

    /// Puts the window away. The next operation starts a new one.
    pub fn end_window(&mut self) {
        let len = self.window.operations.len();
        self.numbering.advance(len as u64);
        self.window_limits = [0; 2];
        if len == 0 && self.window.node.is_none() {
            return;
        }
        if self.imported.capacity() > 8 * self.imported.len() + 64 {
            self.imported = FxHashMap::default();
        }
        self.imported.clear();
        let window = std::mem::take(&mut self.window);
        if len >= SHORT_WINDOW / 2 {
            self.window.reserve(self.suited_limits[1], window.constants.len());
        }
        if self.error.is_none() {
            self.error = self.windows.push(window).and_then(|()| self.watch.count(len as u64)).err();
        }
    }

    /// Passes over a short window stay in the cache, so it grows only where it would hold too few trips to fill the lanes.
    #[cold]
    fn next_window(&mut self) {
        let (len, longest) = (self.window.operations.len(), self.options.window);
        if len < self.window_limits[1] {
            self.window_limits = [len + 1; 2];
            return;
        }
        if len > 0 && self.options.schedule == Schedule::Fast && self.windows.len() >= self.next_review {
            let (seam, period) = self.window.seam(self.classes.class_sites.len()).unwrap_or_default();
            let trips = (LONG_WINDOW / period.max(1)).clamp(*TRIPS.start(), *TRIPS.end()) / LANES * LANES;
            let most = ((trips * period).max(len + period) + period).min(longest);
            (self.seam, self.suited_limits) = (seam, [most.saturating_sub(period + period / 2).max(1), most]);
            self.next_review = self.windows.len() + REVIEW_INTERVAL;
            if len < most {
                self.window_limits = self.suited_limits;
                return;
            }
        }
        self.end_window();
        if self.numbering.count() >= self.next_waking {
            self.next_waking = self.numbering.count() + WAKING_INTERVAL;
            self.repeats.wake();
            self.classes.watch_all();
        }
        if self.windows.len() >= self.next_review {
            self.suited_limits = [SHORT_WINDOW.min(longest); 2];
        }
        (self.window.first, self.window_limits) = (self.numbering.room(longest as u64), self.suited_limits);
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
