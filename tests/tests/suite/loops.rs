//! The loops that the recorder finds in plain code.

use crate::jet::Jet;
use crate::support::{assert_agrees, failure, scattered};
use advm::{Error, Loop, Mode, Recorder, Schedule, Site, Tape, Var, frontend, record};
use advm_tests::vms;
use std::ops::{Add, Mul};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

fn loops(tape: &Tape) -> Vec<Loop> {
    tape.vm().execution(Mode::Adjoint).unwrap().loops
}

fn share_in_lanes(tape: &Tape) -> f64 {
    let in_lanes: u64 = loops(tape).iter().filter(|found| found.in_lanes).map(|found| found.operations).sum();
    in_lanes as f64 / tape.inspect().operations as f64
}

#[test]
fn a_loop_has_its_line_and_its_rows_and_is_no_structure() {
    let (tape, line) = (record(&[1.0; 1000], |x| vec![x.iter().map(|&x| x * x.sin()).sum()]).unwrap(), line!());
    let found = &loops(&tape)[0];
    assert_eq!((found.site.as_ref().unwrap().line(), found.in_lanes, &found.reason), (line, true, &None));
    assert!(found.rows >= 999 && tape.inspect().kernels <= 2);
    assert!((2999..=3000).contains(&tape.inspect().operations));
    assert!(tape.members().is_none() && tape.vm().plan(Mode::Adjoint).unwrap().structures.is_empty());
}

#[test]
fn a_recurrence_names_the_line_that_reads_the_trip_before() {
    let line = line!() + 4;
    let tape = record(&[0.5], |x| {
        let mut y = x[0];
        for _ in 0..100 {
            y = y.cos();
        }
        vec![y]
    });
    let reason = loops(&tape.unwrap())[0].reason.clone().unwrap();
    assert!(reason.contains("reads the one before") && reason.contains(&format!("loops.rs:{line}:")), "{reason}");
}

#[test]
fn the_compact_schedule_rolls_loops_but_uses_no_lanes() {
    let tape = Recorder::new().schedule(Schedule::Compact).record(&[1.0; 100], |x| x.iter().map(|x| x.exp()).collect());
    let found = &loops(&tape.unwrap())[0];
    assert!(found.rows == 100 && !found.in_lanes && found.reason.as_ref().unwrap().contains("compact"));
}

#[test]
fn trips_that_branch_at_random_run_in_lanes_wherever_a_window_starts() {
    for window in 20_000..20_012 {
        let tape = Recorder::new().window(window).record(&[0.5, 0.1], |x| {
            let mut loss = Var::constant(0.0);
            for t in scattered(8000, 0) {
                let residual = (x[0] * t + x[1]) * t - t;
                loss += if residual < 0.0 { residual * residual * 0.5 } else { residual - 0.5 };
            }
            vec![loss]
        });
        assert!(share_in_lanes(&tape.unwrap()) > 0.8, "windows of {window}");
    }
}

fn paths<T: Copy + From<f64> + Add<Output = T> + Mul<Output = T>>(x: &[T]) -> Vec<T> {
    let path = |number| scattered(300, number).into_iter().fold(x[0], |y, noise| y + y * x[1] * T::from(noise / 50.0));
    vec![(0..43).map(path).fold(T::from(0.0), |total, y| total + y * y)]
}

#[test]
fn long_serial_paths_run_side_by_side() {
    let tape = record(&[1.0, 0.5], paths).unwrap();
    assert!(share_in_lanes(&tape) > 0.8);
    assert_agrees(&tape, &[&[0.7, 0.9]], paths::<Jet>);
}

#[test]
fn a_loop_that_is_spelled_out_is_rolled_and_each_guard_keeps_its_line() {
    let tape = record(&[1.0; 100], |x| {
        let term = |(line, &x): (u32, &Var)| {
            frontend::set_site(Some(&Site::new("long", line, 1)));
            if x > 0.0 { x.exp() * 2.0 } else { x }
        };
        (1..).zip(x).map(term).collect()
    });
    let tape = tape.unwrap();
    assert!(share_in_lanes(&tape) > 0.9);
    for mut vm in vms(&advm_tests::reloaded(&tape)) {
        for row in [0, 5, 43, 99] {
            let mut x = [1.0; 100];
            x[row] = -2.0;
            assert_eq!(failure(vm.primal(&x), &["-2.0"]).site().unwrap().line(), row as u32 + 1);
        }
    }
}

#[test]
fn a_monitor_stops_a_loop_on_each_back_end() {
    let tape = record(&[0.5], |x| vec![(0..1_100_000).fold(x[0], |y, _| y * 0.5 + 1.0)]).unwrap();
    for mut vm in vms(&tape) {
        let calls = Arc::new(AtomicU64::new(0));
        let counted = calls.clone();
        vm.set_monitor(Some(Arc::new(move |progress| {
            counted.fetch_add(1, Ordering::Relaxed);
            assert!(progress.done < 1_500_000);
            false
        })));
        assert!(matches!(vm.primal(&[0.5]), Err(Error::Interrupted)));
        assert_eq!(calls.load(Ordering::Relaxed), 1);
    }
}

#[test]
fn a_small_tape_keeps_its_guards_and_its_zero_rule_when_it_is_called_again_and_again() {
    let tape = record(&[1.0, 1.0], |x| vec![if x[1] > 0.0 { x[0].sqrt() * x[0] } else { x[1] }]).unwrap();
    let mut vm = tape.vm();
    for _ in 0..3 {
        (0..2000).for_each(|_| assert_eq!(vm.gradient(&[4.0, 1.0]).unwrap(), [3.0, 0.0]));
        failure(vm.gradient(&[4.0, -1.0]), &["-1.0"]);
        assert_eq!(vm.gradient(&[4.0, 1.0]).unwrap(), [3.0, 0.0]);
        assert_eq!(vm.gradient(&[0.0, 1.0]).unwrap(), [0.0, 0.0]);
    }
}

#[test]
fn sparse_rows_of_unequal_length_run_in_lanes() {
    fn product<T: Copy + From<f64> + Add<Output = T> + Mul<Output = T>>(x: &[T]) -> Vec<T> {
        let entries = |row: usize| scattered(1 + row * row % 11, row).into_iter().enumerate();
        let term = |row: usize, (k, entry): (usize, f64)| x[(7 * row + 13 * k * k) % x.len()] * T::from(entry);
        (0..900).map(|row| entries(row).fold(T::from(0.0), |total, entry| total + term(row, entry))).collect()
    }
    let tape = record(&scattered(40, 0), product).unwrap();
    assert!(share_in_lanes(&tape) > 0.8);
    assert_agrees(&tape, &[&scattered(40, 1)], product::<Jet>);
}

#[test]
fn a_chain_of_maxima_splits_a_tie_in_pairs_whether_or_not_its_loop_is_found() {
    for count in [3, 40, 20_000] {
        let tape = record(&scattered(count, 1), |x| x.iter().copied().reduce(|a, b| a.max(b)).into_iter().collect());
        let tape = tape.unwrap();
        let mut vm = tape.vm();
        let slopes = vm.gradient(&vec![1.0; count]).unwrap();
        assert_eq!(slopes[count - 2..], [0.25, 0.5]);
    }
}
