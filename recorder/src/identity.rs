//! Identifiers of recorded values. They are unique in the whole process, which is how a value is
//! recognised when it turns up outside its recording.

use crate::value::Id;
use advm_vm::{Error, Site};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

/// The most values in one recording.
pub(crate) const MOST_VALUES: u64 = 1 << 40;
/// Each recording under way has a range of this many numbers to itself. A later one gets what it has left.
const RANGE: u64 = 1 << 44;
/// More than a recording has given out beyond those that it has counted.
const MARGIN: u64 = 1 << 24;

/// Where another thread leaves an error for a recording.
type Alarm = Arc<OnceLock<Error>>;

struct Ranges {
    count: u64,
    /// The first unused number of each range that is free.
    free: Vec<u64>,
    /// The first number of each recording under way.
    owners: Vec<(u64, Alarm)>,
}

fn ranges() -> MutexGuard<'static, Ranges> {
    static RANGES: Mutex<Ranges> = Mutex::new(Ranges { count: 0, free: Vec::new(), owners: Vec::new() });
    RANGES.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Id {
    /// Fails the recording that this belongs to, if that is still under way on some other thread.
    pub(crate) fn report_stray(self, site: impl FnOnce() -> Site) {
        if let Some((_, alarm)) = ranges().owners.iter().find(|owner| self.number().wrapping_sub(owner.0) < MOST_VALUES)
        {
            let message = "a Var was used outside its recording, on another thread, where nothing records it: \
                           use `Ensemble` or `preaccumulate_each` for parallel work";
            alarm.get_or_init(|| Error::recording(message, Some(site())));
        }
    }
}

/// The numbers of one recording. A value's *position* is how many came before it.
pub(crate) struct Numbering {
    pub first: u64,
    /// The number of the first operation that is still pending.
    pub next: u64,
    alarm: Alarm,
}

impl Numbering {
    pub fn new() -> Numbering {
        let (mut ranges, alarm) = (ranges(), Alarm::default());
        let first = ranges.free.pop().unwrap_or_else(|| {
            ranges.count += 1;
            ranges.count * RANGE
        });
        ranges.owners.push((first, alarm.clone()));
        Numbering { first, next: first, alarm }
    }

    /// The values before those that are pending.
    pub fn count(&self) -> u64 {
        self.next - self.first
    }

    /// Whether a value is of this recording.
    #[inline]
    pub fn owns(&self, id: Id) -> bool {
        id.number().wrapping_sub(self.first) < MOST_VALUES
    }

    pub fn alarm(&self) -> Option<Error> {
        self.alarm.get().cloned()
    }
}

impl Drop for Numbering {
    fn drop(&mut self) {
        let (mut ranges, unused) = (ranges(), self.next + MARGIN);
        ranges.owners.retain(|owner| owner.0 != self.first);
        if unused + 2 * MOST_VALUES <= self.first / RANGE * RANGE + RANGE {
            ranges.free.push(unused);
        }
    }
}
