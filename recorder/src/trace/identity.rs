//! Identifiers of recorded values. They are unique in the whole process, which is how a value is
//! recognised when it turns up outside its recording.

use crate::value::Id;
use advm_vm::{Error, Site};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

/// Recordings take numbers this many at a time.
const CHUNK: u64 = 1 << 22;

static NEXT_NUMBER: AtomicU64 = AtomicU64::new(CHUNK);

/// Where another thread leaves an error for a recording.
type Alarm = Arc<OnceLock<Error>>;

/// The numbers of all recordings under way.
static OWNERS: Mutex<Vec<(Range<u64>, Alarm)>> = Mutex::new(Vec::new());

impl Id {
    /// Fails the recording that this belongs to, if that is still under way on some other thread.
    pub(super) fn report_stray(self, site: impl FnOnce() -> Site) {
        let owners = OWNERS.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, alarm)) = owners.iter().find(|(numbers, _)| numbers.contains(&self.number())) {
            let message = "a Var was used outside its recording, on another thread, where nothing records it: \
                           use `Ensemble` or `preaccumulate_each` for parallel work";
            alarm.get_or_init(|| Error::recording(message, Some(site())));
        }
    }
}

/// The numbers of one recording.
#[derive(Default)]
pub(crate) struct Numbering {
    /// Those used, in rising order, each with how many came before it.
    used: Vec<(Range<u64>, u64)>,
    /// The end of those that the last range may grow into.
    end: u64,
    alarm: Alarm,
}

impl Numbering {
    /// The next number, with at least `wanted` free ones in a row from it on.
    pub(super) fn room(&mut self, wanted: u64) -> u64 {
        let next = self.used.last().map_or(0, |(numbers, _)| numbers.end);
        if self.end - next >= wanted.max(1) {
            return next;
        }
        let count = wanted.max(1).next_multiple_of(CHUNK);
        let first = NEXT_NUMBER.fetch_add(count, Ordering::Relaxed);
        self.used.push((first..first, self.count()));
        self.end = first + count;
        OWNERS.lock().unwrap_or_else(PoisonError::into_inner).push((first..self.end, self.alarm.clone()));
        first
    }

    pub(super) fn advance(&mut self, count: u64) {
        if let Some((numbers, _)) = self.used.last_mut() {
            numbers.end += count;
        }
    }

    /// The values in finished windows.
    pub fn count(&self) -> u64 {
        self.used.last().map_or(0, |(numbers, before)| before + numbers.end - numbers.start)
    }

    /// Whether a value is of this recording.
    pub fn owns(&self, id: Id) -> bool {
        self.position(id).is_some()
    }

    /// How many values of the recording came before this one, if it is one of them.
    pub fn position(&self, id: Id) -> Option<u64> {
        let later = self.used.partition_point(|(numbers, _)| numbers.start <= id.number());
        let (numbers, before) = self.used[..later].last()?;
        let end = if later == self.used.len() { self.end } else { numbers.end };
        (id.number() < end).then(|| before + id.number() - numbers.start)
    }

    pub fn alarm(&self) -> Option<Error> {
        self.alarm.get().cloned()
    }
}

impl Drop for Numbering {
    fn drop(&mut self) {
        OWNERS.lock().unwrap_or_else(PoisonError::into_inner).retain(|(_, alarm)| !Arc::ptr_eq(alarm, &self.alarm));
    }
}
