//! Errors: what they say, what they show, and the exit status.

use advm::{Site, frontend};

use crate::scratch::{Outcome, Scratch};

/// Saves `guard.bin`, whose guard `x < 2` claims to stand in line 2, column 6 of `file`.
fn record_guard(scratch: &Scratch, file: &str) {
    scratch.record("guard.bin", |ports| {
        let x = ports.input("x", 1.0);
        frontend::set_site(Some(&Site::new(file, 2, 6)));
        ports.output("y", if x < 2.0 { x } else { -x });
    });
}

const SOURCE: &str = "line_one(x)\nif x < limit_of_mine {\nline_three(x)\n";
const FAILING: &str = "run guard.bin --mode adjoint --at 7.5 --format json";

#[test]
fn a_failed_guard_shows_its_line_and_its_values_and_no_result() {
    let scratch = Scratch::new();
    let absolute = scratch.path("script.py").display().to_string();
    for file in ["src/main.rs", "model.adm", &absolute] {
        record_guard(&scratch, file);
        let place = format!("{file}:2:6");
        scratch.run(FAILING).refuses(3, &[&place, "7.5", "2"]);
        scratch.write(file, SOURCE);
        scratch.run(FAILING).refuses(3, &[&place, "7.5", "2 │ if x < limit_of_mine {"]);
    }
    for command in ["jacobian", "hessian --sparse", "check"] {
        scratch.run(&format!("{command} guard.bin --at 7.5")).refuses(3, &["limit_of_mine"]);
    }
}

#[test]
fn the_source_is_found_from_anywhere_in_its_project() {
    let scratch = Scratch::new();
    record_guard(&scratch, "src/main.rs");
    scratch.write("project/Cargo.toml", "");
    scratch.write("project/src/main.rs", SOURCE);
    scratch.write("project/out/guard.bin", std::fs::read(scratch.path("guard.bin")).unwrap());
    scratch.run("run project/out/guard.bin --at 7.5").refuses(3, &["limit_of_mine"]);
}

#[test]
fn a_site_cannot_show_a_file_of_its_choosing() {
    let (scratch, elsewhere) = (Scratch::new(), Scratch::new());
    elsewhere.write("other.py", SOURCE);
    let outside = elsewhere.path("other.py");
    let upwards = format!("../{}/other.py", outside.parent().unwrap().file_name().unwrap().display());
    for file in ["notes.txt", ".env", ".private/keys.py"] {
        scratch.write(file, SOURCE);
    }
    scratch.write("settings.py", "\nTOKEN = \"limit_of_mine(<)\"\n");
    #[cfg(unix)]
    std::os::unix::fs::symlink("notes.txt", scratch.path("link.adm")).unwrap();
    for file in
        ["notes.txt", ".env", ".private/keys.py", "settings.py", "link.adm", outside.to_str().unwrap(), &upwards]
    {
        record_guard(&scratch, file);
        let outcome = scratch.run(FAILING);
        assert!(!outcome.says(3, &[":2:6"]).err.contains("limit_of_mine"), "{}", outcome.err);
    }
}

#[test]
fn neither_a_site_nor_its_line_reaches_the_terminal_as_an_escape() {
    let scratch = Scratch::new();
    scratch.write("a.rs", "\nif x < 2 { \x1b]0;title\x07 }\n");
    for (file, shown) in [("a.rs", "title"), ("\x1b[2J\n.rs", "[2J")] {
        record_guard(&scratch, file);
        assert!(!scratch.run(FAILING).says(3, &[shown]).err.contains(['\x1b', '\x07']));
    }
}

#[test]
fn no_command_passes_on_an_escape_from_a_name_or_a_site() {
    const ESCAPES: &str = "\x1b[2J\x07\u{9b}\u{202e}";
    let scratch = Scratch::new();
    scratch.record("t.bin", |ports| {
        let x = ports.input(&format!("x{ESCAPES}"), 0.0) * ports.parameter(&format!("k{ESCAPES}"), 1.0);
        frontend::set_site(Some(&Site::new(ESCAPES, u32::MAX, u32::MAX)));
        let y = advm::repeat(2, &[x], |_, y| vec![y[0].sqrt()])[0];
        ports.output(&format!("y{ESCAPES}"), if x < 1.0 { y } else { x });
    });
    let commands = "run --mode adjoint|run --format csv|run --at 2|run --at 2 --format json|run --set z=1|jacobian|\
        jacobian --format csv|jacobian --format json|hessian --sparse|hessian --format svg|inspect|\
        inspect --format json|disasm --values|graph|graph --slots|check|check --format json";
    for command in commands.split('|') {
        let Outcome { status, out, err, .. } = scratch.run(&format!("{command} t.bin"));
        let all = out + &err;
        assert!(matches!(status, Some(0 | 1 | 3)) && !all.is_empty(), "{command}: {all:?}");
        assert!(!all.contains(['\x1b', '\x07', '\u{9b}', '\u{202e}']), "{command}: {all:?}");
    }
}

#[test]
fn a_vector_of_the_wrong_length_gets_both_lengths() {
    let scratch = Scratch::with_tape();
    scratch.run("run f.bin --mode tangent --direction 1").refuses(1, &["--direction", "1 value,", "2 inputs"]);
    scratch.run("run f.bin --mode adjoint --weights 1,2,3").refuses(1, &["--weights", "3 values", "2 outputs"]);
    scratch.run("run f.bin --set k=1,2").refuses(1, &["`k` takes 1 value, not 2"]);
}

#[test]
fn a_damaged_tape_is_told_from_a_foreign_or_a_missing_one() {
    let scratch = Scratch::with_tape();
    let mut bytes = std::fs::read(scratch.path("f.bin")).unwrap();
    scratch.write("short.bin", &bytes[..bytes.len() - 3]);
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    scratch.write("flipped.bin", bytes);
    scratch.write("foreign.bin", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR");
    for (file, cause) in
        [("short.bin", "truncated"), ("flipped.bin", "corrupt"), ("foreign.bin", "not a"), ("absent.bin", "cannot")]
    {
        scratch.run(&format!("run {file}")).refuses(1, &[file, cause]);
    }
}

#[test]
fn misuse_has_status_two() {
    let scratch = Scratch::with_tape();
    for (arguments, cause) in [
        ("run", "<TAPE>"),
        ("run f.bin --mode backwards", "tangent-over-adjoint"),
        ("run f.bin --mode tangent", "needs --direction"),
        ("run f.bin --mode tangent --at - --direction -", "standard input"),
        ("run f.bin --memory lots", "128M"),
        ("run f.bin --set k", "NAME=VALUE"),
        ("run f.bin --members 5..2", "0..1000"),
        ("check f.bin --step 0", "positive"),
        ("record f.bin", "--output"),
    ] {
        scratch.run(arguments).refuses(2, &[cause]);
    }
}

#[test]
fn an_option_that_cannot_apply_is_never_ignored_in_silence() {
    let scratch = Scratch::with_tape();
    scratch.run("run f.bin --weights 1,1").says(0, &["primal does not use --weights"]);
    scratch.run("run f.bin --set spt=1").refuses(1, &["`spt`", "did you mean `spot`"]);
    scratch.run("run f.bin --const n=1").refuses(1, &["only a model has constants"]);
    scratch.run("run f.bin --schedule compact").refuses(1, &["recorded already"]);
    scratch.run("record f.bin --set k=2 -o g.bin").refuses(1, &["`k` is not a constant"]);
    scratch.feed("jacobian f.bin --at -", "1,2\n3,4\n").refuses(1, &["several rows"]);
}

#[test]
fn a_budget_below_the_minimum_names_one_that_works() {
    let scratch = Scratch::with_tape();
    let minimum = scratch.run("inspect f.bin --format json").json()[0]["plan"]["minimum_bytes"].to_string();
    let run = |budget: &str| scratch.run(&format!("run f.bin --mode adjoint --format json --memory {budget}"));
    assert!(run("1").says(1, &["--memory"]).err.replace(',', "").contains(&minimum));
    assert_eq!(run(&minimum).vectors("adjoint"), [[13.0, 5.0]]);
}

#[test]
fn an_error_in_a_model_is_shown_in_its_line() {
    let scratch = Scratch::new();
    scratch.write("m.adm", "\u{feff}input σ = 1\r\ninput spot = 2\r\noutput y = σ * sopt\r\n");
    scratch.run("run m.adm").refuses(1, &["m.adm:3:16", "3 │ output y = σ * sopt", "──┬─", "`spot`"]);
    scratch.write("m.adm", "input x = 1\noutput y = (x +");
    scratch.run("run m.adm").refuses(1, &["m.adm:2:", "output y = (x +"]);
    scratch.write("m.adm", format!("input x = 1\noutput y = {}z\n", "x + ".repeat(100)));
    let long = scratch.run("run m.adm");
    assert!(long.says(1, &["m.adm:2:412", "x + z"]).err.lines().all(|line| line.chars().count() < 300));
}
