//! Writes a script, and ends a chain wherever going tile by tile would change what it computes.

use super::script::{Address, Closing, REDUCTIONS, Script, Space, Step, Task};
use crate::real::WIDTH;

/// A chain that has touched this many ranges ends where that costs nothing. It bounds the time of the checks.
const AMPLE_ACCESSES: usize = 12;
const MOST_ACCESSES: usize = 32;

/// How a chain touches the slot file, from a slot on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    None,
    Read(u32),
    Write(u32),
    /// Every tile reads this one slot.
    ReadOne(u32),
    /// A closing changes this one slot.
    WriteLater(u32),
}

impl Access {
    pub fn reading(address: Address) -> Access {
        match address.space() {
            Space::Slots if address.is_uniform() => Access::ReadOne(address.at()),
            Space::Slots => Access::Read(address.at()),
            _ => Access::None,
        }
    }

    pub fn writing(address: Address) -> Access {
        match address.space() {
            Space::Slots if address.is_uniform() => Access::WriteLater(address.at()),
            Space::Slots => Access::Write(address.at()),
            _ => Access::None,
        }
    }

    /// Ranges may share slots only if each element keeps to its own.
    #[inline]
    fn forbids(self, later: Access, len: u32) -> bool {
        use Access::{Read, ReadOne, Write, WriteLater};
        match (self, later) {
            (Write(a), Read(b) | Write(b)) | (Read(a), Write(b)) => a != b && a.abs_diff(b) < len,
            (ReadOne(slot), Write(first)) | (Write(first), ReadOne(slot)) => slot.wrapping_sub(first) < len,
            (WriteLater(slot), Read(first) | Write(first)) => slot.wrapping_sub(first) < len,
            (WriteLater(a), ReadOne(b)) => a == b,
            _ => false,
        }
    }
}

#[derive(Default)]
pub(super) struct Writer {
    pub script: Script,
    /// Of the open chain.
    len: u32,
    first_step: u32,
    first_closing: u32,
    accesses: Vec<Access>,
    reductions: usize,
    /// The memory that equals the tile in the registers.
    pub held: Option<Address>,
}

impl Writer {
    pub fn start(&mut self) {
        let Script { tasks, steps, closings, sums } = &mut self.script;
        tasks.clear();
        steps.clear();
        closings.clear();
        sums.clear();
        (self.first_step, self.first_closing) = (0, 0);
    }

    /// Before an instruction that starts from one of `sources`.
    #[inline]
    pub fn begin(&mut self, len: u32, sources: &[Address]) {
        let goes_on = self.held.is_some_and(|held| sources.contains(&held));
        let most = if goes_on { MOST_ACCESSES } else { AMPLE_ACCESSES };
        if len != self.len || self.accesses.len() >= most || self.reductions + crate::elemental::MAX_ARITY > REDUCTIONS
        {
            self.close();
        }
        self.len = len;
    }

    /// Makes room for accesses that do not forbid each other.
    #[inline]
    pub fn admit(&mut self, accesses: &[Access]) {
        let is_forbidden = |&later: &Access| {
            later != Access::None && self.accesses.iter().any(|earlier| earlier.forbids(later, self.len))
        };
        if accesses.iter().any(is_forbidden) {
            self.close();
        }
        for &access in accesses {
            if access != Access::None && !self.accesses.contains(&access) {
                self.accesses.push(access);
            }
        }
    }

    #[inline]
    pub fn hold(&mut self, address: Address) {
        if self.held.replace(address) != Some(address) {
            self.step(Step::Load(address));
        }
    }

    #[inline]
    pub fn step(&mut self, step: Step) {
        self.script.steps.push(step);
    }

    pub fn closing(&mut self, closing: Closing) {
        self.script.closings.push(closing);
    }

    /// Returns where in scratch memory the partial sums go.
    pub fn reduction(&mut self, slot: u32) -> u32 {
        let partials = (self.reductions * WIDTH) as u32;
        self.reductions += 1;
        self.closing(Closing::Total { partials, slot });
        partials
    }

    pub fn task(&mut self, task: Task) {
        self.close();
        self.script.tasks.push(task);
    }

    pub fn close(&mut self) {
        let steps = self.first_step..self.script.steps.len() as u32;
        let closings = self.first_closing..self.script.closings.len() as u32;
        (self.first_step, self.first_closing, self.reductions, self.held) = (steps.end, closings.end, 0, None);
        self.accesses.clear();
        if !steps.is_empty() || !closings.is_empty() {
            self.script.tasks.push(Task::Chain { len: self.len, steps, closings });
        }
    }
}
