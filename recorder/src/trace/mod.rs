//! One recording under way. Operations wait in a short buffer, which is emptied into a followed loop or into windows of rolled
//! groups. So the whole trace is never stored.

mod cursor;
mod repeats;
mod session;

pub(crate) use cursor::{named_site, set_named_site};
pub(crate) use session::{Scope, apply, fail, failed, refuse, site_of, stray, with_session};

use crate::follow::{MOST_LAG, Run, find_run};
use crate::identity::{MOST_VALUES, Numbering};
use crate::operation::Operation;
use crate::options::Recorder;
use crate::roll::{Finder, Stretch, Writer};
use crate::sites::{Names, Sites};
use crate::value::{Id, Var};
use crate::window::{Store, StoredWindow};
use advm_ir::program::Structure;
use advm_vm::internal::{LONGEST_KERNEL, Watch, prefer_huge_pages};
use advm_vm::{Error, Schedule};
use repeats::Repeats;
use rustc_hash::FxHashMap;

/// Merging goes on for so many further operations at a time, while half of them repeat.
const MERGING_TRIAL: u32 = 1 << 12;
/// A body runs many times, so it is worth more.
const BODY_MERGING_TRIAL: u32 = 1 << 17;
/// A window ends once it has this many operations.
const WINDOW: u64 = 1 << 16;
/// While a loop is followed, the buffer is emptied after about so many operations, and so stays in the cache.
const FOLLOWED: usize = 1 << 10;

/// What a trace is recorded for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Tape,
    Body,
    /// The body of a loop. Its inputs keep their slots, and what no trip changes goes to the recording around it. If the
    /// lanes will go to its trips, it keeps its order.
    Trip {
        has_lanes: bool,
        /// The closure ran once, and may have told the code around it what it compared. So its guards on what no trip changes
        /// must be kept even by a replay that runs no trip.
        may_not_run: bool,
    },
}

impl Role {
    pub fn gives_lanes_to_trips(self) -> bool {
        matches!(self, Role::Trip { has_lanes: true, .. })
    }

    pub fn may_not_run(self) -> bool {
        matches!(self, Role::Trip { may_not_run: true, .. })
    }
}

pub(crate) enum Item {
    Window(Box<StoredWindow>),
    Run(Box<Run>),
}

pub(crate) struct Trace {
    pending: Vec<Operation>,
    pub numbering: Numbering,
    /// The length at which the buffer is looked at.
    limit: usize,
    pub options: Recorder,
    pub role: Role,
    may_follow: bool,
    run: Option<Box<Run>>,
    /// A loop must be longer than this to be followed, since one of this length has proved to be an inner one.
    inner_length: usize,
    /// Where the last followed loop ended, and how far the recording must come before another is searched for.
    followed: u64,
    next_search: u64,
    finder: Finder,
    pub writer: Writer,
    /// For a body: what it has used of the recordings around it, in order, and their numbers, which operations do not keep.
    pub foreign: Vec<Id>,
    pub foreign_values: FxHashMap<Id, f64>,
    store: Store,
    pub items: Vec<Item>,
    pub structures: Vec<Structure>,
    /// The structure that each site recorded last, which it may use again.
    structure_at: FxHashMap<u32, usize>,
    /// The first thing that went wrong.
    pub error: Option<Error>,
    /// The first failure of a structure, which is an error only if it reaches an output or a guard.
    pub failure: Option<Error>,
    repeats: Repeats,
    /// How many operations repeated an earlier one, and so were left out.
    pub merged: u64,
    /// The operations that are left of the present trial, the merges that it must reach, and when the next one starts.
    trial: u32,
    enough_merged: u64,
    next_trial: u64,
    watch: Watch,
}

impl Trace {
    pub fn new(options: Recorder, role: Role, names: Names) -> Trace {
        let numbering = Numbering::new();
        let own = numbering.first..numbering.first + MOST_VALUES;
        let mut trace = Trace {
            pending: Vec::with_capacity(32),
            numbering,
            limit: (options.window / 32).max(1),
            role,
            may_follow: options.schedule == Schedule::Fast,
            run: None,
            inner_length: 0,
            followed: 0,
            next_search: 0,
            finder: Finder::default(),
            writer: Writer::new(Sites::new(names), own, role != Role::Tape),
            foreign: Vec::new(),
            foreign_values: FxHashMap::default(),
            store: Store { allowance: options.resident_bytes, spill: Default::default() },
            items: Vec::new(),
            structures: Vec::new(),
            structure_at: FxHashMap::default(),
            error: None,
            failure: None,
            repeats: Repeats::default(),
            merged: 0,
            trial: 0,
            enough_merged: 0,
            next_trial: options.window as u64,
            watch: Watch::new(options.monitor.clone()),
            options,
        };
        trace.start_trial(if role == Role::Tape { MERGING_TRIAL } else { BODY_MERGING_TRIAL });
        trace
    }

    pub fn fail(&mut self, error: Error) {
        self.error.get_or_insert(error);
    }

    pub fn is_body(&self) -> bool {
        self.role != Role::Tape
    }

    /// Readies it for operations that will run earlier than some that it has, so none may be merged with those.
    pub fn start_afresh(&mut self) {
        (self.may_follow, self.repeats) = (false, Repeats::default());
        self.start_trial(u32::MAX);
    }

    /// A merged value lives longer, which the compact schedule cannot afford.
    fn start_trial(&mut self, operations: u32) {
        self.trial = if self.options.schedule == Schedule::Fast { operations } else { 0 };
        self.enough_merged = self.merged + u64::from(operations / 2);
    }

    #[inline(always)]
    pub fn push(&mut self, operation: Operation, is_active: bool) -> Id {
        if self.pending.len() >= self.limit {
            self.make_room();
        }
        let result = Id::new(self.numbering.next + self.pending.len() as u64, is_active);
        if self.trial > 0 {
            self.trial -= 1;
            if self.trial == 0 && self.merged >= self.enough_merged {
                self.start_trial(MERGING_TRIAL);
            }
            if let Some(earlier) = self.repeats.find_or_insert(operation, result) {
                self.merged += 1;
                return earlier;
            }
        }
        self.pending.push(operation);
        result
    }

    /// Drops the first so many pending operations.
    fn advance(&mut self, count: usize) {
        self.pending.drain(..count);
        self.numbering.next += count as u64;
        if self.numbering.count() >= MOST_VALUES / 2 {
            self.fail(Error::recording("the program has too many operations for a tape", None));
        }
        if self.error.is_none() {
            self.error = self.watch.count(count as u64).err();
        }
    }

    /// The longest buffer. A long recording can afford to look for a longer period.
    fn most_pending(&self) -> usize {
        let window = self.options.window;
        if !self.may_follow {
            window / 8
        } else {
            window * (self.numbering.count() as usize / (32 * window)).clamp(1, 8)
        }
    }

    #[inline(never)]
    fn make_room(&mut self) {
        if self.error.is_some() {
            self.run = None;
            return self.advance(self.pending.len());
        }
        if self.run.is_none() && self.may_follow && self.numbering.count() >= self.next_search {
            let shortest = (self.pending.len() / 2).max(self.inner_length + self.inner_length / 2);
            if let Some((start, run)) = find_run(&self.pending, self.numbering.next, shortest) {
                self.roll(start, false);
                self.run = Some(Box::new(run));
            }
        }
        self.limit = if let Some(period) = self.follow() {
            FOLLOWED.min(self.options.window).next_multiple_of(period)
        } else if 2 * self.pending.len() <= self.most_pending() {
            (2 * self.pending.len()).max(self.options.window / 32).max(1)
        } else {
            self.roll(self.pending.len(), true);
            // Where searches keep failing, they grow rarer.
            let count = self.numbering.count();
            self.next_search = (count + (count - self.followed) / 4).saturating_sub(self.options.window as u64 / 2);
            if self.numbering.count() >= self.next_trial {
                self.next_trial = 2 * self.numbering.count();
                self.start_trial(MERGING_TRIAL);
            }
            self.most_pending().max(self.pending.len() + 1)
        };
        if self.limit > self.pending.capacity() {
            let wanted =
                if self.limit > self.options.window / 16 { self.most_pending().max(self.limit) } else { self.limit };
            self.pending.reserve_exact(wanted - self.pending.len());
            prefer_huge_pages(self.pending.as_ptr(), self.pending.capacity());
        }
    }

    /// Gives the pending trips to the loop that is followed. Returns its period, if it goes on.
    fn follow(&mut self) -> Option<usize> {
        let run = self.run.as_mut()?;
        let (count, period) = (run.follow(&self.pending), run.period());
        self.advance(count);
        if self.pending.len() >= period {
            self.end_run();
        }
        self.run.as_ref().map(|_| period)
    }

    /// A short loop goes back to the buffer, where it may prove to be part of a longer one.
    fn end_run(&mut self) {
        let Some(mut run) = self.run.take() else { return };
        let shortest = self.options.window / if run.period() > LONGEST_KERNEL { 16 } else { 3 };
        // Only then has every step that is read been seen to be one of the loop.
        if run.trips > MOST_LAG && run.len() >= shortest as u64 {
            self.followed = self.numbering.count();
            self.end_window();
            return self.items.push(Item::Run(run));
        }
        let (len, later) = (run.len() as usize, self.pending.len());
        run.expand(0..run.trips, &mut self.pending);
        self.pending.rotate_left(later);
        (self.numbering.next, self.inner_length) = (run.first, len.max(self.inner_length));
    }

    /// Writes some operations to windows, and returns how many.
    pub fn write(&mut self, stretch: Stretch<'_>, may_wait: bool) -> usize {
        let may_reorder = self.options.schedule == Schedule::Fast && !self.role.gives_lanes_to_trips();
        let count = self.finder.roll(&mut self.writer, stretch, may_reorder, may_wait);
        self.after_writing();
        count
    }

    fn after_writing(&mut self) {
        self.writer.error.take().into_iter().for_each(|error| self.fail(error));
        if self.writer.window.operations >= WINDOW.min(self.options.window as u64) {
            self.end_window();
        }
    }

    fn roll(&mut self, count: usize, may_wait: bool) {
        let pending = std::mem::take(&mut self.pending);
        let count = self.write(Stretch { operations: &pending[..count], first: self.numbering.next }, may_wait);
        self.pending = pending;
        self.advance(count);
    }

    pub fn end_window(&mut self) {
        let window = std::mem::take(&mut self.writer.window);
        if !window.groups.is_empty() && self.error.is_none() {
            match self.store.keep(window) {
                Ok(window) => self.items.push(Item::Window(Box::new(window))),
                Err(error) => self.fail(error),
            }
        }
    }

    /// Leaves nothing pending.
    pub fn flush(&mut self) {
        self.follow();
        self.end_run();
        if !self.pending.is_empty() {
            self.roll(self.pending.len(), false);
        }
    }

    /// After the last flush, so that compiling can use its memory.
    pub fn release_buffer(&mut self) {
        self.pending = Vec::new();
    }

    #[inline]
    fn note_foreign(&mut self, vars: &[Var]) {
        for var in
            vars.iter().filter(|var| self.role != Role::Tape && var.id != Id::CONSTANT && !self.numbering.owns(var.id))
        {
            self.foreign.extend(self.foreign_values.insert(var.id, var.value).is_none().then_some(var.id));
        }
    }

    /// Checks that a value belongs to this recording, or lets a body capture it.
    pub fn admit(&mut self, var: Var, origin: Option<u64>) {
        if var.id != Id::CONSTANT && !self.numbering.owns(var.id) {
            // An operation that has used it first knows better where.
            self.flush();
            self.note_foreign(&[var]);
            self.writer.position(var.id, origin);
            self.after_writing();
        }
    }

    /// The first number of so many values that no operation computes: inputs, or the results of a structure.
    pub fn fresh_numbers(&mut self, count: usize) -> u64 {
        self.flush();
        self.numbering.next += count as u64;
        self.numbering.next - count as u64
    }

    pub fn fresh(&mut self, values: &[f64], active: bool) -> Vec<Var> {
        let numbers = self.fresh_numbers(values.len())..;
        values.iter().zip(numbers).map(|(&value, number)| Var { value, id: Id::new(number, active) }).collect()
    }

    /// For values that are read at this point of the program.
    pub fn note_edges(&mut self, vars: &[Var]) {
        let here = self.numbering.next + self.pending.len() as u64;
        vars.iter().filter(|var| var.id != Id::CONSTANT).for_each(|var| self.writer.note_edge(var.id, here));
    }

    /// Nothing is reordered across a structure. Returns the first result.
    pub fn push_node(&mut self, mut structure: Structure, arguments: &[Var], origin: u64) -> Id {
        let (first, results) = (self.fresh_numbers(structure.results), structure.results as u64);
        let site = self.writer.sites.number(origin);
        structure.site = site;
        let number = match self.structure_at.get(&site) {
            Some(&last) if self.structures[last].is_same(&structure) => last,
            _ => {
                self.structure_at.insert(site, self.structures.len());
                self.structures.push(structure);
                self.structures.len() - 1
            }
        };
        self.note_foreign(arguments);
        self.writer.node(number as u32, origin, arguments, first..first + results);
        self.after_writing();
        Id::new(first, arguments.iter().any(|argument| argument.id.is_active()))
    }
}
