//! Loops of the VM, ensembles, random numbers and solvers.

use crate::{assert_close, outputs, record, value_and_gradient};

#[test]
fn repeat_and_ensemble_agree_with_for() {
    let model = |outer: &str, inner: &str| {
        record(&format!(
            "input x[3] = [0.5, 1, 1.5]
             data = [[i, 1 / (i + 1)] for i in 0..12]
             weights = [x[0] * i for i in 0..12]
             total = x[1]
             bins = zeros(2)
             {outer} p in 2..11 {{
                if p == 5 {{ continue }}
                s = [data[p, 0], weights[p]]
                {inner} i in 0..3 {{ s[i % 2] += sin(s[0] * x[i]) * data[p][1] + data[p + 1, 1] }}
                total += s[0] * s[1]
                bins[p % 2] -= sum(x[p % 2..p % 2 + 2])
             }}
             output y = total + bins[0] * bins[1]^2"
        ))
    };
    let x = [0.7, -0.3, 1.1];
    let unrolled = value_and_gradient(&model("for", "for"), &x);
    for (outer, inner) in [("ensemble", "for"), ("ensemble", "repeat"), ("repeat", "repeat"), ("for", "repeat")] {
        assert_close(&value_and_gradient(&model(outer, inner), &x), &unrolled);
    }
}

#[test]
fn the_tape_of_a_structure_does_not_grow_with_its_count() {
    for keyword in ["repeat", "ensemble"] {
        let tape = record(&format!("input x = 1; y = 0; {keyword} i in 0..50000 {{ y += x * i }}; output y"));
        assert_eq!(value_and_gradient(&tape, &[2.0]), [2_499_950_000.0, 1_249_975_000.0]);
        assert!(tape.to_bytes().unwrap().len() < 2000);
    }
}

#[test]
fn a_member_reads_its_own_data_without_a_search() {
    let mut options = advm_lang::Options::default();
    options.max_operations = Some(1_000_000);
    let model = "input x = 1; data = [i for i in 0..10000]; y = 0
        ensemble p in 0..10000 { y += x * data[p] }; output y";
    let tape = advm_lang::record_model(model, "m.adm", &options).unwrap();
    assert_eq!(outputs(&tape, &[2.0]), [99_990_000.0]);
}

#[test]
fn a_step_reads_and_writes_its_own_rows_without_a_search() {
    let mut options = advm_lang::Options::default();
    options.max_operations = Some(1_000_000);
    let model = "input x = 1; data = [i for i in 0..10000]; scaled = data * x; path = zeros(10000); s = 0
        repeat i in 0..10000 { s += x * data[i] + scaled[i]; path[i] = s }; output y = path[9999] + path[1]";
    let tape = advm_lang::record_model(model, "m.adm", &options).unwrap();
    assert_eq!(value_and_gradient(&tape, &[2.0]), [199_980_004.0, 99_990_002.0]);
}

#[test]
fn rows_that_a_repeat_writes_are_those_of_a_for() {
    let steps = [
        "path[i] = s",
        "path[i, 1] += s * path[i, 0]; path[i][0] = other[i]",
        "if s > 0.2 { path[i, 0] = s; continue }; other[i] *= s",
        "LOOP j in 0..2 { path[i, j] -= s * j + other[i] }",
        "path[i, 0..2] = [s, other[i]]; s += sum(path[i])",
        "path[i] = path[i - 1] * s",
        "seen[i] = s; s += peek()",
        "if i < 4 { short[i] = s }",
    ];
    for step in steps {
        let [unrolled, declared] = ["for", "repeat"].map(|keyword| {
            let source = format!(
                "input x[2] = [0.5, 1]
                 path = [[x[0] * i, 1] for i in 0..12]; other = [1 / (i + 1) for i in 0..12]
                 seen = zeros(12); short = zeros(4); s = x[1]
                 fn peek() {{ return seen[1] }}
                 if x[0] > -9 {{ LOOP i in 1..11 {{ s = sin(s + x[0] * i); {step} }} }}
                 output y = s + sum([(i + 1) * (path[i, 0] + 2 * path[i, 1] + other[i] + seen[i]) for i in 0..12]) + sum(short)"
            );
            value_and_gradient(&record(&source.replace("LOOP", keyword)), &[0.7, -0.3])
        });
        assert_close(&declared, &unrolled);
    }
}

#[test]
fn a_parameter_can_count_a_repeat() {
    let tape = record("input x = 2; param n = 3; y = 1; repeat i in 0..n { y *= x }; output y");
    let mut vm = tape.vm();
    for (n, slope) in [(0.0, 0.0), (5.0, 80.0)] {
        vm.set_parameter("n", &[n]).unwrap();
        assert_eq!(vm.gradient(&[2.0]).unwrap(), [slope]);
    }
}

#[test]
fn empty_ranges_do_nothing() {
    for keyword in ["for", "repeat", "ensemble"] {
        let tape = record(&format!("input x = 1; y = x; {keyword} i in 3..1 {{ y += 1 }}; output y"));
        assert_eq!(outputs(&tape, &[2.0]), [2.0]);
    }
}

#[test]
fn random_numbers_are_independent_across_calls_steps_and_members() {
    let tape = record(
        "const n = 20000
         fn pair() { return normal() + normal() }
         moments = zeros(3)
         ensemble p in 0..n {
            s = pair() + pair()
            repeat i in 0..3 { s += normal() }
            ensemble q in 0..2 { s += normal() }
            moments += [s, s^2, uniform()] / n
         }
         output moments",
    );
    let [mean, variance, uniform] = outputs(&tape, &[])[..] else { panic!() };
    // Five standard errors. One repeated draw would add 2 to the variance.
    assert!(mean.abs() < 0.11 && (variance - 9.0).abs() < 0.45, "{mean} {variance}");
    assert!((uniform - 0.5).abs() < 0.011, "{uniform}");
}

#[test]
fn the_seed_can_change_at_replay() {
    let model = |seed| format!("param seed = {seed}; y = 0; ensemble p in 0..9 {{ y += normal() }}; output y");
    let tape = record(&model(1));
    let mut vm = tape.vm();
    vm.set_parameter("seed", &[2.0]).unwrap();
    let reseeded = vm.primal(&[]).unwrap().outputs;
    assert_eq!(reseeded, outputs(&record(&model(2)), &[]));
    assert_ne!(reseeded, outputs(&tape, &[]));
}

#[test]
fn a_step_that_returns_keeps_its_random_numbers() {
    let tape = record(
        "fn rare(limit) { while true { u = uniform(); if u < limit { return u } } }
         input limit = 0.05
         output y = max([rare(limit) for i in 0..10])",
    );
    assert!(outputs(&tape, &[0.01])[0] < 0.01);
}

#[test]
fn solvers_take_arrays_and_differentiate_implicitly() {
    let tape = record(
        "input a = 2
         point = find_root([1, 1], p => [p[0]^2 + p[1]^2 - a, p[0] - p[1]])
         output y = point[0] + minimize([0, 0], p => sum((p - [a, 1])^2))[0]",
    );
    assert_close(&value_and_gradient(&tape, &[8.0]), &[10.0, 1.125]);
}
