//! Random control flow, recorded at one point and replayed at others.
//!
//! The reference is the same text with its inputs as constants and its loops unrolled. That runs
//! like any program, down one path, with no merging, masking or loop of the VM.

use proptest::prelude::*;

use crate::{outputs, record, seeded, value_and_gradient};

fn expression() -> impl Strategy<Value = String> {
    let leaves = ["x", "y", "s", "a[0]", "a[2]", "i", "0.7", "a[i % 3]"];
    let leaf = proptest::sample::select(leaves.to_vec()).prop_map(str::to_owned);
    leaf.prop_recursive(2, 4, 2, |inner| {
        (inner.clone(), inner, 0..4).prop_map(|(a, b, form)| match form {
            0 => format!("({a} - 0.3 * {b})"),
            1 => format!("sin({a} * {b})"),
            2 => format!("select({a} > 0.1, sqrt({a}), {b})"),
            _ => format!("cos({a} + {b})"),
        })
    })
}

/// Statements for the inside of a loop whose counter is `i`.
fn block() -> impl Strategy<Value = String> {
    let simple = (expression(), expression(), 0..12).prop_map(|(a, b, form)| match form {
        0 | 1 => format!("s += {a}"),
        2 => format!("y = {a}"),
        3 => format!("a[1] = {a}"),
        4 => format!("a[i % 3] -= {a}"),
        5 => format!("a = [a[2], {a}, a[1]]"),
        6 => format!("if {a} > {b} + 0.1 {{ break }}"),
        7 => format!("if {a} > {b} + 0.1 {{ continue }}"),
        8 => format!("if {a} > {b} + 0.4 {{ return s + 2 * a[0] }}"),
        9 => format!("if {a} > 0.1 {{ s += find_root(1, r => r^2 - {a}) }}"),
        10 => format!("t = 0; ENSEMBLE p in 0..3 {{ t += {a} * a[p] }}; s += sin(t)"),
        _ => format!("if {a} > 0.1 and {a} < 2.9 {{ s += a[floor({a})] }}"),
    });
    let join = |statements: Vec<String>| statements.join("\n");
    simple.prop_recursive(3, 12, 3, move |inner| {
        let block = || proptest::collection::vec(inner.clone(), 1..4).prop_map(join);
        (block(), block(), expression(), 0..6).prop_map(|(first, second, e, form)| match form {
            0 => format!("if {e} > 0.2 {{ {first} }}\n{second}"),
            1 => format!("if {e} > 0.2 {{ {first} }} else {{ {second} }}"),
            2 => format!("if {e} > 0.6 {{ {first} }} else if i == 1 {{ {second}; break }}"),
            3 => format!("for i in 0..2 {{ {first} }}\n{second}"),
            4 => format!("REPEAT i in 1..3 {{ {first} }}\n{second}"),
            _ => format!("while fuel < 5 and {e} < 0.8 {{ fuel += 1; {first} }}\n{second}"),
        })
    })
}

fn program(body: &str, declare: &str, [x, y]: [f64; 2]) -> String {
    format!(
        "{declare} u = {x}; {declare} v = {y}
         fn f(x, y) {{
            s = 0.5; a = [x, y, 1]; fuel = 0
            for i in 0..2 {{ {body} }}
            return s + y + a[0] + 2 * a[1] + 3 * a[2]
         }}
         output result = f(u, v)"
    )
}

proptest! {
    #![proptest_config(seeded(250))]

    #[test]
    fn a_tape_agrees_with_plain_execution_at_other_points(
        body in block(),
        points in proptest::array::uniform4([-1.5..1.5, -1.5..1.5]),
    ) {
        let structured = body.replace("REPEAT", "repeat").replace("ENSEMBLE", "ensemble");
        let unrolled = body.replace("REPEAT", "for").replace("ENSEMBLE", "for");
        let plain = |point| outputs(&record(&program(&unrolled, "const", point)), &[])[0];
        let tape = record(&program(&structured, "input", points[0]));
        for [x, y] in points {
            let (found, expected) = (value_and_gradient(&tape, &[x, y]), plain([x, y]));
            prop_assert!((found[0] - expected).abs() < 1e-8 * (1.0 + expected.abs()), "{found:?} {expected}");

            const STEP: f64 = 1e-6;
            let slope = (plain([x + STEP, y + STEP / 2.0]) - plain([x - STEP, y - STEP / 2.0])) / (2.0 * STEP);
            let error = found[1] + found[2] / 2.0 - slope;
            prop_assert!(error.abs() < 1e-4 * (1.0 + slope.abs()), "{found:?} {slope}");
        }
    }
}
