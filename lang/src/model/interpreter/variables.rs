//! The variables of a frame, with the means to run several paths from one state and merge them.
//!
//! A fork keeps the old value of whatever is written, element by element, so a branch costs what
//! it writes and not the size of its arrays.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::rc::Rc;

use advm::{Condition, Var};

use super::Sites;
use super::branches::{choose, choose_value};
use crate::diagnostic::{Fault, Span};
use crate::model::ast::Slot;
use crate::model::value::Value;

pub type Cell = Result<Value, Absence>;

/// Why a variable has no value. That is a fault only if it is read.
#[derive(Clone, Copy)]
pub enum Absence {
    NeverAssigned,
    AssignedOnSomePaths,
    PathsDisagree,
    AssignedInLoop,
    WordInLoop,
    PrivateToMembers,
    BeingSummed,
}

impl Absence {
    #[cold]
    pub fn fault(self, name: &str, span: Span) -> Box<Fault> {
        let (problem, help) = match self {
            Self::NeverAssigned => (
                "is used before it is assigned",
                "assign it first; a name that a function assigns is local to that function",
            ),
            Self::AssignedOnSomePaths => (
                "may be used before it is assigned",
                "only some paths assign it, and the tape keeps them all: give it a value before they part",
            ),
            Self::PathsDisagree => (
                "has a shape that depends on a recorded value",
                "give it one shape on every path; a 64-bit word must be the same on all",
            ),
            Self::AssignedInLoop => (
                "may be used before it is assigned",
                "a loop of the VM carries only the variables that have a value before it starts",
            ),
            Self::WordInLoop => {
                ("is a 64-bit word, which a loop of the VM cannot carry", "use `for`, with bounds that are constants")
            }
            Self::PrivateToMembers => (
                "has no value here, because each member of an ensemble has its own",
                "a member must assign it before reading it; to get a result out, start a variable \
                 at 0 and only add to it with `+=`",
            ),
            Self::BeingSummed => (
                "cannot be read while an ensemble adds to it",
                "the members run side by side, so the sum exists only after the ensemble",
            ),
        };
        span.fault(format!("`{name}` {problem}")).advise(help)
    }
}

/// Some values of a variable, each with the site of the assignment that first changed it.
enum Change {
    Whole(Cell, u32),
    Elements(BTreeMap<usize, (Var, u32)>),
}

/// How one state differs from another.
#[derive(Default)]
pub struct Changes(BTreeMap<Slot, Change>);

pub struct Variables {
    cells: Vec<Cell>,
    /// For each open fork, the way back to the state in which it began.
    pub forks: Vec<Changes>,
}

fn elements_mut(cell: &mut Cell) -> &mut [Var] {
    match cell {
        Ok(Value::Array(array)) => Rc::make_mut(array).elements_mut(),
        _ => &mut [],
    }
}

impl Change {
    fn site(&self) -> u32 {
        match self {
            Change::Whole(_, site) => *site,
            Change::Elements(elements) => elements.values().next().map_or(0, |element| element.1),
        }
    }

    /// Exchanges its values with those of `cell`.
    fn swap(&mut self, cell: &mut Cell) {
        match self {
            Change::Whole(other, _) => std::mem::swap(cell, other),
            Change::Elements(others) => {
                let elements = elements_mut(cell);
                for (&index, (other, _)) in others {
                    std::mem::swap(&mut elements[index], other);
                }
            }
        }
    }
}

/// `cell` with a change made to it.
fn changed(cell: &Cell, change: Option<Change>) -> Cell {
    let mut cell = cell.clone();
    if let Some(mut change) = change {
        change.swap(&mut cell);
    }
    cell
}

impl Variables {
    pub fn new(count: usize) -> Self {
        Self { cells: vec![Err(Absence::NeverAssigned); count], forks: Vec::new() }
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> &Cell {
        &self.cells[slot]
    }

    /// A write that no fork needs to know of.
    #[inline]
    pub fn bind(&mut self, slot: Slot, cell: Cell) {
        self.cells[slot] = cell;
    }

    #[inline]
    pub fn write(&mut self, slot: Slot, cell: Cell, site: u32) {
        let old = std::mem::replace(&mut self.cells[slot], cell);
        if let Some(Changes(fork)) = self.forks.last_mut() {
            let earlier = fork.remove(&slot);
            let site = earlier.as_ref().map_or(site, Change::site);
            fork.insert(slot, Change::Whole(changed(&old, earlier), site));
        }
    }

    /// How many elements the next write to an element of this slot must copy first.
    pub fn shared_elements(&self, slot: Slot) -> usize {
        match &self.cells[slot] {
            Ok(Value::Array(array)) if Rc::strong_count(array) > 1 => array.elements().len(),
            _ => 0,
        }
    }

    /// Writes to an element of a slot that holds an array.
    #[inline]
    pub fn write_element(&mut self, slot: Slot, index: usize, value: Var, site: u32) {
        let old = std::mem::replace(&mut elements_mut(&mut self.cells[slot])[index], value);
        if let Some(Changes(fork)) = self.forks.last_mut()
            && let Change::Elements(olds) = fork.entry(slot).or_insert_with(|| Change::Elements(BTreeMap::new()))
        {
            olds.entry(index).or_insert((old, site));
        }
    }

    pub fn fork(&mut self) {
        self.forks.push(Changes::default());
    }

    /// Goes back to the state at the last fork, and returns what had changed since.
    pub fn rewind(&mut self) -> Changes {
        let mut changes = self.forks.pop().unwrap_or_default();
        for (&slot, change) in &mut changes.0 {
            change.swap(&mut self.cells[slot]);
        }
        changes
    }

    /// What has changed since there were `depth` open forks.
    pub fn changes_since(&self, depth: usize) -> Changes {
        let mut changes = BTreeMap::new();
        for (&slot, change) in self.forks[depth..].iter().flat_map(|fork| &fork.0) {
            let cell = &self.cells[slot];
            match (change, changes.entry(slot)) {
                (Change::Whole(_, site), entry) => {
                    entry.insert_entry(Change::Whole(cell.clone(), *site));
                }
                (Change::Elements(olds), entry) => add_current(entry, olds, cell),
            }
        }
        Changes(changes)
    }

    /// Takes the first path whose condition holds, and the last if none does. Returns the number
    /// of operations that this took.
    pub fn merge(&mut self, paths: Vec<(Condition, Changes)>, sites: &mut Sites) -> usize {
        let mut paths = paths.into_iter().rev();
        let mut merged = paths.next().map(|(_, changes)| changes).unwrap_or_default();
        let mut work = 0;
        for (condition, mut changes) in paths {
            let mut slots: Vec<Slot> = changes.0.keys().chain(merged.0.keys()).copied().collect();
            slots.sort_unstable();
            slots.dedup();
            for slot in slots {
                let sides = [changes.0.remove(&slot), merged.0.remove(&slot)];
                let change = choose_change(condition, sides, &self.cells[slot], sites);
                work += match &change {
                    Change::Whole(cell, _) => cell.as_ref().map_or(1, |v| v.elements().len()),
                    Change::Elements(elements) => elements.len(),
                };
                merged.0.insert(slot, change);
            }
        }
        for (slot, change) in merged.0 {
            match change {
                Change::Whole(cell, site) => self.write(slot, cell, site),
                Change::Elements(elements) => {
                    for (index, (value, site)) in elements {
                        self.write_element(slot, index, value, site);
                    }
                }
            }
        }
        work
    }
}

/// Notes the present values of the elements that `olds` lists.
fn add_current(entry: Entry<Slot, Change>, olds: &BTreeMap<usize, (Var, u32)>, cell: &Cell) {
    if let Change::Elements(news) = entry.or_insert_with(|| Change::Elements(BTreeMap::new())) {
        // A later fork may have replaced the array, and will then replace this entry as well.
        let elements = cell.as_ref().map_or(&[][..], Value::elements);
        news.extend(olds.iter().filter_map(|(&i, &(_, site))| Some((i, (*elements.get(i)?, site)))));
    }
}

/// Merges what two paths did to `base`.
fn choose_change(condition: Condition, sides: [Option<Change>; 2], base: &Cell, sites: &mut Sites) -> Change {
    if let Some(whole @ Change::Whole(..)) = sides.iter().flatten().find(|s| matches!(s, Change::Whole(..))) {
        let site = whole.site();
        sites.enter(site);
        let cell = match sides.map(|side| changed(base, side)) {
            [Ok(yes), Ok(no)] => choose_value(condition, &yes, &no).ok_or(Absence::PathsDisagree),
            [Err(Absence::NeverAssigned), Ok(_)] | [Ok(_), Err(Absence::NeverAssigned)] => {
                Err(Absence::AssignedOnSomePaths)
            }
            [Err(absence), _] | [_, Err(absence)] => Err(absence),
        };
        return Change::Whole(cell, site);
    }
    let [yes, no] = sides.map(|side| match side {
        Some(Change::Elements(elements)) => elements,
        _ => BTreeMap::new(),
    });
    let base = base.as_ref().map_or(&[][..], Value::elements);
    let only_no = no.iter().filter(|(index, _)| !yes.contains_key(index));
    let merged = yes.iter().chain(only_no).map(|(&index, &(_, site))| {
        let [a, b] = [&yes, &no].map(|side| side.get(&index).map_or(base[index], |value| value.0));
        sites.enter(site);
        (index, (choose(condition, a, b), site))
    });
    Change::Elements(merged.collect())
}
