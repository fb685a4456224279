//! Functions that the tape knows by name.

use crate::jet::Jet;
use crate::support::{assert_instruction_agrees, failure, located_failure};
use advm::{External, Tape, external, record, register};
use advm_tests::Tolerance;

/// `(a² b, a + sin b, b)`, with no rule yet.
fn bare() -> External {
    External::new(2, 3, |x, y| {
        y.copy_from_slice(&[x[0] * x[0] * x[1], x[0] + x[1].sin(), x[1]]);
        if x[0] < 100.0 { Ok(()) } else { Err("out of range".into()) }
    })
}

fn with_jacobian() -> External {
    bare().jacobian(|x, jacobian| {
        jacobian.copy_from_slice(&[2.0 * x[0] * x[1], x[0] * x[0], 1.0, x[1].cos(), 0.0, 1.0]);
        Ok(())
    })
}

fn recorded(name: &str, function: External) -> Tape {
    register(name, function);
    record(&[1.0, 2.0], |x| external(name, x)).unwrap()
}

#[test]
fn the_users_rules_run_at_the_point_of_the_replay() {
    let complete = with_jacobian().hessian(|x, w, hessian| {
        let mixed = 2.0 * w[0] * x[0];
        hessian.copy_from_slice(&[2.0 * w[0] * x[1], mixed, mixed, -w[1] * x[1].sin()]);
        Ok(())
    });
    register("complete", complete);
    let reference = |a: Jet, b: Jet| [a * a * b, a + b.sin(), b].map(Jet::sin).to_vec();
    assert_instruction_agrees(
        |x| external("complete", &[x[0] * x[1], x[1]]).iter().map(|y| y.sin()).collect(),
        |x| reference(x[0] * x[1], x[1]),
        &[&[1.0, 2.0], &[-0.3, 0.8]],
        &["external"],
    );
}

#[test]
fn central_differences_stand_in_on_request() {
    let mut vm = recorded("differenced", bare().central_differences()).vm();
    Tolerance::OfLargest(1e-8).assert(&vm.jacobian(&[3.0, 0.0]).unwrap(), &[0.0, 9.0, 1.0, 1.0, 0.0, 1.0]);
}

#[test]
fn a_missing_rule_is_an_error_in_the_modes_that_need_it() {
    let (x, w) = ([3.0, 0.0], [1.0; 3]);
    let mut vm = recorded("no_slopes", bare()).vm();
    assert_eq!(vm.primal(&x).unwrap().outputs, [0.0, 3.0, 0.0]);
    failure(vm.tangent(&x, &x), &["no_slopes"]);
    failure(vm.adjoint(&x, &w), &["no_slopes"]);
    let mut vm = recorded("no_curvature", with_jacobian()).vm();
    assert_eq!(vm.adjoint(&x, &w).unwrap().adjoint, [1.0, 11.0]);
    failure(vm.tangent_over_adjoint(&x, &x, &w), &["no_curvature"]);
    failure(vm.hessian(&x, &w), &["no_curvature"]);
}

#[test]
fn failures_name_the_function_and_the_site() {
    let mut vm = recorded("fallible", with_jacobian()).vm();
    located_failure(vm.primal(&[200.0, 0.0]), &["fallible", "out of range"]);
    located_failure(record(&[1.0; 5], |x| external("fallible", x)), &["5", "2"]);
    located_failure(record(&[1.0], |x| external("unheard_of", x)), &["unheard_of"]);
}

#[test]
fn loading_names_a_function_that_is_not_registered() {
    const VARIABLE: &str = "ADVM_TEST_TAPE";
    if let Some(path) = std::env::var_os(VARIABLE) {
        failure(Tape::load(path), &["only_in_the_parent"]);
        return;
    }
    // The registry lasts as long as the process, so the test runs itself in another.
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("tape.bin");
    recorded("only_in_the_parent", bare()).save(&path).unwrap();
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    let output = child.arg("loading_names_a_function").env(VARIABLE, path).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && printed.contains("1 passed"), "{printed}");
}

#[test]
fn indexing_the_results_of_a_function_that_is_not_registered_gives_that_error() {
    for index in [3, 5000] {
        located_failure(record(&[1.0], |x| vec![external("absent", x)[index]]), &["absent"]);
        let body = |_, y: &[advm::Var]| vec![external("absent", y)[index]];
        located_failure(record(&[1.0], |x| advm::repeat(2, x, body)), &["absent"]);
    }
}
