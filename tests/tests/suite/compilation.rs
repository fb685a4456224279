//! What the passes make of a trace: runs, merged repeats, and chains that change no result.

use crate::jet::Jet;
use crate::support::{assert_agrees, scattered};
use advm::{Error, Recorder, Schedule, Var, record};
use std::ops::{Add, Mul};

fn diffuse(steps: usize) -> impl Fn(&[Var]) -> Vec<Var> {
    move |x| (0..steps).fold(x.to_vec(), |u, _| (0..u.len()).map(|i| (u[i] + u[(i + 1) % u.len()]).sin()).collect())
}

#[test]
fn a_loop_is_rolled_back_into_maps() {
    let inspection = record(&scattered(200, 0), diffuse(20)).unwrap().inspect();
    assert!(inspection.operations >= 8000 && inspection.instructions < 400, "{inspection:?}");
}

#[test]
fn adjoint_memory_does_not_grow_with_the_run_time() {
    let recorder = Recorder::new().schedule(Schedule::Compact);
    let [short, long] = [20, 200].map(|steps| recorder.record(&scattered(50, 0), diffuse(steps)).unwrap().inspect());
    assert_eq!(short.adjoint_ram_bytes, long.adjoint_ram_bytes);
    assert!(long.adjoint_ram_bytes * 50 < long.flat_ram_bytes);
}

#[test]
fn dead_and_repeated_operations_are_dropped() {
    let lean = record(&[1.0], |x| vec![(x[0].sin() + x[0]).powi(2)]).unwrap();
    let wasteful = record(&[1.0], |x| {
        let _unused = x[0].exp().ln();
        vec![(x[0].sin() + x[0]) * (x[0].sin() + x[0])]
    });
    assert_eq!(wasteful.unwrap().inspect().operations, lean.inspect().operations);
}

#[test]
fn what_a_loop_does_not_change_is_recorded_once_for_all_windows() {
    let trips = 20_000;
    let tape = Recorder::new()
        .window(1000)
        .record(&[0.3, 0.7], |x| vec![(0..trips).fold(x[0], |y, _| y * (x[0].exp() * x[1]).sin() + x[1])]);
    let tape = tape.unwrap();
    assert_eq!(tape.inspect().operations, 3 + 2 * trips);
    assert_agrees(&tape, &[&[0.2, 0.9]], |x| vec![(0..trips).fold(x[0], |y, _| y * (x[0].exp() * x[1]).sin() + x[1])]);
}

/// Both products have one site. One repeats on every path and the other never does.
#[test]
fn what_every_path_repeats_is_computed_before_them() {
    let (paths, steps) = (200, 100);
    let tape = record(&scattered(steps, 0), |x| {
        let path = |start: usize| x.iter().fold(x[0] + start as f64, |s, &p| s + p * 0.01 * s.sin());
        (1..=paths).map(path).collect()
    });
    let inspection = tape.unwrap().inspect();
    let least = steps + paths * (1 + 3 * steps);
    assert!((least..least + least / 20).contains(&(inspection.operations as usize)), "{inspection:?}");
    assert!(inspection.instructions * 20 < inspection.operations, "{inspection:?}");
}

#[test]
fn operations_that_differ_in_the_sign_of_a_zero_are_not_merged() {
    let tape = record(&[1.0], |x| [0.0, -0.0, 0.0].map(|zero| (x[0] * zero).recip()).into()).unwrap();
    assert_eq!(tape.vm().primal(&[2.0]).unwrap().outputs, [f64::INFINITY, f64::NEG_INFINITY, f64::INFINITY]);
}

#[test]
fn a_repeated_comparison_is_still_checked() {
    let tape = record(&[1.0], |x| vec![(0..100).map(|_| if x[0] > 0.0 { x[0] } else { -x[0] }).sum()]).unwrap();
    assert_eq!(tape.vm().gradient(&[2.0]).unwrap(), [100.0]);
    assert!(matches!(tape.vm().gradient(&[-2.0]), Err(Error::Guard(_))));
}

/// Each loop reads what the one before wrote some places away, and one element of it throughout.
/// Loops that were fused would read those before they are written.
fn shifted_loops<T: Copy + Add<Output = T> + Mul<Output = T>>(x: &[T], shift: usize) -> Vec<T> {
    let len = x.len() - shift;
    let mut u = x.to_vec();
    for _ in 0..3 {
        let products: Vec<T> = (0..len).map(|i| u[i] * x[i]).collect();
        u[..len].copy_from_slice(&products);
        let sums: Vec<T> = (0..len).map(|i| u[i + shift] + u[i] * u[len - 1]).collect();
        u[shift..].copy_from_slice(&sums);
    }
    u
}

#[test]
fn loops_that_read_each_other_at_a_shift_keep_their_order() {
    for (len, shift) in [(9, 1), (33, 1), (70, 8), (130, 3), (130, 64)] {
        let tape = record(&scattered(len, 0), |x| shifted_loops(x, shift)).unwrap();
        assert_agrees(&tape, &[&scattered(len, 3)], |x: &[Jet]| shifted_loops(x, shift));
    }
}

#[test]
fn zero_absorbs_an_infinite_slope_in_a_map_that_feeds_one_input() {
    let mut factors = vec![2.0; 100];
    factors[37] = f64::INFINITY;
    let tape = record(&[1.0], |x| factors.iter().zip(0..).map(|(&c, k)| x[0] * (c + f64::from(k))).collect()).unwrap();
    let mut weights = vec![0.0; 100];
    (weights[1], weights[99]) = (1.0, 1.0);
    for mut vm in advm_tests::vms(&tape) {
        assert_eq!(vm.adjoint(&[3.0], &weights).unwrap().adjoint, [3.0 + 101.0]);
    }
}
