//! The progress bar. It appears on a terminal only, once the work has proved long.

use std::io::{IsTerminal, stderr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use advm::{Monitor, Progress};
use indicatif::{ProgressBar, ProgressStyle};

const PATIENCE: Duration = Duration::from_millis(500);

struct State {
    activity: String,
    /// When the terminal last showed something else.
    quiet_since: Instant,
    bar: Option<ProgressBar>,
}

/// There is one terminal, and whatever writes to it must clear the bar first.
static STATE: Mutex<Option<State>> = Mutex::new(None);

fn state() -> MutexGuard<'static, Option<State>> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts a new activity. Returns what the library reports its progress to, on a terminal.
pub fn start(activity: &str) -> Option<Monitor> {
    clear();
    if !stderr().is_terminal() {
        return None;
    }
    *state() = Some(State { activity: activity.to_owned(), quiet_since: Instant::now(), bar: None });
    Some(Arc::new(|progress: Progress| {
        show(progress.done, progress.total);
        true
    }))
}

/// Renames the activity, and shows it even if the library has had no time to report.
pub fn describe(activity: String) {
    if let Some(state) = &mut *state() {
        state.activity = activity;
    }
    show(0, 0);
}

fn show(done: u64, total: u64) {
    let mut state = state();
    let Some(state) = state.as_mut().filter(|state| state.quiet_since.elapsed() >= PATIENCE) else { return };
    let bar = state.bar.get_or_insert_with(|| ProgressBar::no_length().with_elapsed(PATIENCE));
    if bar.length().is_none_or(|length| (length == 0) != (total == 0)) {
        let template =
            if total == 0 { "{spinner} {msg} {elapsed}" } else { "{msg} {wide_bar} {percent:>3}% {elapsed}" };
        bar.set_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()));
    }
    bar.update(|bar| {
        bar.set_len(total);
        bar.set_pos(done);
    });
    bar.set_message(state.activity.clone());
}

/// Takes the bar off the screen. It comes back if the work goes on.
pub fn clear() {
    if let Some(state) = &mut *state() {
        state.quiet_since = Instant::now();
        if let Some(bar) = state.bar.take() {
            bar.finish_and_clear();
        }
    }
}
