//! What a replay takes from the heap.

use crate::fence;
use crate::support::{CLOSE, Model, failure, query, scattered, tighten};
use advm::{Ensemble, Error, Mode, Recorder, Tape, Var, record, repeat};
use advm_tests::MODES;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static HELD: Cell<i64> = const { Cell::new(0) };
    static PEAK: Cell<i64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every request goes unchanged to the fence or to the system's allocator, and returns there.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        HELD.set(HELD.get() + layout.size() as i64);
        PEAK.set(PEAK.get().max(HELD.get()));
        // SAFETY: the caller keeps the same contract.
        fence::allocate(layout).unwrap_or_else(|| unsafe { System.alloc(layout) })
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - layout.size() as i64);
        if !fence::release(pointer, layout) {
            // SAFETY: the caller keeps the same contract.
            unsafe { System.dealloc(pointer, layout) }
        }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The most bytes that this thread held during the work, beyond those it held before.
pub fn peak_bytes(work: impl FnOnce()) -> u64 {
    let before = HELD.get();
    PEAK.set(before);
    work();
    (PEAK.get() - before) as u64
}

fn step(u: &[Var]) -> Vec<Var> {
    (0..u.len()).map(|i| u[i] + 0.01 * (u[i] * u[(i + 1) % u.len()]).cos()).collect()
}

fn long_tapes(steps: usize) -> [Tape; 2] {
    let x = scattered(100, 0);
    let flat = Recorder::new().block(2000).record(&x, |x| (0..steps).fold(x.to_vec(), |u, _| step(&u)));
    [flat.unwrap(), record(&x, |x| repeat(steps, x, |_, u| step(u))).unwrap()]
}

#[test]
fn replay_allocates_nothing_after_the_first_call() {
    let others: [Model; 6] = [
        step,
        |x| Ensemble::new(50).sum(|member| step(&[x[0], member.normal(0.0)])),
        |x| advm::preaccumulate(|| step(x)),
        |x| advm::solve(x, &x[..2]),
        |x| advm::matmul(x, x, [2, 2, 2]),
        |x| advm::find_root(&[1.0.into()], |y| vec![y[0] * y[0] - x[0]]),
    ];
    let others = others.map(|function| record(&[4.0, 1.0, 2.0, 3.0], function).unwrap());
    for (number, tape) in long_tapes(100).iter().chain(&others).enumerate() {
        for tight in [false, true] {
            let (mut vm, query) = (tape.vm(), query(tape, tape.inputs().values()));
            vm.set_threads(1);
            if tight {
                tighten(&mut vm, 0);
            }
            for mode in MODES {
                query.run(&mut vm, mode).unwrap();
                let before = ALLOCATIONS.get();
                vm.run(mode, &query.x, &query.v, &query.w).unwrap();
                assert_eq!(ALLOCATIONS.get() - before, 0, "tape {number}, {mode:?}, tight: {tight}");
            }
        }
    }
}

#[test]
fn a_replay_stays_within_its_budget() {
    for tape in long_tapes(1500) {
        let query = query(&tape, tape.inputs().values());
        for mode in [Mode::Adjoint, Mode::TangentOverAdjoint] {
            let expected = query.run(&mut tape.vm(), mode).unwrap();
            for budget in [300_000, 1_000_000] {
                let used = peak_bytes(|| {
                    let mut vm = tape.vm();
                    vm.set_threads(1);
                    vm.set_memory(budget);
                    expected.compare(&query.run(&mut vm, mode).unwrap(), mode, CLOSE).unwrap();
                });
                assert!(used <= budget, "{mode:?} took {used} bytes of {budget}: {tape:?}");
            }
        }
    }
}

#[test]
fn a_budget_that_is_too_small_names_the_exact_minimum() {
    for tape in long_tapes(100) {
        let (mut vm, query) = (tape.vm(), query(&tape, tape.inputs().values()));
        let expected = query.run(&mut vm, Mode::Adjoint).unwrap();
        vm.set_memory(10);
        let Err(Error::Budget { minimum, .. }) = query.run(&mut vm, Mode::Adjoint) else {
            panic!("ten bytes were enough")
        };
        vm.set_memory(minimum - 1);
        failure(query.run(&mut vm, Mode::Adjoint), &[&minimum.to_string()]);
        vm.set_memory(minimum);
        assert!(vm.plan(Mode::Adjoint).unwrap().forward_sweeps > 1.0);
        expected.compare(&query.run(&mut vm, Mode::Adjoint).unwrap(), Mode::Adjoint, CLOSE).unwrap();
    }
}
