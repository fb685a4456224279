use advm_lang::{Options, record_model};

use crate::{diagnostic, outputs, record};

/// Each case is a model, the text that its diagnostic points at, and a part of what it says.
#[track_caller]
fn refuses(cases: &[(&str, &str, &str)]) {
    for (model, at, says) in cases {
        let source = format!("input x = 1\n{model}\noutput last = x");
        let fault = diagnostic(record_model(&source, "m.adm", &Options::default()));
        assert!(fault.to_string().contains(says), "{model}: {fault}");
        assert_eq!(&fault.source[fault.span.clone()], *at, "{model}: {fault}");
    }
}

#[test]
fn syntax_errors_say_what_was_expected() {
    refuses(&[
        ("y = 1 + * 2", "*", "expected an expression, found `*`"),
        ("y = (1 + 2", "(", "not closed"),
        ("y = [1, 2)", ")", "expected `]`"),
        ("y = 2x", "2x", "a product needs `*`"),
        ("y = 1,5", ",", "decimals take a point"),
        ("y = 1 z = 2", "z", "the end of the line"),
        ("y = 1 $ 2", "$", "unexpected character"),
        ("y = x²", "²", "`x^2`"),
        ("y = 0x1FFFFFFFFFFFFFFFF", "0x1FFFFFFFFFFFFFFFF", "16 hexadecimal digits"),
        ("// note", "/", "`#`"),
        ("y = 0 < x < 2", "<", "cannot be chained"),
        ("if x = 1 { }", "=", "`==`"),
        ("for i in 5 { }", "{", "`0..n`"),
        ("let y = 1", "let", "no keyword"),
        ("inptu y = 1", "inptu", "did you mean `input`?"),
        ("input y", "input y", "needs a value"),
        ("fn f(a) { a }", "a", "`return`"),
        ("input for = 1", "for", "the keyword `for`"),
        ("if x > 0 { y = 1", "output", "close the block"),
        ("break", "break", "not in a loop"),
        ("return 1", "return", "not in a function"),
        ("y = zeros(2, 2)[0..1, 0]", "0..1", "only the last index"),
    ]);
}

#[test]
fn unknown_names_come_with_the_nearest_known_one() {
    refuses(&[
        ("strike = 1; y = stirke", "stirke", "did you mean `strike`?"),
        ("y = X", "X", "did you mean `x`?"),
        ("rate = 1; fn f(a) { return rat }", "rat", "did you mean `rate`?"),
        ("if false { y = sqr(x) }", "sqr", "did you mean `sqrt`?"),
        ("fn payoff(s) { return s }; y = payof(x)", "payof", "did you mean `payoff`?"),
        ("y = x(2)", "x", "is a variable"),
        ("y = sin", "sin", "is a function"),
        ("for i in 0..2 { }; y = i", "i", "only inside the loop"),
    ]);
}

#[test]
fn arguments_are_counted() {
    refuses(&[
        ("y = sin(x, 2)", "sin(x, 2)", "`sin` takes 1 argument, not 2"),
        ("y = max()", "max()", "at least 1 argument"),
        ("fn f(a, b) { return a }; y = f(1)", "f(1)", "takes 2 arguments, not 1"),
        ("y = find_root(1, x)", "find_root(1, x)", "=>"),
        ("y = sin(t => t)", "t => t", "belongs in"),
    ]);
}

#[test]
fn bad_indexes_are_named() {
    refuses(&[
        ("a = [1, 2]; y = a[2]", "2", "index 2 is out of range for 2 elements"),
        ("a = [1, 2]; a[x - 2] = 0", "x - 2", "index -1 is out of range"),
        ("a = [1, 2]; y = a[x / 2]", "x / 2", "whole number, and this is 0.5"),
        ("a = [1, 2]; if x > 0 { y = a[x + 1] }", "x + 1", "index 2 is out of range"),
        ("a = [1, 2]; y = a[1..3]", "1..3", "the slice 1..3 is out of range"),
        ("a = [1, 2]; repeat i in 0..3 { x += a[i] }", "i", "must stay in range"),
        ("for i in 0..2.5 { }", "2.5", "a bound must be a whole number"),
        ("a = zeros(-1)", "-1", "a size cannot be -1"),
    ]);
}

#[test]
fn shape_mismatches_give_both_shapes() {
    refuses(&[
        ("y = [1, 2] + [1, 2, 3]", "+", "shape [2] and an array of shape [3]"),
        ("input a[3] = [1, 2]", "[1, 2]", "`a` is an array of shape [3]"),
        ("y = [[1, 2], [3]]", "[3]", "shape mismatch"),
        ("y = x[0]", "x", "a number cannot take an index"),
        ("a = [1]; a[0] = [1, 2]", "a[0] = [1, 2]", "shape mismatch"),
        ("if [1, 2] > 1 { }", "[1, 2] > 1", "expected a condition"),
        ("y = matmul([[1, 2]], [1])", "matmul([[1, 2]], [1])", "shape mismatch"),
        ("y = 0; if x > 0 { y = [1] }; z = y", "y", "depends on a recorded value"),
        ("y = 0; repeat i in 0..2 { y = [y] }", "repeat i in 0..2", "before a step"),
        ("fn f(a) { if a > 0 { return [1] }; return 1 }; y = f(x)", "return [1]", "shape mismatch"),
        ("y = find_root([1, 1], p => p[0])", "p => p[0]", "shape of the guess"),
        ("y = 0xFF / 2", "/", "`float`"),
        ("y = 0xFF * x", "*", "recorded value"),
    ]);
}

#[test]
fn use_before_assignment_is_refused_on_any_path() {
    refuses(&[
        ("y = z; z = 1", "z", "used before it is assigned"),
        ("t += 1", "t", "used before it is assigned"),
        ("a[0] = 1", "a", "a = zeros(n)"),
        ("t = 0; fn f() { t += 1; return t }; y = f()", "t", "local to that function"),
        ("if x > 0 { t = 1 }; y = t", "t", "only some paths"),
        ("while x < 3 { x += 1; t = x }; y = t", "t", "a value before it starts"),
        ("fn f(a) { if a > 0 { return 1 } }; y = f(x)", "f(x)", "without a `return`"),
    ]);
}

#[test]
fn members_of_an_ensemble_cannot_depend_on_each_other() {
    refuses(&[
        ("t = 0; s = 1; ensemble p in 0..2 { s *= 2; t += s }", "s", "each member"),
        ("t = 0; ensemble p in 0..2 { s = p; t += s }; y = s", "s", "each member"),
        ("t = 0; fn f() { return t }; ensemble p in 0..2 { t += f() }", "t", "while an ensemble adds"),
        ("ensemble p in 0..2 { s = p }", "ensemble p in 0..2", "no result"),
        ("ensemble p in 0..2 { break }", "break", "cannot leave an ensemble"),
    ]);
}

#[test]
fn declarations_are_checked() {
    refuses(&[
        ("param x = 2", "x", "declared twice"),
        ("output y = 1; output y = 2", "y", "declared twice"),
        ("y = 1; input y = 2", "y", "after it has been assigned"),
        ("const n = 1; n = 2", "n", "is a constant"),
        ("const n = 2 * x", "2 * x", "depends on an input"),
        ("for i in 0..2 { i = 1 }", "i", "counts a loop"),
        ("fn f() { return 1 }; fn f() { return 2 }", "f", "defined twice"),
        ("fn f(a, a) { return 1 }", "a", "two parameters"),
    ]);
    let fault = diagnostic(record_model("input x = 1", "m.adm", &Options::default()));
    assert_eq!(fault.message, "the model has no output");
}

#[test]
fn a_solver_that_fails_points_at_its_call() {
    refuses(&[("output y = find_root(1, r => r^2 + x)", "find_root(1, r => r^2 + x)", "")]);
}

#[test]
fn what_passes_a_limit_is_refused() {
    refuses(&[
        (&format!("y = {}x", "(".repeat(100_000)), "(", "nested more than 256"),
        (&format!("y = {}x", "-".repeat(100_000)), "-", "nested more than 256"),
        (&format!("y = x{}", "^x".repeat(100_000)), "x", "nested more than 256"),
        (&"if x { ".repeat(100_000), "x", "nested more than 256"),
        ("fn f(a) { return f(a) }; y = f(1)", "f(a)", "more than 5000 deep"),
        ("fn f(a) { if a > 9 { return a }; return f(a + 1) }; y = f(x)", "f(a + 1)", "use `while`"),
        ("fn f(n) { if n { return f(n - 1) + f(n - 1) }; return 1 }; y = f(99)", "f(n - 1)", "recursion"),
        ("for i in 0..1e12 { }", "for i in 0..1e12", "unrolls to more than"),
        ("for i in 0..1e6 { for j in 0..1e5 { } }", "for i in 0..1e6", "unrolls to more than"),
        ("for i in 0..1e12 { if i < 0 { break } }", "for i in 0..1e12", "unrolls to more than"),
        ("for i in 0..1e300 { }", "1e300", "too large"),
        ("while true { }", "while true", "more than 1000000 times"),
        ("repeat i in 0..1e15 { x += 1 }", "repeat i in 0..1e15", "runs more than"),
        ("ensemble p in 0..1e9 { repeat i in 0..1e9 { } }", "repeat i in 0..1e9", "runs more than"),
        ("input a[1e9] = 0", "a", "more than 10000000 elements"),
        (
            "fn f() { return [select(i, f()[0], 0) for i in 0..1e6] }; y = f()",
            "[select(i, f()[0], 0) for i in 0..1e6]",
            "elements",
        ),
        ("a = zeros(1e15, 1e15, 0)", "zeros(1e15, 1e15, 0)", "elements"),
        ("a = [0]; for i in 0..9 { a = [a] }", "[a]", "at most 8 dimensions"),
    ]);
}

#[test]
fn what_is_just_inside_the_limits_works() {
    let nested = format!("input x = 1; output y = {}x{}", "abs(".repeat(250), ")".repeat(250));
    assert_eq!(outputs(&record(&nested), &[-2.0]), [2.0]);
    let deep = "input x = 1; fn f(n) { if n == 0 { return 0 }; return x + f(n - 1) }; output y = f(4900)";
    assert_eq!(outputs(&record(deep), &[2.0]), [9800.0]);
    let early = "input x = 1; for i in 0..1e12 { x += 1; if i == 9 { break } }; output x";
    assert_eq!(outputs(&record(early), &[2.0]), [12.0]);
}

#[test]
fn an_endless_loop_of_the_vm_is_stopped() {
    let mut options = Options::default();
    options.max_operations = Some(1000);
    let fault = diagnostic(record_model("input x = 1\nwhile x > 0 { x += 1 }\noutput x", "m.adm", &options));
    assert_eq!(&fault.source[fault.span.clone()], "while x > 0");
}
