//! The models of `corpus/models`.

use advm::Tape;
use advm_lang::Options;

use crate::{assert_close, outputs, value_and_gradient};

fn example(name: &str, constants: &[(&str, f64)]) -> Tape {
    let mut options = Options::default();
    options.constants.extend(constants.iter().map(|&(name, value)| (name.to_owned(), value)));
    let path = format!("{}/../corpus/models/{name}.adm", env!("CARGO_MANIFEST_DIR"));
    advm_lang::load(path, &options).unwrap()
}

#[test]
fn the_workloads_match_their_rust_twins() {
    for (name, size) in [("pde", 5), ("mc", 500), ("sde", 3)] {
        let twin = advm_corpus::find(name).unwrap().record(size, &Default::default()).unwrap();
        let model = example(name, &[("n", size as f64)]);
        assert_eq!(model.inputs().values(), twin.inputs().values());

        let moved = twin.inputs().values().iter().enumerate();
        let x: Vec<f64> = moved.map(|(i, x)| x * (1.0 + 0.1 * (i as f64).sin())).collect();
        assert_eq!(outputs(&model, &x), outputs(&twin, &x), "{name}");
        assert_close(model.vm().gradient(&x).unwrap(), twin.vm().gradient(&x).unwrap());
        let [found, expected] = [&model, &twin].map(|tape| tape.inspect().instructions);
        assert!(found * 10 <= expected * 13, "{name}: {found} instructions against {expected}");
    }
}

#[test]
fn the_option_has_the_textbook_price_delta_and_vega() {
    let tape = example("option", &[]);
    let mut vm = tape.vm();
    vm.set_parameter("strike", &[100.0]).unwrap();
    let found = vm.adjoint(&[100.0, 0.2, 0.05, 1.0], &[1.0]).unwrap();
    let expected = [10.450583572185565, 0.6368306511756191, 37.52403469169379];
    assert_close(&[found.outputs[0], found.adjoint[0], found.adjoint[1]], &expected);
}

#[test]
fn the_implied_volatility_inverts_the_option() {
    let option = value_and_gradient(&example("option", &[]), &[100.0, 0.25, 0.03, 1.0]);
    let implied = value_and_gradient(&example("implied_vol", &[]), &[option[0], 100.0, 0.03]);
    assert_close(&implied[..2], &[0.25, 1.0 / option[2]]);
}

#[test]
fn an_asian_option_with_one_fixing_is_european() {
    let european = value_and_gradient(&example("option", &[]), &[100.0, 0.2, 0.03, 1.0]);
    let asian = value_and_gradient(&example("asian", &[("fixings", 1.0)]), &[100.0, 0.2, 0.03]);
    for (estimate, exact) in asian.iter().zip(&european) {
        assert!((estimate / exact - 1.0).abs() < 0.03, "{estimate} against {exact}");
    }
}

#[test]
fn the_pendulum_is_harmonic_at_small_angles() {
    let found = value_and_gradient(&example("pendulum", &[]), &[0.0, 9.81, 0.0]);
    assert_close(&found[..2], &[0.0, 10f64.cos()]);
}
