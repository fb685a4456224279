//! Ports, operators, and what may go wrong while recording.

use crate::jet::Jet;
use crate::support::{assert_agrees, failure, located_failure};
use advm::{Error, Recorder, Var, record};
use std::panic::catch_unwind;
use std::sync::Arc;

fn assert_thread_can_record() {
    let tape = record(&[1.0], |x| vec![x[0] * x[0]]).unwrap();
    assert_eq!(tape.vm().gradient(&[3.0]).unwrap(), [6.0]);
}

fn stale_var() -> Var {
    let mut kept = Var::default();
    record(&[1.0], |x| {
        kept = x[0].sin();
        vec![kept]
    })
    .unwrap();
    kept
}

#[test]
fn ports_keep_their_names_shapes_and_values_in_a_file() {
    let tape = Recorder::new().record_named(|ports| {
        let spot = ports.input("spot", 2.0);
        let scale = ports.parameter("scale", 10.0);
        ports.output("early", spot * scale);
        let grid = ports.input_array("grid", &[2, 3], &[1.0, 2.0, 3.0, 4.0, 5.0, 6.0]);
        ports.outputs("late", &[grid[3] * spot, scale]);
    });
    let tape = advm_tests::reloaded(&tape.unwrap());
    assert_eq!(tape.inputs().ports()[1].shape(), [2, 3]);
    assert_eq!((tape.inputs().label(4), tape.inputs().find("grid")), ("grid[1,0]".into(), Some(1..7)));
    assert_eq!(tape.outputs().values(), [20.0, 8.0, 10.0]);

    let mut vm = tape.vm();
    vm.set_parameter("scale", &[7.0]).unwrap();
    let result = vm.adjoint(tape.inputs().values(), &[1.0; 3]).unwrap();
    assert_eq!(result.outputs, [14.0, 8.0, 7.0]);
    assert_eq!(result.adjoint, [11.0, 0.0, 0.0, 0.0, 2.0, 0.0, 0.0]);
    failure(vm.set_parameter("scael", &[7.0]), &["scael"]);
    failure(vm.set_parameter("scale", &[7.0; 4]), &["4", "1"]);
    assert_eq!(vm.parameters(), [7.0]);
}

#[test]
fn repeated_names_and_wrong_shapes_are_refused() {
    let recorder = Recorder::new();
    failure(recorder.record_named(|ports| _ = [ports.input("rate", 1.0), ports.parameter("rate", 2.0)]), &["rate"]);
    failure(recorder.record_named(|ports| (0..2).for_each(|_| ports.output("price", Var::default()))), &["price"]);
    failure(recorder.record_named(|ports| _ = ports.input_array("grid", &[2, 3], &[0.0; 5])), &["grid", "5"]);
}

#[test]
fn a_tape_may_have_no_inputs_or_no_outputs() {
    let mut vm = advm_tests::reloaded(&record(&[], |_| vec![Var::constant(4.0)]).unwrap()).vm();
    let result = vm.tangent_over_adjoint(&[], &[], &[1.0]).unwrap();
    assert_eq!((result.outputs, result.tangent), (&[4.0][..], &[0.0][..]));
    assert!(vm.jacobian(&[]).unwrap().is_empty() && vm.hessian(&[], &[1.0]).unwrap().is_empty());
    let mut vm = advm_tests::reloaded(&record(&[1.0], |_| Vec::new()).unwrap()).vm();
    assert_eq!(vm.adjoint(&[2.0], &[]).unwrap().adjoint, [0.0]);
    assert_eq!(vm.hessian(&[2.0], &[]).unwrap(), [0.0]);
}

#[test]
fn a_vector_of_the_wrong_length_gets_both_lengths_named() {
    let mut vm = record(&[1.0; 3], |x| x[..2].to_vec()).unwrap().vm();
    let error = failure(vm.primal(&[0.0; 5]), &["5", "3"]);
    assert!(matches!(error, Error::Length { expected: 3, found: 5, .. }));
    failure(vm.tangent(&[0.0; 3], &[0.0; 4]), &["direction", "4", "3"]);
    failure(vm.adjoint(&[0.0; 3], &[]), &["weights", "0", "2"]);
    failure(vm.gradient(&[0.0; 3]), &["2"]);
}

#[test]
#[allow(clippy::op_ref)]
fn operators_take_numbers_and_references_on_either_side() {
    let tape = record(&[1.5, 2.5], |x| {
        let (a, b) = (x[0], x[1]);
        let mut c = 2.0 - &a / &b + &3.0 * (a - &b) * (&a + 1.0) + 7.0 / b;
        c += a;
        c -= &b;
        c *= 2.0;
        c /= &4.0;
        vec![c, -&a, x.iter().sum(), x.iter().copied().product(), x[..0].iter().product()]
    });
    assert_agrees(&tape.unwrap(), &[&[0.7, -1.3]], |x| {
        let (a, b) = (x[0], x[1]);
        let c = -a / b + 2.0 + (a - b) * (a + 1.0) * 3.0 + Jet::from(7.0) / b;
        vec![(c + a - b) * 0.5, -a, a + b, a * b, 1.0.into()]
    });
}

#[test]
fn a_var_of_an_earlier_recording_is_an_error() {
    let stale = stale_var();
    located_failure(record(&[1.0], |x| vec![x[0].cos() * stale]), &["recording"]);
    located_failure(record(&[1.0], |x| vec![if stale > 0.0 { x[0] } else { -x[0] }]), &["recording"]);
    failure(record(&[1.0], |x| vec![x[0].cos(), stale]), &["recording"]);
    assert_thread_can_record();
}

#[test]
fn a_var_of_an_enclosing_recording_is_an_error_in_a_nested_one() {
    let outer = record(&[2.0], |x| {
        located_failure(record(&[1.0], |inner| vec![inner[0] * x[0]]), &["recording"]);
        assert_thread_can_record();
        vec![x[0] * x[0]]
    });
    assert_eq!(outer.unwrap().vm().gradient(&[4.0]).unwrap(), [8.0]);
    located_failure(record(&[2.0], |x| vec![x[0] * stale_var()]), &["recording"]);
}

#[test]
fn a_var_that_escapes_from_a_body_is_an_error() {
    let outcome = record(&[2.0], |x| {
        let mut escaped = Var::default();
        advm::repeat(2, x, |_, state| {
            escaped = state[0] * 2.0;
            vec![escaped]
        });
        vec![escaped + x[0]]
    });
    located_failure(outcome, &[]);
}

#[test]
fn a_var_used_on_another_thread_never_gives_a_tape() {
    let outcome = catch_unwind(|| {
        record(&[2.0], |x| {
            let x = x[0];
            vec![std::thread::spawn(move || x * x).join().unwrap()]
        })
    });
    assert!(!matches!(outcome, Ok(Ok(_))));
    record(&[2.0], |x| {
        let x = x[0];
        let elsewhere = std::thread::spawn(move || record(&[1.0], |y| vec![x * y[0]]));
        located_failure(elsewhere.join().unwrap(), &["recording"]);
        vec![x]
    })
    .unwrap();
}

#[test]
fn a_panic_leaves_the_thread_able_to_record() {
    assert!(catch_unwind(|| record(&[1.0], |x| vec![x[0].sin(), x[1]])).is_err());
    assert_thread_can_record();
    assert!(catch_unwind(|| record(&[1.0], |x| advm::repeat(2, x, |_, state| vec![state[1]]))).is_err());
    assert_thread_can_record();
}

#[test]
fn a_monitor_can_interrupt_recording_and_replay() {
    let long = |x: &[Var]| vec![(0..1_200_000).fold(x[0], |y, _| y * 0.999_999)];
    let recorder = Recorder::new();
    let stopped = recorder.clone().monitor(Arc::new(|_| false)).record(&[1.0], long);
    assert!(matches!(stopped, Err(Error::Interrupted)));
    let tape = recorder.record(&[1.0], long).unwrap();
    let mut vm = tape.vm();
    vm.set_monitor(Some(Arc::new(|_| false)));
    assert!(matches!(vm.gradient(&[1.0]), Err(Error::Interrupted)));
    vm.set_monitor(None);
    assert_eq!(vm.gradient(&[1.0]).unwrap(), tape.vm().gradient(&[1.0]).unwrap());
}
