//! Divides work between lanes and threads.

use super::context::Context;
use advm_ir::kernel::LANES;
use advm_ir::room::Room;
use advm_ir::{Error, Result};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError};

/// The operations that threads run before the caller's monitor hears of progress again.
pub const WAVE_WORK: u64 = 1 << 27;
/// Less work than this is not worth waking a thread for.
const THREAD_WORK: u64 = 1 << 17;
const MOST_LANES: u64 = 128;
/// A pack is kept within about this many words, for the second-level cache.
const PACK_WORDS: u64 = 1 << 17;
/// With fewer lanes than this, dispatch costs more than the cache saves.
const AMPLE_LANES: u64 = 32;

/// The most threads that some operations could use. Asking starts none, so a forked process is safe.
pub fn most(work: u64) -> usize {
    static CORES: OnceLock<usize> = OnceLock::new();
    let cores = *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from));
    (work / THREAD_WORK).clamp(1, cores as u64) as usize
}

/// The threads to use, when the user allows `allowed`, or all for 0.
pub fn count(allowed: usize, work: u64) -> usize {
    let wanted = if allowed == 0 { most(work) } else { allowed.min(most(work)) };
    if wanted > 1 && has_threads() { wanted } else { 1 }
}

/// A forked process inherits the pool of threads but not the threads, and would wait for ever.
pub fn has_threads() -> bool {
    static OWNER: OnceLock<u32> = OnceLock::new();
    *OWNER.get_or_init(std::process::id) == std::process::id()
}

/// The lanes for `items` evaluations that take `words` each, when `room` of them fit in memory.
pub fn lanes(words: u64, items: u64, room: u64) -> usize {
    let width = LANES as u64;
    let most = (PACK_WORDS / words.max(1)).clamp(AMPLE_LANES, MOST_LANES).min(room) / width * width;
    if most == 0 || items < width / 2 {
        return 1;
    }
    items.div_ceil(items.div_ceil(most)).next_multiple_of(width) as usize
}

/// Runs tasks, each on whichever worker is free, and returns the error of the first that fails.
/// `work` is their operations, for the monitor.
pub fn share_out<W: Send, T: Send>(
    workers: &mut [W],
    mut tasks: impl Iterator<Item = T> + Send,
    context: &mut Context,
    work: u64,
    run: impl Fn(&mut W, &mut Context, T) -> Result<()> + Sync,
) -> Result<()> {
    if let [worker] = workers {
        return tasks.try_for_each(|task| run(worker, context, task));
    }
    let queue = Mutex::new((tasks.enumerate(), None::<(usize, Error)>));
    let (settings, locked) = (context.settings, || queue.lock().unwrap_or_else(|poisoned| poisoned.into_inner()));
    let next = || Some(locked()).filter(|queue| queue.1.is_none())?.0.next();
    let drain = |worker: &mut W| {
        let mut context = Context::worker(settings);
        while let Some((number, task)) = next() {
            if let Err(error) = run(worker, &mut context, task) {
                let first = &mut locked().1;
                if first.as_ref().is_none_or(|first| number < first.0) {
                    *first = Some((number, error));
                }
            }
        }
    };
    // A task may wait inside rayon, which then hands its thread other jobs. One of those must not wait for that task in turn.
    thread_local!(static IS_BUSY: Cell<bool> = const { Cell::new(false) });
    each(workers, &|worker| {
        if !IS_BUSY.replace(true) {
            drain(worker);
            IS_BUSY.set(false);
        }
    });
    drain(&mut workers[0]);
    let failure = locked().1.take();
    failure.map_or_else(|| context.watch.count(work), |(_, error)| Err(error))
}

/// The right to merge. It passes on when a task ends in any way, so that no later one waits for ever.
struct Turn<'a> {
    current: &'a AtomicUsize,
    own: usize,
}

impl Turn<'_> {
    /// The tasks before this one have all begun, and are of its size, so the wait is short.
    fn wait(&self) {
        for spins in (0u64..).take_while(|_| self.current.load(Ordering::Acquire) != self.own) {
            if spins < 1 << 10 { std::hint::spin_loop() } else { std::thread::yield_now() }
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.wait();
        self.current.store(self.own + 1, Ordering::Release);
    }
}

/// As [`share_out`], and merges each task straight after the one before it.
pub fn share_in_order<W: Send, T: Send>(
    workers: &mut [W],
    tasks: impl Iterator<Item = T> + Send,
    (context, work): (&mut Context, u64),
    run: impl Fn(&mut W, &mut Context, &T) -> Result<()> + Sync,
    merge: impl FnMut(&mut W, T) + Send,
) -> Result<()> {
    let (current, merge) = (AtomicUsize::new(0), Mutex::new(merge));
    share_out(workers, tasks.enumerate(), context, work, |worker, context, (own, task)| {
        let turn = Turn { current: &current, own };
        run(worker, context, &task)?;
        turn.wait();
        merge.lock().unwrap_or_else(PoisonError::into_inner)(worker, task);
        Ok(())
    })
}

fn each<W: Send>(workers: &mut [W], run: &(impl Fn(&mut W) + Sync)) {
    if let [worker] = workers {
        return run(worker);
    }
    let (left, right) = workers.split_at_mut(workers.len() / 2);
    rayon::join(|| each(left, run), || each(right, run));
}

/// A vector of zeros, or an error if the system has no memory for it.
pub fn zeros(len: usize) -> Result<Vec<f64>> {
    Room::new("allocate memory for the results").take(len.saturating_mul(size_of::<f64>()))?;
    Ok(vec![0.0; len])
}
