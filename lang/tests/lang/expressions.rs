use std::f64::consts::PI;

use crate::{assert_close, outputs, record, value_and_gradient};

/// The value of an expression in `x = 3`, which must not depend on whether `x` is recorded.
#[track_caller]
fn evaluate(expression: &str) -> Vec<f64> {
    let recorded = outputs(&record(&format!("input x = 3\noutput y = {expression}")), &[3.0]);
    let folded = outputs(&record(&format!("const x = 3\noutput y = {expression}")), &[]);
    assert_eq!(recorded, folded, "{expression}");
    recorded
}

#[test]
fn operators_bind_as_in_mathematics() {
    for (expression, expected) in [
        ("-x^2", -9.0),
        ("-2^2", -4.0),
        ("(-x)^2", 9.0),
        ("2^x^2", 512.0),
        ("2^-x * 8", 1.0),
        ("2 ** x", 8.0),
        ("10 - x - 2", 5.0),
        ("36 / x / 2", 6.0),
        ("1 + x * 2 - 4 / 2", 5.0),
        ("2 * -x + +1", -5.0),
        ("-7 % x", -1.0),
        ("x + 1 > 3", 1.0),
        ("not x > 3 and x >= 3", 1.0),
        ("x < 3 and x < 4 or x == 3", 1.0),
        ("x != 3 || !(x <= 3) && true", 0.0),
        ("5 * (x > 0)", 5.0),
        ("1_000 + .5 + 1. + 2.5e-1 + 1E+1", 1011.75),
        ("x \u{2212} 1", 2.0),
        ("x\n  + 1 *\n 2", 5.0),
    ] {
        assert_eq!(evaluate(expression), [expected], "{expression}");
    }
}

#[test]
fn functions_have_their_usual_values() {
    for (expression, expected) in [
        ("log(x)", 3f64.ln()),
        ("log1p(x) + expm1(x)", 4f64.ln() + 3f64.exp_m1()),
        ("atan2(x, -x)", 0.75 * PI),
        ("hypot(x, 4)", 5.0),
        ("lgamma(x)", 2f64.ln()),
        ("erf(x) + erfc(x)", 1.0),
        ("norm_cdf(x - 3)", 0.5),
        ("cos(pi * x)", -1.0),
        ("max(1, x, 2) + min([x, 5, -1])", 2.0),
        ("clamp(x, 0, 2)", 2.0),
        ("select(x > 0, 1, 2)", 1.0),
        ("interpolate(x, [0, 2, 4], [0, 1, 5])", 3.0),
        ("interpolate_cubic(x, [0, 2, 4], [0, 2, 4])", 3.0),
    ] {
        assert_close(&evaluate(expression), &[expected]);
    }
}

#[test]
fn every_elemental_can_be_called_and_is_documented() {
    let reference = include_str!("../../../docs/language.md");
    for function in advm::frontend::functions() {
        let arguments = &["x / 7", "2", "3"][..function.arity];
        let numbers = [3.0 / 7.0, 2.0, 3.0].map(advm::Var::constant);
        let model = format!("input x = 3; output y = {}({})", function.name, arguments.join(", "));
        let expected = function.apply(&numbers[..function.arity]).unguarded_value();
        assert_eq!(outputs(&record(&model), &[3.0])[0].to_string(), expected.to_string());
        let words = reference.split(|c: char| !c.is_alphanumeric() && c != '_');
        assert!(words.into_iter().any(|word| word == function.name), "{}", function.name);
    }
}

#[test]
fn arrays_work_element_by_element() {
    for (expression, expected) in [
        ("[1, x] * 2 + [10, 20,]", &[12.0, 26.0][..]),
        ("-abs([-x, 1])", &[-3.0, -1.0]),
        ("[i * x for i in 1..=3]", &[3.0, 6.0, 9.0]),
        ("[[i + 10 * j for j in 0..i * 0 + 2] for i in 0..2]", &[0.0, 10.0, 1.0, 11.0]),
        ("[[1, 2], [x, 4]][1]", &[3.0, 4.0]),
        ("[[1, 2], [x, 4]][1, 0] + [[1, 2], [x, 4]][0][1]", &[5.0]),
        ("[0, 1, 2, x][1..4][1..=2]", &[2.0, 3.0]),
        ("select([1, x] > 2, 7, [8, 9])", &[8.0, 7.0]),
        ("max([1, 5], x)", &[3.0, 5.0]),
        ("sum([1, x]) + len(zeros(4, 2)) + sum([])", &[8.0]),
        ("dot([1, x], [2, 2])", &[8.0]),
        ("matmul([[1, 2], [x, 4]], [1, -1])", &[-1.0, -1.0]),
        ("matmul([1, -1], [[1, 2], [x, 4]])", &[-2.0, -2.0]),
        ("matmul([[1], [x]], [[1, 2]])", &[1.0, 2.0, 3.0, 6.0]),
        ("solve([[0, 2], [x, 1]], [4, 5])", &[1.0, 2.0]),
        ("solve_tridiagonal([1], [2, x], [-1], [0, 7])", &[1.0, 2.0]),
    ] {
        assert_close(&evaluate(expression), expected);
    }
}

#[test]
fn words_wrap_around() {
    let hash = 5u64.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let expected = ((hash ^ (hash >> 29)).wrapping_sub(1) << 3) % 1_000_003;
    let model = "const k = 0x9E37_79B9_7F4A_7C15
        h = 5 * k
        output y = [float((xor(h, h >> 29) - 1 << 3) % 1000003), h > 0x1, h == k]";
    assert_eq!(outputs(&record(model), &[]), [expected as f64, 1.0, 0.0]);
}

#[test]
fn assignment_and_calls_copy_arrays() {
    let model = "fn bump(a) { a[0] += 10; return a }
        a = [1, 2, 3]
        b = a
        b[1..3] = 0
        m = zeros(2, 3)
        m[0] = a
        m[1][2] = 5
        m[0, 1] *= 4
        output y = [a, b, bump(a), m[0], m[1]]";
    let expected = [1, 2, 3, 1, 0, 0, 11, 2, 3, 1, 8, 3, 0, 0, 5].map(f64::from);
    assert_eq!(outputs(&record(model), &[]), expected);
}

#[test]
fn functions_read_globals_and_may_recurse_or_come_later() {
    let model = "input x = 2
        t = 1
        output y = power(3) + t + sum(1, 2)
        fn power(n) { t = 5; if n == 0 { return 1 }; return x * power(n - 1) }
        fn sum(a, b) { return a * b }";
    assert_eq!(value_and_gradient(&record(model), &[3.0]), [30.0, 27.0]);
}

#[test]
fn declarations_give_names_shapes_and_defaults() {
    let tape = record(
        "const n = 2
        input w[n, 3] = 0.5
        input v = [1, -2]
        param k = 2 * n
        output first = w[0, 0] * k
        output rest[n] = 0
        rest[1] = v[1]",
    );
    let [inputs, results] = [tape.inputs(), tape.outputs()];
    assert_eq!((inputs.label(5), inputs.label(7)), ("w[1,2]".into(), "v[1]".into()));
    assert_eq!(inputs.values(), [0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 1.0, -2.0]);
    assert_eq!((results.label(0), results.values()), ("first".into(), &[2.0, 0.0, -2.0][..]));

    let mut vm = tape.vm();
    vm.set_parameter("k", &[10.0]).unwrap();
    assert_eq!(vm.primal(inputs.values()).unwrap().outputs, [5.0, 0.0, -2.0]);
}

#[test]
fn long_sums_and_long_chains_of_else_are_not_nesting() {
    let sum = format!("input x = 1; output y = x{}", " + x".repeat(20_000));
    assert_eq!(value_and_gradient(&record(&sum), &[2.0]), [40_002.0, 20_001.0]);

    let arms: String = (1..1000).map(|i| format!(" else if x < {i} {{ y = {i} * x }}")).collect();
    let chain = format!("input x = 1; y = 0; if x < 0 {{ y = 0 }}{arms}; output y");
    assert_eq!(value_and_gradient(&record(&chain), &[499.5]), [500.0 * 499.5, 500.0]);
}

#[test]
fn the_extremum_of_an_array_splits_a_tie_evenly_and_a_chain_splits_it_in_pairs() {
    let slopes = |body: &str| value_and_gradient(&record(&format!("input x[4] = [1, 2, 3, 4]\n{body}")), &[5.0; 4]);
    assert_eq!(slopes("output y = max(x)"), [5.0, 0.25, 0.25, 0.25, 0.25]);
    assert_eq!(slopes("output y = min(x)"), [5.0, 0.25, 0.25, 0.25, 0.25]);
    assert_eq!(slopes("output y = x[0]\nfor i in 1..4 { y = max(y, x[i]) }"), [5.0, 0.125, 0.125, 0.25, 0.5]);
}

#[test]
fn stop_gradient_keeps_a_value_and_drops_its_slope() {
    assert_eq!(value_and_gradient(&record("input x = 1\noutput y = x * stop_gradient(x^2)"), &[3.0]), [27.0, 9.0]);
}
