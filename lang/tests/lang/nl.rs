use advm::{SparseJacobian, Tape};
use advm_lang::{Options, record_nl};

use crate::{assert_close, diagnostic, outputs, value_and_gradient};

pub const SMALL: &str = include_str!("../nl/small.nl");

/// [`SMALL`] in a binary format. Its reals have a point, which tells them from its integers.
pub fn binary(format: u8, big_endian: bool) -> Vec<u8> {
    let arithmetic = if big_endian { " 0 0 2 1" } else { " 0 0 1 1" };
    let text = SMALL.replacen(" 0 0 0 1", arithmetic, 1);
    let lines: Vec<&str> = text.split_inclusive('\n').collect();
    let mut bytes = lines[..10].concat().into_bytes();
    bytes[0] = format;
    let mut segment = ' ';
    for line in &lines[10..] {
        let first = line.chars().next().unwrap();
        segment = if first.is_alphabetic() { first } else { segment };
        let has_key = first.is_alphabetic() || matches!(segment, 'r' | 'b');
        bytes.extend(has_key.then_some(first as u8));
        let is_short = first == 's' || (first == 'o' && format == b'z');
        for field in line[usize::from(has_key)..].split('#').next().unwrap().split_whitespace() {
            let (mut number, name) = match (field.parse::<i32>(), field.parse::<f64>()) {
                (Ok(integer), _) => (integer.to_le_bytes()[..if is_short { 2 } else { 4 }].to_vec(), ""),
                (_, Ok(real)) => (real.to_le_bytes().to_vec(), ""),
                _ => ((field.len() as i32).to_le_bytes().to_vec(), field),
            };
            if big_endian {
                number.reverse();
            }
            bytes.extend(number.into_iter().chain(name.bytes()));
        }
    }
    bytes
}

/// A problem in two variables with one objective, whose lines are given between commas.
fn objective(expression: &str) -> Vec<u8> {
    let header = "g3 1 1 0,2 0 1 0 0,0 1,0 0,0 2 0,0 0 0 1,0 0 0 0 0,0 0,0 0,0 0 0 0 0";
    format!("{header},O0 0,{expression},b,3,3,").replace(',', "\n").into_bytes()
}

#[track_caller]
fn read(bytes: &[u8]) -> Tape {
    record_nl(bytes, "p.nl", &Options::default()).unwrap()
}

#[test]
fn every_encoding_gives_objectives_then_constraints() {
    for bytes in [SMALL.into(), binary(b'b', false), binary(b'b', true), binary(b'z', false)] {
        let tape = read(&bytes);
        assert_eq!(tape.inputs().values(), [0.5, 2.0, 0.0]);
        assert_close(&outputs(&tape, &[0.5, 2.0, 1.0]), &[8.5 + 2f64.sin(), 2.0, 9.0, 0.5]);
        let slopes = |x: [f64; 3]| tape.vm().jacobian(&x).unwrap();
        let expected = [2.0, 0.5 + 2f64.cos(), 6.0, 0.0, 1.0, 0.0, 12.0, 3.0, 12.0, 3.0, 0.0, -1.0];
        assert_close(&slopes([0.5, 2.0, 1.0]), &expected);
        assert_close(&slopes([5.0, 2.0, 1.0])[6..9], &[0.25, 0.0, 0.0]);
    }
}

#[test]
fn a_zero_coefficient_is_not_in_the_pattern() {
    let tape = read(SMALL.replace("2 -1.0", "2 0").as_bytes());
    assert_eq!(SparseJacobian::new(&tape).unwrap().matrix().row_starts(), [0, 3, 4, 7, 8]);
}

#[test]
fn smooth_operators_have_their_values_and_slopes() {
    type Case = (&'static str, fn(f64, f64) -> f64);
    let cases: [Case; 37] = [
        ("o0,v0,v1", |a, b| a + b),
        ("o1,v0,v1", |a, b| a - b),
        ("o2,v0,v1", |a, b| a * b),
        ("o3,v0,v1", |a, b| a / b),
        ("o4,v1,v0", |a, b| b % a),
        ("o5,v0,v1", f64::powf),
        ("o6,v1,v0", |a, b| b - a),
        ("o6,v0,v1", |_, _| 0.0),
        ("o11,3,v1,n9,v0", f64::min),
        ("o12,3,v1,n0,v0", f64::max),
        ("o12,1,v0", |a, _| a),
        ("o15,o16,v0", |a, _| a),
        ("o37,v0", |a, _| a.tanh()),
        ("o38,v0", |a, _| a.tan()),
        ("o39,v0", |a, _| a.sqrt()),
        ("o40,v0", |a, _| a.sinh()),
        ("o41,v0", |a, _| a.sin()),
        ("o42,v0", |a, _| a.log10()),
        ("o43,v0", |a, _| a.ln()),
        ("o44,v0", |a, _| a.exp()),
        ("o45,v0", |a, _| a.cosh()),
        ("o46,v0", |a, _| a.cos()),
        ("o47,v0", |a, _| a.atanh()),
        ("o48,v0,v1", f64::atan2),
        ("o49,v0", |a, _| a.atan()),
        ("o50,v0", |a, _| a.asinh()),
        ("o51,v0", |a, _| a.asin()),
        ("o52,v1", |_, b| b.acosh()),
        ("o53,v0", |a, _| a.acos()),
        ("o54,4,v0,o54,0,o54,2,v1,v1,n1", |a, b| a + 2.0 * b + 1.0),
        ("o64,3,n-1,n1,s2,n1.5,n4,v1", |_, b| -1.0 + 2.0 * 0.5 + 4.0 * (b - 1.5)),
        ("o64,3,n5,n-0.2,n2,n1,n4,o16,v0", |a, _| -0.4 + 5.0 * (0.2 - a)),
        ("o76,v0,n3", |a, _| a.powi(3)),
        ("o77,v0", |a, _| a * a),
        ("o78,n3,v0", |a, _| 3f64.powf(a)),
        ("o79,v0", |a, _| 1.0 / (1.0 + (-a).exp())),
        ("o80,o16,v0,v1", |a, b| -a.powf(b)),
    ];
    let (a, b, step) = (0.3, 1.7, 1e-6);
    for (expression, f) in cases {
        let found = value_and_gradient(&read(&objective(expression)), &[a, b]);
        assert_close(&found[..1], &[f(a, b)]);
        let differences = [f(a + step, b) - f(a - step, b), f(a, b + step) - f(a, b - step)];
        for (slope, difference) in found[1..].iter().zip(differences) {
            assert!((slope - difference / (2.0 * step)).abs() < 1e-8, "{expression}: {slope}");
        }
    }
}

#[test]
fn a_domain_error_is_not_hidden_by_an_operator_that_chooses() {
    for expression in ["o11,2,o39,v0,v1", "o12,2,v1,o39,v0", "o6,o39,v0,v1"] {
        assert!(outputs(&read(&objective(expression)), &[-1.0, 1.0])[0].is_nan(), "{expression}");
    }
}

#[test]
fn logical_operators_have_their_truth_tables() {
    for (expression, table) in [
        ("o20,v0,v1", [0, 1, 1, 1]),
        ("o21,v0,v1", [0, 0, 0, 1]),
        ("o22,v0,v1", [0, 1, 0, 0]),
        ("o23,v0,v1", [1, 1, 0, 1]),
        ("o24,v0,v1", [1, 0, 0, 1]),
        ("o28,v0,v1", [1, 0, 1, 1]),
        ("o29,v0,v1", [0, 0, 1, 0]),
        ("o30,v0,v1", [0, 1, 1, 0]),
        ("o34,v0", [1, 1, 0, 0]),
        ("o70,3,v0,n1,v1", [0, 0, 0, 1]),
        ("o71,3,v0,n0,v1", [0, 1, 1, 1]),
        ("o72,v0,o34,v1,n1", [1, 1, 1, 0]),
        ("o73,v0,o2,n2,v1", [1, 0, 0, 1]),
    ] {
        let tape = read(&objective(expression));
        let found = [[0.0, 0.0], [0.0, 3.0], [3.0, 0.0], [3.0, 3.0]].map(|x| outputs(&tape, &x)[0]);
        assert_eq!(found, table.map(f64::from), "{expression}");
    }
}

#[test]
fn rounding_works_on_exact_decimal_values() {
    for (expression, a, b, expected) in [
        ("o13,v0", -1.5, 0.0, -2.0),
        ("o14,v0", -1.5, 0.0, -1.0),
        ("o55,v0,v1", -7.0, 2.0, -3.0),
        ("o56,v0,v1", 1234.5, 2.0, 1200.0),
        ("o56,v0,v1", -0.012345, 3.0, -0.0123),
        ("o56,v0,v1", 0.0, 3.0, 0.0),
        ("o57,v0,v1", 2.5, 0.0, 2.0),
        ("o57,v0,v1", -3.5, 0.0, -4.0),
        ("o57,v0,v1", 0.15, 1.0, 0.1),
        ("o57,v0,v1", 0.45, 1.0, 0.5),
        ("o57,v0,v1", 1251.0, -2.0, 1300.0),
        ("o58,v0,v1", -1.79, 1.0, -1.7),
        ("o58,v0,v1", 0.29, 2.0, 0.29),
        ("o58,v0,v1", 1299.0, -2.0, 1200.0),
    ] {
        let found = value_and_gradient(&read(&objective(expression)), &[a, b]);
        assert_eq!(found, [expected, 0.0, 0.0], "{expression} of {a}, {b}");
    }
}

#[test]
fn deep_expressions_need_no_stack() {
    const DEPTH: usize = 200_000;
    let left = format!("{}v0{}", "o0,".repeat(DEPTH), ",v1".repeat(DEPTH));
    let right = format!("{}v0", "o0,v1,".repeat(DEPTH));
    for expression in [left, right] {
        let found = value_and_gradient(&read(&objective(&expression)), &[1.0, 2.0]);
        assert_eq!(found, [1.0 + 2.0 * DEPTH as f64, 1.0, DEPTH as f64]);
    }
}

#[test]
fn faults_are_named_with_their_line() {
    let with = |old: &str, new: &str| SMALL.replacen(old, new, 1).into_bytes();
    for (bytes, line, says) in [
        (with("S0 1 priority\n1 7", "F0 1 -1 gamma\nO0 0\nf0 1\nv0"), 13, "function `gamma`"),
        (objective("o0,v0,o74,2,v0,v1"), 14, "`alldiff`"),
        (objective("o59,1,v0"), 12, "`count`"),
        (with("d1\n0 1.0", "L0\no22\nv0\nv1"), 43, "logical constraints"),
        (with("d1\n0 1.0", "L0\no60\n1\nv1"), 44, "`numberof`"),
        (objective("o7,v0"), 12, "o7 is not an operator"),
        (objective("v2"), 12, "there is no variable 2"),
        (objective("n1.5.2"), 12, "expected a number, found `1.5.2`"),
        (objective("o54,2000000000"), 13, "claims 2000000000 operands"),
        (with("o2\nv0", "o2\nv3"), 18, "before its V segment"),
        (with("C1", "C0"), 32, "twice"),
        (with(" 3 2 2", " 2000000000 2 2"), 2, "claims 2000000000 variables"),
        (with(" 3 2 2", " 3 -2 2"), 2, "claims -2 constraints"),
        (with("g3", "h3"), 1, "64-bit"),
        (b"minimize cost: x;".to_vec(), 1, "not an .nl file"),
    ] {
        let fault = diagnostic(record_nl(&bytes, "p.nl", &Options::default()));
        assert!(fault.line == line && fault.message.contains(says), "{says}: {fault}");
    }
}

#[test]
fn a_file_that_is_cut_short_is_refused() {
    // Text that ends inside its last number cannot be told from a whole file.
    let text = SMALL.strip_suffix(".0\n").unwrap().as_bytes();
    for bytes in [text, &binary(b'b', false)] {
        for length in 0..bytes.len() {
            let outcome = record_nl(&bytes[..length], "p.nl", &Options::default());
            assert!(outcome.is_err(), "the first {length} bytes were accepted");
        }
    }
}

#[test]
fn the_logistic_function_has_its_slope_in_both_tails() {
    for x in [-400.0, 400.0] {
        let slope = read(&objective("o79,v0")).vm().gradient(&[x, 0.0]).unwrap()[0];
        assert!((slope / (-400f64).exp() - 1.0).abs() < 1e-14, "{slope}");
    }
}
