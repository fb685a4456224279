//! Whatever is saved loads, up to each limit of the format. Past one, recording or saving refuses.

use crate::support::{config, scattered};
use advm::{Ensemble, Recorder, Tape, Var, matvec, record, repeat, repeat_while};
use advm_tests::{Tolerance, reloaded};
use proptest::prelude::*;

/// Returns whether the tape was saved.
#[track_caller]
fn loads_if_saved(tape: Result<Tape, advm::Error>) -> bool {
    let Ok((bytes, tape)) = tape.and_then(|tape| Ok((tape.to_bytes()?, tape))) else { return false };
    let loaded = Tape::from_bytes(&bytes).unwrap();
    assert!(loaded.to_bytes().unwrap() == bytes);
    Tolerance::Bits.assert(loaded.vm().primal(tape.inputs().values()).unwrap().outputs, tape.outputs().values());
    true
}

/// A tape of some size in one respect, and the format's limit on that.
type Limited = (fn(usize) -> Result<Tape, advm::Error>, usize);

fn nested(depth: usize, x: &[Var]) -> Vec<Var> {
    if depth == 0 { vec![x[0].sin()] } else { repeat(1, x, |_, y| nested(depth - 1, y)) }
}

fn named(name: &str, shape: &[usize]) -> Result<Tape, advm::Error> {
    Recorder::new().record_named(|ports| {
        let x = ports.input_array(name, shape, &[1.0]);
        ports.outputs("y", &x);
    })
}

/// These are the user's to keep within.
const REFUSED: [Limited; 3] = [
    (|length| named(&"x".repeat(length), &[]), 1 << 16),
    (|dimensions| named("x", &vec![1; dimensions]), 64),
    (|depth| record(&[1.0], |x| nested(depth, x)), 64),
];

/// The recorder cuts or clamps what passes these.
const ABSORBED: [Limited; 6] = [
    (|rows| record(&scattered(rows, 1), |x| x.iter().map(|x| x.sin()).collect()), 4096),
    (
        |steps| {
            let step = |y: Var, c: f64| if c > 0.0 { y.sin() } else { y + c };
            record(&[1.0], |x| vec![scattered(steps, 2).into_iter().fold(x[0], step)])
        },
        1024,
    ),
    (
        |columns| {
            let rows = |x: &[Var]| x.windows(columns).take(9).map(|row| row.iter().product()).collect();
            record(&scattered(columns + 9, 3), rows)
        },
        4 * 1024,
    ),
    (
        |carries| record(&scattered(carries, 4), |x| repeat(9, x, |_, y| y.iter().rev().map(|y| y.sin()).collect())),
        2048,
    ),
    (
        |operations| {
            let long = |x: &[Var]| vec![(0..operations).fold(x[0], |y, _| y + x[0])];
            Recorder::new().schedule(advm::Schedule::Compact).block(operations).record(&[1.0], long)
        },
        1 << 20,
    ),
    (|limit| record(&[3.0], |x| repeat_while(limit, x, |y| y[0].greater(1.0), |_, y| vec![y[0] * 0.5])), 1 << 40),
];

#[test]
fn a_tape_at_a_limit_loads_and_one_past_it_is_not_saved_unless_it_loads() {
    for (tape, limit) in REFUSED {
        assert_eq!([limit, limit + 1].map(|size| loads_if_saved(tape(size))), [true, false], "{limit}");
    }
    for (tape, limit) in ABSORBED {
        assert!(loads_if_saved(tape(limit)) && loads_if_saved(tape(limit + 1)), "{limit}");
    }
}

#[test]
fn a_matrix_of_variables_and_constants_in_turn_loads() {
    // Each entry is a span of its own, and there are over 2²³.
    const ORDER: usize = 2900;
    let tape = record(&[0.5, 2.0], |x| {
        let matrix: Vec<Var> = (0..ORDER * ORDER).map(|k| if k % 2 == 0 { x[0] } else { 1.0.into() }).collect();
        vec![matvec(&matrix, &[x[1]; ORDER])[ORDER - 1]]
    });
    assert_eq!(reloaded(&tape.unwrap()).vm().primal(&[3.0, 1.0]).unwrap().outputs, [2.0 * ORDER as f64]);
}

proptest! {
    #![proptest_config(config(24))]

    #[test]
    fn a_tape_of_any_size_up_to_a_limit_loads(which in 0..REFUSED.len() + ABSORBED.len(), share in 0.0..1.0) {
        let (tape, limit) = REFUSED.iter().chain(&ABSORBED).nth(which).unwrap();
        prop_assert!(loads_if_saved(tape(1 + (share * *limit as f64) as usize)));
    }

    #[test]
    fn arguments_in_any_pattern_load(picks in prop::collection::vec((0..4usize, 1..300usize), 1..60)) {
        let tape = record(&scattered(300, 1), |x| {
            let stretch = |&(kind, len): &(usize, usize)| -> Vec<Var> {
                (0..len).map(|k| [x[k], x[k * k % 300], x[len], (k as f64).into()][kind]).collect()
            };
            let values: Vec<Var> = picks.iter().flat_map(stretch).collect();
            let members = Ensemble::new(values.len()).values(&values).collect(|member| vec![member.values()[0].sin()]);
            [members, values].concat()
        });
        prop_assert!(loads_if_saved(tape));
    }
}
