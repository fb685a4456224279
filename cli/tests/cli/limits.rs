//! Small files that ask for too much, given to a process that may take 1 GB.

use crate::scratch::{Outcome, Scratch, npy};

fn limited(scratch: &Scratch, arguments: &str) -> Outcome {
    scratch.shell(&format!("ulimit -v 1000000; advm {arguments}"))
}

#[test]
fn a_model_that_needs_too_much_memory_is_refused_at_its_line() {
    let scratch = Scratch::new();
    let copies: String = (0..100).map(|k| format!("output y{k} = z\n")).collect();
    for (model, phrases) in [
        ("input x[10000000] = 1\noutput y = x".into(), ["out of memory", "m.adm:1"]),
        (format!("input x = 1\nz = zeros(1000000)\n{copies}"), ["out of memory", "m.adm:"]),
        ("input x[100000, 100000] = 1\noutput y = 1".into(), ["the limit", "m.adm:1"]),
    ] {
        scratch.write("m.adm", model);
        limited(&scratch, "run m.adm").refuses(1, &phrases);
    }
    scratch.write("m.adm", format!("input x = 1\nz = zeros(1000000)\n{copies}"));
    scratch.run("run m.adm").refuses(1, &["more than 20000000 elements", "m.adm:22"]);
}

#[test]
fn an_nl_file_that_claims_too_much_is_refused() {
    let scratch = Scratch::new();
    let file = |variables: u32, body: &str| {
        format!("g3 1 1 0\n{variables} 0 1 0 0\n0 1\n0 0\n0 1 0\n0 0 0 1\n0 0 0 0 0\n0 0\n0 0\n0 0 0 0 0\nO0 0\n{body}")
    };
    for (nl, why) in [
        (file(2_000_000_000, "v0\n"), "cannot hold"),
        (file(1, "o54\n2000000000\nv0\n"), "cannot hold"),
        (file(1, &"o16\n".repeat(1_000_000)), "cut short"),
    ] {
        scratch.write("p.nl", nl);
        limited(&scratch, "run p.nl").refuses(1, &[why]);
    }
}

#[test]
fn points_that_claim_too_much_are_refused() {
    let scratch = Scratch::with_tape();
    for (points, why) in [
        (npy("'<f8'", true, "(1000000000000, 2)", [0; 16]), "truncated"),
        (b"\x93NUMPY\x02\x00\xff\xff\xff\xff{".into(), ".npy"),
        ("[".repeat(1_000_000).into(), "deep"),
        ("1000000000000*1.5\n".into(), "repeated"),
        ("1,".repeat(2_000_000).into(), "longer"),
    ] {
        scratch.write("points", points);
        limited(&scratch, "run f.bin --at points").refuses(1, &[why]);
    }
}

#[test]
fn running_out_of_memory_anywhere_is_an_error_that_leaves_the_old_file() {
    let scratch = Scratch::with_tape();
    scratch.write("old.csv", "precious");
    let endless = r#"(echo '{"spot": ['; yes '"",') | (ulimit -v 200000; advm run f.bin --at - -o old.csv)"#;
    scratch.shell(endless).refuses(1, &["out of memory"]);
    assert_eq!((scratch.read("old.csv").as_str(), scratch.files().len()), ("precious", 2));
}
