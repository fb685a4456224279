//! Calls, ensembles, loops and preaccumulation, beyond what random programs reach.

use crate::jet::Jet;
use crate::support::{CLOSE, assert_agrees, failure, located_failure, query, scattered};
use advm::{Batch, Ensemble, Mode, Recorder, Reversal, Scan, Tape, Var, call, call_with, record, repeat, repeat_while};
use advm_tests::{MODES, Results, Tolerance, vms};

fn newton_square_root(p: Var, limit: usize) -> Var {
    let unfinished = |x: &[Var]| (x[0] * x[0] - p).abs().greater(1e-15 * p);
    repeat_while(limit, &[p + 1.0], unfinished, |_, x| vec![0.5 * (x[0] + p / x[0])])[0]
}

#[test]
fn a_while_loop_is_right_where_it_needs_other_trip_counts() {
    let tape = record(&[2.0], |p| vec![newton_square_root(p[0], 100)]).unwrap();
    assert_agrees(&tape, &[&[2.0], &[1e6], &[0.01], &[9.0]], |p| vec![p[0].sqrt()]);
}

#[test]
fn members_may_need_different_trip_counts() {
    let tape = record(&[2.0], |p| {
        Ensemble::new(21).collect(|member| vec![newton_square_root(p[0] * member.index().exp(), 100)])
    });
    assert_agrees(&tape.unwrap(), &[&[0.5], &[30.0]], |p| {
        (0..21).map(|k| (p[0] * f64::from(k).exp()).sqrt()).collect()
    });
}

#[test]
fn a_finished_lane_does_not_suffer_from_further_trips() {
    // One more trip would take the logarithm of a negative number, and fail the guard.
    let tape = record(&[20.0], |x| {
        repeat_while(9, x, |y| y[0].greater(0.0), |_, y| vec![if y[0] > 0.0 { y[0].ln() } else { y[0] }])
    });
    assert_agrees(&tape.unwrap(), &[&[0.5], &[-1.0], &[2.0], &[1e5]], |x| {
        std::iter::successors(Some(x[0]), |y| Some(y.ln())).find(|y| y.value <= 0.0).into_iter().collect()
    });
}

#[test]
fn a_while_loop_stops_at_its_limit() {
    let halvings = |x: &[Var]| repeat_while(3, x, |y| y[0].greater(1.0), |_, y| vec![y[0] * 0.5]);
    located_failure(record(&[9.0], halvings), &["3"]);
    let mut vm = record(&[2.0], halvings).unwrap().vm();
    for mode in MODES {
        located_failure(vm.run(mode, &[9.0], &[1.0], &[1.0]), &["3"]);
        assert_eq!(vm.run(mode, &[8.0], &[1.0], &[1.0]).unwrap().outputs, [1.0]);
    }
    let results = vm.batch(Mode::Adjoint, &Batch::new(3, &[8.0, 9.0, 0.5])).unwrap();
    Tolerance::Bits.assert(results.all().adjoint, &[0.125, f64::NAN, 1.0]);
}

#[test]
fn a_scan_reads_and_returns_a_row_at_each_step() {
    for (steps, width) in [(0, 1), (1, 2), (7, 1), (7, 0), (500, 2), (500, 0)] {
        let data = scattered(2 * steps, 3);
        let tape = record(&[0.1, 0.2], |x| {
            let values: Vec<Var> = (0..steps).map(|k| x[k % 2] * k as f64 * 0.01).collect();
            let (last, rows) = Scan::new(steps).data(data.clone()).values(&values).run(&x[..width], |step, state| {
                let input = step.data()[0] * x[0] + step.values()[0] + 0.001 * step.index();
                let next: Vec<Var> = state.iter().rev().map(|&own| (0.5 * own + input).sin()).collect();
                (next, vec![state.iter().fold(input, |product, &own| product * own), step.data()[1], 1.0.into()])
            });
            [last, rows].concat()
        });
        assert_agrees(&tape.unwrap(), &[&[0.3, -0.4]], |x| {
            let (mut state, mut rows) = (x[..width].to_vec(), Vec::new());
            for (k, data) in data.chunks(2).enumerate() {
                let input = x[0] * data[0] + x[k % 2] * k as f64 * 0.01 + 0.001 * k as f64;
                rows.extend([state.iter().fold(input, |product, &own| product * own), data[1].into(), 1.0.into()]);
                state = state.iter().rev().map(|&own| (own * 0.5 + input).sin()).collect();
            }
            [state, rows].concat()
        });
    }
}

#[test]
fn a_scan_of_a_wide_state_is_right_whether_or_not_its_steps_fill_their_last_pack() {
    const WIDTH: usize = 200;
    macro_rules! diffused {
        ($y:expr, $rate:expr, $source:expr) => {
            (0..WIDTH).map(|i| $y[i] + ($y[(i + 1) % WIDTH] - $y[i]).sin() * $rate + $source).collect()
        };
    }
    let point = scattered(WIDTH + 1, 4);
    for steps in [8, 37, 64] {
        let data = scattered(steps, 5);
        let tape = record(&[0.1; WIDTH + 1], |x| {
            let values: Vec<Var> = (0..steps).map(|k| x[k] * 0.01).collect();
            let (last, rows) = Scan::new(steps).data(data.clone()).values(&values).run(&x[..WIDTH], |step, y| {
                let source = step.values()[0] * step.data()[0] + step.index() * 1e-3;
                (diffused!(y, x[WIDTH], source), vec![y[0] * y[7]])
            });
            [last, rows].concat()
        });
        let tape = tape.unwrap();
        let query = query(&tape, &point);
        let reference = |x: &[Jet]| {
            let (mut y, mut rows) = (x[..WIDTH].to_vec(), Vec::new());
            for (k, &data) in data.iter().enumerate() {
                rows.push(y[0] * y[7]);
                y = diffused!(y, x[WIDTH], (x[k] * 0.01 * data + k as f64 * 1e-3));
            }
            [y, rows].concat()
        };
        let (expected, _) = crate::jet::differentiate(reference, &query);
        for mut vm in vms(&tape) {
            query.check(&mut vm, &expected, CLOSE).unwrap();
            crate::support::tighten(&mut vm, 100_000);
            query.check(&mut vm, &expected, CLOSE).unwrap();
        }
    }
}

#[test]
fn a_scan_refuses_rows_and_states_that_do_not_fit() {
    let scan = |data: usize, returned: usize| {
        record(&[1.0], |x| {
            let body = |_: &advm::Step, state: &[Var]| (vec![state[0]; returned], vec![state[0]]);
            let (last, rows) = Scan::new(3).data(vec![0.0; data]).run(x, body);
            vec![last[0] + rows[2]]
        })
    };
    located_failure(scan(4, 1), &["3 steps", "4 numbers"]);
    located_failure(scan(3, 2), &["has 1 values", "returns 2"]);
}

#[test]
fn long_loops_are_right_at_every_budget() {
    const STEPS: usize = 300;
    let step = |t: Var, y: &[Var]| vec![y[0] + 0.01 * y[1], y[1] - 0.01 * (y[0] + 0.001 * t).sin(), y[2] + 1.0];
    let start = |x: &[Var]| [x[0], x[1], Var::default()];
    let tapes = [
        record(&[0.1, 0.2], |x| repeat(STEPS, &start(x), step)),
        record(&[0.1, 0.2], |x| repeat_while(1_000_000, &start(x), |y| y[2].less(STEPS as f64), step)),
    ];
    let flat = record(&[0.1, 0.2], |x| (0..STEPS).fold(start(x).to_vec(), |y, t| step((t as f64).into(), &y))).unwrap();
    let query = query(&flat, &[0.7, -0.3]);
    let expected = query.run(&mut flat.vm(), Mode::TangentOverAdjoint).unwrap();
    for tape in tapes {
        let mut vm = tape.unwrap().vm();
        for slack in [0, 50, 200, 500, 1000, 3000, 10_000, 100_000] {
            crate::support::tighten(&mut vm, slack);
            query.check(&mut vm, &expected, CLOSE).unwrap();
        }
    }
}

#[test]
fn a_state_may_be_permuted_passed_through_or_made_constant() {
    let tape = record(&[0.3, 0.5, 0.7], |x| {
        repeat(5, &[x[0], x[1], x[2], 1.0.into(), x[0], x[1]], |_, y| {
            vec![y[1], y[0] * y[3], y[2], y[4], x[2], 2.0.into()]
        })
    });
    assert_agrees(&tape.unwrap(), &[&[1.1, 0.9, -1.2]], |x| {
        let start = vec![x[0], x[1], x[2], 1.0.into(), x[0], x[1]];
        (0..5).fold(start, |y, _| vec![y[1], y[0] * y[3], y[2], y[4], x[2], 2.0.into()])
    });
}

/// Estimates `E[(a + b Z)²] + 1 = a² + b² + 1`.
fn second_moment(members: usize) -> Tape {
    let tape = Recorder::new().record_named(|ports| {
        let (x, seed) = (ports.inputs("x", &[1.0, 2.0]), ports.parameter("seed", 1.0));
        let sum = Ensemble::new(members).seed(seed).sum(|member| vec![(x[0] + x[1] * member.normal(0.0)).powi(2)]);
        ports.output("moment", sum[0] / members as f64 + 1.0);
    });
    tape.unwrap()
}

#[test]
fn an_ensemble_draws_normal_numbers_from_its_seed() {
    let mut vm = second_moment(200_000).vm();
    let gradients = [1.0, 2.0, 1.0].map(|seed| {
        vm.set_parameter("seed", &[seed]).unwrap();
        vm.gradient(&[0.5, 1.0]).unwrap().to_vec()
    });
    // Five standard errors.
    gradients.iter().for_each(|gradient| Tolerance::OfLargest(0.017).assert(gradient, &[1.0, 2.0]));
    assert!(gradients[0] == gradients[2] && gradients[0] != gradients[1]);
    assert!(vm.tape().to_bytes().unwrap().len() < 2000);
}

#[test]
fn an_ensemble_gives_the_same_bits_on_any_number_of_threads() {
    let tape = second_moment(50_003);
    let query = query(&tape, &[1.0, 2.0]);
    for mut vm in vms(&tape) {
        for mode in MODES {
            vm.set_threads(1);
            let alone = query.run(&mut vm, mode).unwrap();
            Tolerance::Bits.assert(&alone.outputs, tape.outputs().values());
            for threads in [2, 3, 7] {
                vm.set_threads(threads);
                alone.compare(&query.run(&mut vm, mode).unwrap(), mode, Tolerance::Bits).unwrap();
            }
        }
    }
}

#[test]
fn ranges_of_members_add_up_to_the_whole() {
    let tape = second_moment(1000);
    assert_eq!(tape.members(), Some(1000));
    let (mut vm, query) = (tape.vm(), query(&tape, &[0.5, 1.5]));
    let flatten = |r: Results| [r.outputs, r.tangent, r.adjoint, r.tangent_over_adjoint].concat();
    let mut rest = flatten(query.run(&mut vm, Mode::TangentOverAdjoint).unwrap());
    for range in [0..0, 0..3, 3..3, 3..517, 517..1000] {
        vm.set_members(range).unwrap();
        let part = flatten(query.run(&mut vm, Mode::TangentOverAdjoint).unwrap());
        rest.iter_mut().zip(part).for_each(|(rest, part)| *rest -= part);
    }
    CLOSE.assert(&rest, &[0.0; 6]);
    failure(vm.set_members(900..1001), &["1000"]);
}

#[test]
fn ranges_are_refused_where_parts_would_not_add_up() {
    let tape = record(&[1.0], |x| vec![Ensemble::new(9).sum(|member| vec![x[0] * member.index()])[0].sqrt()]).unwrap();
    assert_eq!(tape.members(), None);
    assert!(tape.vm().set_members(0..4).is_err());
}

#[test]
fn a_called_tape_is_stored_once_and_either_reversal_is_right() {
    let noise = crate::support::scattered(300, 0);
    let inner = record(&[0.1], |x| vec![noise.iter().fold(x[0], |y, &c| y + 0.01 * (y * c).sin())]).unwrap();
    for reversal in [Reversal::Auto, Reversal::Split, Reversal::Joint] {
        let tape = record(&[0.3], |x| (0..10).fold(x.to_vec(), |y, _| call_with(&inner, &y, reversal))).unwrap();
        assert!(tape.to_bytes().unwrap().len() < 2 * inner.to_bytes().unwrap().len());
        let step = |y: Jet, &c: &f64| y + (y * c).sin() * 0.01;
        assert_agrees(&tape, &[&[0.8]], |x| vec![noise.repeat(10).iter().fold(x[0], step)]);
    }
}

#[test]
fn mismatched_shapes_are_errors_with_a_site() {
    let inner = record(&[1.0; 3], <[Var]>::to_vec).unwrap();
    located_failure(record(&[1.0; 2], |x| call(&inner, x)), &["2", "3"]);
    located_failure(record(&[1.0; 2], |x| repeat(4, x, |_, y| vec![y[0]; 3])), &["2", "3"]);
    located_failure(record(&[1.0], |x| Ensemble::new(3).data([0.0; 7]).sum(|_| x.to_vec())), &["3", "7"]);
    located_failure(record(&[1.0; 7], |x| Ensemble::new(3).values(x).sum(|_| x.to_vec())), &["3", "7"]);
}
