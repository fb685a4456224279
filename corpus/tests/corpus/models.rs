use std::f64::consts::PI;

use advm::{Error, Recorder, Tape, Var};
use advm_corpus::assimilation::{misfit, newton, simulate, wave};
use advm_corpus::{determinant, find, models, noise};

use crate::{all_results, assert_close, assert_same_function, flat};

const SMALL: usize = 5;

fn structured(name: &str, size: usize) -> Tape {
    find(name).unwrap().record_structured(size, &Recorder::new()).unwrap().unwrap()
}

#[test]
fn every_tape_matches_its_model_and_its_differences_at_a_new_point() {
    for model in models() {
        let x = model.nearby_point(SMALL);
        let along = |step: f64| {
            let moved: Vec<f64> = x.iter().enumerate().map(|(k, x)| x + step * noise(k)).collect();
            model.value(SMALL, &moved)
        };
        let [outputs, tangent, adjoint, _] = all_results(&flat(model.name, SMALL), &x);
        let slope = (along(1e-6) - along(-1e-6)) / 2e-6;
        let from_adjoint = adjoint.iter().enumerate().map(|(k, slope)| slope * noise(k)).sum();
        assert_close(model.name, &outputs, &[along(0.0)], 1e-12);
        assert_close(model.name, &[tangent[0], from_adjoint], &[slope; 2], 1e-6);
    }
}

#[test]
fn the_raced_models_have_the_values_of_their_versions_in_jax() {
    for (name, size, expected) in [
        ("pde", 20, 59.603315004771034),
        ("mc", 1000, 1.0794647867007183),
        ("libor", 10, 178.71433242855582),
        ("burgers", 20, 49.45862415863826),
        ("mlp", 5, 87.52093214471398),
        ("sde", 5, 1.4920523117795135),
        ("mesh", 10, 88.87645281273448),
        ("particles", 20, -104.12257497790203),
        ("stencil", 3, 294.3270918330238),
        ("gmm", 30, -136.44099026723336),
        ("determinant", 5, -7.910986482602249),
        ("huber", 1000, 1311.9056101408705),
        ("cameras", 50, 2.7588135017870368),
        ("nearest", 20, 55.45600188179352),
        ("logsumexp", 100, 7.657860850401676),
        ("recurrent", 50, 50.68062905138102),
        ("lorenz", 100, 3.582698206510416),
        ("spmv", 3, 890.9022025435514),
        ("tiny", 1, 156.4532663479161),
    ] {
        let model = find(name).unwrap();
        assert_close(name, &[model.value(size, &model.point(size))], &[expected], 1e-11);
    }
}

#[test]
fn structured_versions_match_the_flat_ones() {
    for model in models().iter().filter(|model| model.has_structure()) {
        let (name, x) = (model.name, model.nearby_point(SMALL));
        assert_same_function(name, &structured(name, SMALL), &flat(name, SMALL), &x);
    }
}

#[test]
fn only_structured_burgers_holds_when_the_flow_turns_round() {
    let model = find("burgers").unwrap();
    let reversed: Vec<f64> = model.point(SMALL).iter().map(|y| -y).collect();
    assert!(matches!(flat("burgers", SMALL).vm().primal(&reversed), Err(Error::Guard(_))));
    let [outputs, ..] = all_results(&structured("burgers", SMALL), &reversed);
    assert_close("energy", &outputs, &[model.value(SMALL, &reversed)], 1e-13);
}

#[test]
fn naumanns_example_has_the_published_value_and_adjoint() {
    let [outputs, _, adjoint, _] = all_results(&flat("naumann", 3), &[1.0]);
    assert_eq!(format!("{:.5} {:.6}", outputs[0], adjoint[0]), "1.98127 0.482355");
}

#[test]
fn tiny_has_twenty_operations() {
    assert_eq!(flat("tiny", 1).inspect().operations, 20);
}

#[test]
fn the_determinant_of_a_vandermonde_matrix_is_the_product_of_differences() {
    let matrix: Vec<f64> = [1.0, 2.0, 4.0, 7.0].iter().flat_map(|&t| [1.0, t, t * t, t * t * t]).collect();
    assert_eq!(determinant::value(&matrix, 4), 3.0 * 6.0 * 2.0 * 5.0 * 3.0);
}

#[test]
fn diffusion_damps_an_arch_by_its_eigenvalue() {
    let steps = 20.0;
    let rate = (2.0 - 2.0 * (PI / 50.0).cos()) * 2500.0 / steps;
    let growth = 1.0 + 0.1 * rate;
    let tape = structured("diffusion", steps as usize);
    let [outputs, _, adjoint, _] = all_results(&tape, tape.inputs().values());
    let expected = [growth.powf(-steps), -steps * rate * growth.powf(-steps - 1.0)];
    assert_close("the middle and its slope", &[outputs[0], adjoint[49]], &expected, 1e-11);
}

#[test]
fn the_smoothed_digital_has_the_price_and_delta_of_black_and_scholes() {
    let d2: f64 = (0.05 - 0.5 * 0.2 * 0.2) / 0.2;
    let discount = (-0.05_f64).exp();
    let price = discount * Var::constant(d2).norm_cdf().unguarded_value();
    let delta = discount * (-0.5 * d2 * d2).exp() / ((2.0 * PI).sqrt() * 100.0 * 0.2);
    let tape = structured("digital", 200_000);
    let [outputs, _, adjoint, _] = all_results(&tape, tape.inputs().values());
    // Each tolerance covers the smoothing's bias and three standard errors.
    assert_close("price", &outputs, &[price], 0.01);
    assert_close("delta", &adjoint[..1], &[delta], 0.05);
}

#[test]
fn newtons_method_recovers_the_initial_state_of_a_flow_quadratically() {
    let truth = wave(32);
    let tape = misfit(&[0.0; 32], &simulate(&truth, 60)).unwrap();
    let mut costs = Vec::new();
    let found = newton(&tape, 1e-10, |cost| costs.push(cost)).unwrap();
    assert_close("initial state", &found, &truth, 1e-9);
    assert!(costs[0] > 100.0 && costs.len() <= 10, "{costs:?}");
}

#[test]
fn observations_that_are_not_whole_steps_and_a_size_of_zero_are_refused() {
    assert!(misfit(&[0.0; 4], &[0.0; 6]).unwrap_err().to_string().contains("6 observations"));
    let refusal = find("mc").unwrap().record(0, &Recorder::new()).unwrap_err();
    assert!(refusal.to_string().contains("at least 1"));
}
