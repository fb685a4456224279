//! What `advm run` writes.

use advm::Var;
use serde_json::json;

use crate::scratch::{Scratch, doubles, npy};

const SECOND_ORDER: &str = "run f.bin --mode tangent-over-adjoint --direction 1,0 --weights 2,-1";

#[test]
fn json_has_the_keys_that_the_mode_yields() {
    let scratch = Scratch::with_tape();
    for (arguments, line) in [
        ("run f.bin", json!({"outputs": [12.0, 5.0]})),
        ("run f.bin --mode tangent --direction -1,0", json!({"outputs": [12.0, 5.0], "tangent": [-12.0, -1.0]})),
        ("run --mode adjoint f.bin --set k=2", json!({"outputs": [24.0, 5.0], "adjoint": [25.0, 9.0]})),
        (
            SECOND_ORDER,
            json!({"outputs": [12.0, 5.0], "tangent": [12.0, 1.0], "adjoint": [23.0, 7.0], "tangent_over_adjoint": [12.0, 8.0]}),
        ),
    ] {
        let outcome = scratch.run(&format!("{arguments} --format json"));
        assert_eq!((outcome.json(), outcome.err.as_str()), (vec![line], ""));
    }
}

#[test]
fn csv_and_npy_hold_the_same_row() {
    let scratch = Scratch::with_tape();
    let header = "price,sum,tangent:price,tangent:sum,adjoint:spot,adjoint:vol,tangent_over_adjoint:spot,tangent_over_adjoint:vol";
    let csv = scratch.run(&format!("{SECOND_ORDER} --format csv"));
    assert_eq!(csv.quiet(), format!("{header}\n12.0,5.0,12.0,1.0,23.0,7.0,12.0,8.0\n"));
    let row = doubles(&[12.0, 5.0, 12.0, 1.0, 23.0, 7.0, 12.0, 8.0]);
    assert_eq!(scratch.run(&format!("{SECOND_ORDER} --format npy")).bytes, npy("'<f8'", false, "(1, 8)", row));
}

#[test]
fn every_bit_survives_each_format_and_the_way_back() {
    let scratch = Scratch::new();
    let values = [0.1 + 0.2, -0.0, 5e-324, f64::MAX, 1e22, 1.0 / 3.0, f64::INFINITY, f64::NEG_INFINITY];
    scratch.record("same.bin", |ports| {
        let x = ports.inputs("x", &values);
        ports.outputs("x", &x);
    });
    for file in ["out.csv", "out.NPY"] {
        assert_eq!(scratch.run(&format!("run same.bin -o {file}")).quiet(), "");
        let back = scratch.run(&format!("run same.bin --at {file} --format json")).vectors("outputs");
        assert!(back[0].iter().map(|it| it.to_bits()).eq(values.map(f64::to_bits)), "{back:?}");
    }
}

#[test]
fn a_table_is_aligned_and_named() {
    let scratch = Scratch::with_tape();
    let one = "output  value\nprice      12\nsum         5\n\ninput  value  adjoint\nspot       2       13\nvol        3        5\n";
    assert_eq!(scratch.run("run f.bin --mode adjoint").quiet(), one);
    let many = "point  spot  vol  price  sum\n1         1    2      2    3\n2       0.5    4      1  4.5\n";
    assert_eq!(scratch.feed("run f.bin --at -", "1,2\n0.5,4\n").quiet(), many);
}

#[test]
fn a_long_table_is_shortened_and_says_how_to_get_the_rest() {
    let scratch = Scratch::new();
    scratch.record("wide.bin", |ports| {
        let sum = ports.inputs("x", &[1.0; 100]).into_iter().sum::<Var>();
        ports.output("y", sum);
    });
    let row = format!("{}\n", ["1"; 100].join(","));
    scratch.write("many.csv", row.repeat(50));
    for (options, first, hidden, last) in [("", "x[0]", "x[50]", "x[99]"), (" --at many.csv", "\n1 ", "\n25 ", "\n50 ")]
    {
        let command = format!("run wide.bin --mode adjoint{options}");
        let short = scratch.run(&command).quiet().to_owned();
        assert!(short.lines().count() < 30 && short.contains("--all"), "{short}");
        assert!(short.contains(first) && !short.contains(hidden) && short.contains(last), "{short}");
        scratch.run(&format!("{command} -o all.txt")).quiet();
        let all = scratch.read("all.txt");
        assert!(all.contains(hidden) && !all.contains('…'));
        assert_eq!(scratch.run(&format!("{command} --all")).quiet(), all);
    }
}

fn with_hostile_names() -> Scratch {
    let scratch = Scratch::new();
    scratch.record("names.bin", |ports| {
        let names = ["=1+1", "a,\"b\"", "\x1b[2J\u{9b}\u{202e}", "<script>&", "x;@y"];
        let product = names.iter().map(|name| ports.input(name, 2.0)).product::<Var>();
        for name in names {
            ports.output(name, product);
        }
    });
    scratch
}

#[test]
fn a_name_in_csv_is_never_a_formula() {
    let header = "'=1+1,\"a,\"\"b\"\"\",�[2J��,<script>&,\"x;'@y\"";
    assert_eq!(with_hostile_names().run("run names.bin --format csv").quiet().lines().next(), Some(header));
}

#[test]
fn no_command_passes_on_an_escape_or_markup() {
    let scratch = with_hostile_names();
    for command in [
        "run --mode adjoint",
        "run --format csv",
        "run --set unknown=1",
        "inspect",
        "inspect --format json",
        "jacobian",
        "jacobian --format json",
        "hessian --sparse",
        "hessian --format svg",
        "hessian --format mtx",
        "disasm --values",
        "graph",
        "graph --slots",
        "check",
        "check --format json",
    ] {
        let outcome = scratch.run(&format!("{command} names.bin"));
        let all = outcome.out + &outcome.err;
        assert!(!all.is_empty() && !all.contains(['\x1b', '\u{9b}', '\u{202e}']), "{command}: {all:?}");
        assert!(!(command.ends_with("svg") && all.contains("<script")));
    }
}
