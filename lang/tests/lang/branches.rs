//! A model's tape holds at every point, wherever it was recorded.

use advm::Error;

use crate::{assert_close, outputs, record, value_and_gradient};

/// Records `body` at each point, and replays each tape at all of them. A case is `x`, `y`, `dy/dx`.
#[track_caller]
fn holds_everywhere(body: &str, cases: &[[f64; 3]]) {
    for [recorded_at, ..] in cases {
        let tape = record(&format!("input x = {recorded_at}\n{body}"));
        for [x, expected @ ..] in cases {
            assert_close(&value_and_gradient(&tape, &[*x]), expected);
        }
    }
}

#[test]
fn both_sides_of_an_if_are_kept() {
    holds_everywhere(
        "if x < 0 { y = -x } else if x < 4 { t = sqrt(x); y = 3 * t }
         else { y = x^2 }
         output y",
        &[[-1.0, 1.0, -1.0], [1.0, 3.0, 1.5], [5.0, 25.0, 10.0]],
    );
}

#[test]
fn early_returns_are_kept() {
    holds_everywhere(
        "fn f(x) {
            if x < 0 { return 0 }
            t = ln(x)
            for i in 1..3 { if x < 2 * i { return i * x } else { t += 1 } }
            return t
         }
         output y = f(x)",
        &[[-1.0, 0.0, 0.0], [1.0, 1.0, 1.0], [3.0, 6.0, 2.0], [5.0, 5f64.ln() + 2.0, 0.2]],
    );
}

#[test]
fn break_and_continue_are_kept() {
    for keyword in ["for", "repeat"] {
        holds_everywhere(
            &format!(
                "a = [0, 0]
                 {keyword} i in 0..5 {{
                    if x == i {{ continue }}
                    a[0] += x
                    if i > x {{ a[1] = 100; break }}
                    a[0] += 1
                 }}
                 output y = sum(a)"
            ),
            &[[-1.0, 99.0, 1.0], [2.0, 108.0, 3.0], [9.0, 50.0, 5.0]],
        );
    }
}

#[test]
fn array_writes_on_the_other_side_change_nothing() {
    holds_everywhere(
        "a = [1, 2, 3]
         if x > 0 { a[0] = sqrt(x); if x > 2 { a = a * x; a[1] = 0 } } else { a[2] = ln(-x) }
         output y = sum(a)",
        &[[-1.0, 3.0, -1.0], [1.0, 6.0, 0.5], [4.0, 20.0, 6.0]],
    );
}

#[test]
fn constants_stay_constant_inside_a_branch() {
    let tape = record(
        "input x = 1; a = [1, 2, 3]; y = 0; i = 7
         if x > 0 { i = 0; while i < 3 { y += a[i] * x; i += 1 } }
         output y",
    );
    assert_eq!(tape.inspect().guards, 0);
    assert_eq!(outputs(&tape, &[2.0]), [12.0]);
}

#[test]
fn a_while_on_a_recorded_value_runs_as_long_as_it_must() {
    holds_everywhere(
        "y = x; while y < 100 { y *= 2 }; output y",
        &[[1.0, 128.0, 128.0], [30.0, 120.0, 4.0], [200.0, 200.0, 1.0]],
    );
}

#[test]
fn a_while_may_end_by_break_or_return_alone() {
    let cases = [[1.0, 16.0, 16.0], [3.0, 12.0, 4.0], [20.0, 20.0, 1.0]];
    holds_everywhere("y = x; while true { if y > 10 { break }; y *= 2 }; output y", &cases);
    holds_everywhere(
        "fn grow(y) { while true { if y > 10 { return [y, 0] }; y *= 2 } }
         output y = grow(x)[0]",
        &cases,
    );
    holds_everywhere(
        "fn grow(y) { n = 0; while y < 10 { y *= 2; n += 1; if n == 3 { return -y } }; return y }
         output y = grow(x)",
        &[[1.0, -8.0, -8.0], [3.0, 12.0, 4.0], [20.0, 20.0, 1.0]],
    );
}

#[test]
fn an_endless_loop_on_the_other_side_does_not_run() {
    holds_everywhere("y = x; if x > 0 { while y < 10 { y *= 2 } }; output y", &[[-1.0, -1.0, 1.0], [3.0, 12.0, 4.0]]);
}

#[test]
fn a_solve_on_the_other_side_cannot_fail() {
    let root = [[-4.0, 7.0, 0.0], [4.0, 2.0, 0.25]];
    for expression in
        ["find_root(x, r => r^2 - x)", "fixed_point(1, r => (r + x / r) / 2)", "minimize(1, r => r^3 / 3 - x * r)"]
    {
        holds_everywhere(&format!("y = 7; if x > 0 {{ y = {expression} }}; output y"), &root);
        holds_everywhere(&format!("output y = select(x > 0, {expression}, 7)"), &root);
        let function = format!("fn f(x) {{ if x <= 0 {{ return 7 }}; return {expression} }}");
        holds_everywhere(&format!("{function}; output y = f(x)"), &root);
    }
    holds_everywhere("output y = x > 0 and find_root(x, r => r^2 - x) > 1", &[[-4.0, 0.0, 0.0], [4.0, 1.0, 0.0]]);
    for expression in ["solve([[x, 0], [0, 1]], [1, 1])", "solve_tridiagonal([0], [x, 1], [0], [1, 1])"] {
        holds_everywhere(
            &format!("y = 7; if x != 0 {{ y = {expression}[0] }}; output y"),
            &[[0.0, 7.0, 0.0], [2.0, 0.5, -0.25]],
        );
    }
}

#[test]
fn a_solve_in_a_loop_that_never_starts_cannot_fail() {
    holds_everywhere(
        "y = x; while y > 3 { y = find_root(y, r => r^2 - y) }; output y",
        &[[-4.0, -4.0, 1.0], [16.0, 2.0, 1.0 / 32.0]],
    );
}

#[test]
fn structures_on_the_other_side_leak_no_nan() {
    holds_everywhere(
        "y = 1
         if x > 0 {
            repeat i in 0..2 { y *= sqrt(x) }
            ensemble p in 0..3 { y += ln(x) }
            y += dot([sqrt(x)], [sqrt(x)])
         }
         output y",
        &[[-1.0, 1.0, 0.0], [0.0, 1.0, 0.0], [1.0, 2.0, 5.0]],
    );
}

#[test]
fn indexes_and_bounds_on_the_other_side_cannot_fail() {
    holds_everywhere(
        "a = [10, 20, 30]; y = 0
         if x >= 0 and x < 3 { a[floor(x)] += x; y = a[floor(x)]; for i in 0..floor(x) { y += a[i] } }
         for i in 0..5 { if i < x and x < 3 { y += a[i..i + 1][0] } }
         output y",
        &[[-7.5, 0.0, 0.0], [0.5, 21.0, 2.0], [2.5, 125.0, 2.0], [1e300, 0.0, 0.0]],
    );
}

#[track_caller]
fn failing_line(tape: &advm::Tape, x: f64) -> u32 {
    let Err(error @ Error::Guard(_)) = tape.vm().primal(&[x]).map(drop) else {
        panic!("no guard failed at {x}");
    };
    assert_eq!(error.site().unwrap().file(), "m.adm");
    error.site().unwrap().line()
}

#[test]
fn a_recorded_index_or_bound_leaves_a_guard_at_its_line() {
    let index = record("input x = 1.5\na = [1, 2, 3]\noutput y = a[floor(x)] * x");
    assert_eq!(outputs(&index, &[1.25]), [2.5]);
    assert_eq!(failing_line(&index, 2.5), 3);

    let bound = record("input x = 2.5\ny = 0\n\nfor i in 0..floor(x) {\n y += x\n}\noutput y");
    assert_eq!(outputs(&bound, &[2.25]), [4.5]);
    assert_eq!(failing_line(&bound, 3.5), 4);
}

#[test]
fn a_bad_index_fails_once_its_side_is_taken() {
    for index in ["x", "5"] {
        let tape = record(&format!("input x = -1; y = 0; a = [1, 2]\nif x > 0 {{\ny = a[{index}] }}; output y"));
        assert_eq!(outputs(&tape, &[-2.5]), [0.0]);
        assert_eq!([failing_line(&tape, 2.0), failing_line(&tape, 0.5)], [3, 3]);
    }
}
