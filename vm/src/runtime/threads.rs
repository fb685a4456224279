//! Divides work between lanes and threads.

use super::context::Context;
use advm_backend::Buffer;
use advm_ir::kernel::LANES;
use advm_ir::room::Room;
use advm_ir::{Error, Result};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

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
    let (settings, excused, locked) = (context.settings, &context.excused, || lock(&queue));
    let next = || Some(locked()).filter(|queue| queue.1.is_none())?.0.next();
    let drain = |worker: &mut W| {
        let mut context = Context { excused: excused.clone(), ..Context::worker(settings) };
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

/// Room for the results of a task, from when it starts until it is merged.
#[derive(Default)]
pub struct Tray(Mutex<(Buffer, Option<usize>)>);

/// With one tray to spare for each, a quick thread does not wait for a slow one.
pub fn trays(workers: usize) -> usize {
    if workers == 1 { 1 } else { 2 * workers }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Tells later tasks not to wait for one that has ended in any other way than well.
struct Alarm<'a>(&'a AtomicBool);

impl Drop for Alarm<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Release);
    }
}

/// As [`share_out`], for so many tasks by their numbers. Each fills a tray, and the trays are merged in the order of the tasks.
pub fn share_in_order<W: Send>(
    (workers, trays): (&mut [W], &mut [Tray]),
    tasks: usize,
    (context, work): (&mut Context, u64),
    run: impl Fn(&mut W, &mut Context, usize, &mut Buffer) -> Result<()> + Sync,
    merge: impl FnMut(usize, &mut Buffer) + Send,
) -> Result<()> {
    trays.iter().for_each(|tray| lock(&tray.0).1 = None);
    let (merged, has_failed, merge, trays) = (AtomicUsize::new(0), AtomicBool::new(false), Mutex::new(merge), &*trays);
    share_out(workers, 0..tasks, context, work, |worker, context, task| {
        // The tasks before this one have all begun, and are of its size, so the wait is short.
        let must_wait = || task >= merged.load(Ordering::Acquire) + trays.len();
        for spins in (0u64..).take_while(|_| must_wait()) {
            // If this one still has to wait, then it is an earlier one that has failed.
            if has_failed.load(Ordering::Acquire) && must_wait() {
                return Ok(());
            }
            if spins < 1 << 10 { std::hint::spin_loop() } else { std::thread::yield_now() }
        }
        let (alarm, tray) = (Alarm(&has_failed), &trays[task % trays.len()].0);
        let mut buffer = std::mem::take(&mut lock(tray).0);
        run(worker, context, task, &mut buffer)?;
        *lock(tray) = (buffer, Some(task));
        let mut merge = lock(&merge);
        for next in merged.load(Ordering::Acquire).. {
            let (buffer, finished) = &mut *lock(&trays[next % trays.len()].0);
            if *finished != Some(next) {
                break;
            }
            merge(next, buffer);
            merged.store(next + 1, Ordering::Release);
        }
        std::mem::forget(alarm);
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
