//! The commands other than `run`.

use serde_json::json;

use crate::scratch::{Scratch, doubles, npy};

#[test]
fn a_dense_matrix_comes_in_every_format() {
    let scratch = Scratch::with_tape();
    let jacobian = |format: &str| scratch.run(&format!("jacobian f.bin --at 1,5 --set k=2 --format {format}"));
    assert_eq!(jacobian("table").quiet(), "       spot  vol\nprice    20    2\nsum       1    1\n");
    assert_eq!(jacobian("csv").quiet(), ",spot,vol\nprice,20.0,2.0\nsum,1.0,1.0\n");
    assert_eq!(jacobian("npy").bytes, npy("'<f8'", false, "(2, 2)", doubles(&[20.0, 2.0, 1.0, 1.0])));
    assert_eq!(jacobian("json").json()[0]["jacobian"], json!([[20.0, 2.0], [1.0, 1.0]]));
    let hessian = scratch.run("hessian f.bin --weights -1,7 --format json");
    assert_eq!(hessian.json()[0]["hessian"], json!([[-6.0, -4.0], [-4.0, 0.0]]));
}

#[test]
fn a_sparse_matrix_comes_in_every_format() {
    let scratch = Scratch::with_tape();
    let hessian = |format: &str| scratch.run(&format!("hessian f.bin --sparse --format {format}"));
    assert_eq!(hessian("csv").quiet(), "row,column,value\nspot,spot,6.0\nspot,vol,4.0\nvol,spot,4.0\n");
    assert!(hessian("table").quiet().contains("vol   spot        4\n\n3 of 2 by 2 entries"));
    let triplets = doubles(&[0.0, 0.0, 6.0, 0.0, 1.0, 4.0, 1.0, 0.0, 4.0]);
    assert_eq!(hessian("npy").bytes, npy("'<f8'", false, "(3, 3)", triplets));
    let line = &hessian("json").json()[0];
    assert_eq!(json!([line["rows"], line["columns"], line["values"]]), json!([[0, 0, 1], [0, 1, 0], [6.0, 4.0, 4.0]]));
    for (file, start) in [("j.mtx", "%%MatrixMarket matrix coordinate real"), ("j.svg", "<svg")] {
        scratch.run(&format!("jacobian f.bin -o {file}")).quiet();
        assert!(scratch.read(file).contains(start));
    }
}

#[test]
fn a_dense_matrix_too_large_to_hold_is_refused() {
    let scratch = Scratch::new();
    advm::record(&[1.0; 20_000], |x| vec![x[0] * x[1]]).unwrap().save(scratch.path("wide.bin")).unwrap();
    scratch.run("hessian wide.bin").refuses(1, &["20000 by 20000", "--sparse"]);
    assert_eq!(scratch.run("hessian wide.bin --sparse --format json").vectors("values"), [[1.0, 1.0]]);
}

#[test]
fn a_derived_tape_is_run_and_derived_again() {
    let scratch = Scratch::new();
    advm::record(&[1.0], |x| vec![x[0].powi(4)]).unwrap().save(scratch.path("f.bin")).unwrap();
    scratch.run("derive --mode adjoint f.bin -o g.bin").quiet();
    scratch.run("derive --mode tangent g.bin -o h.bin").quiet();
    assert_eq!(scratch.run("run g.bin --at 2,1 --format json").vectors("outputs"), [[16.0, 32.0]]);
    let third = scratch.run("run h.bin --mode tangent --at 2,1,1,0 --direction 1,0,0,0 --format json");
    assert_eq!(third.vectors("tangent"), [[32.0, 48.0, 48.0, 48.0]]);
}

#[test]
fn a_model_is_recorded_with_its_constants_set() {
    let scratch = Scratch::new();
    scratch.write("m.adm", "const n = 2\ninput x[n] = 3\ns = 0\nfor i in 0..n { s += x[i]^2 }\noutput y = s\n");
    for option in ["--const", "--set"] {
        scratch.run(&format!("record m.adm {option} n=4 --schedule compact -o m.bin")).quiet();
        assert_eq!(scratch.run("run m.bin --mode adjoint --format json").vectors("adjoint"), [[6.0; 4]]);
    }
    assert!(scratch.run("inspect m.bin").quiet().contains("compact"));
    assert_eq!(scratch.run("run m.adm --set n=3 --set x=1,2,3 --format json").vectors("outputs"), [[14.0]]);
    scratch.run("run m.adm --const size=3").refuses(1, &["size"]);
}

#[test]
fn an_nl_file_is_taken_for_a_tape() {
    let scratch = Scratch::new();
    let header = "g3 1 1 0\n 2 0 1 0 0\n 0 1\n 0 0\n 0 2 0\n 0 0 0 1\n 0 0 0 0 0\n 0 2\n 0 0\n 0 0 0 0 0\n";
    scratch.write("p.nl", format!("{header}O0 0\no2\nv0\nv1\nx2\n0 3\n1 5\nb\n3\n3\nk1\n0\nG0 2\n0 0\n1 0\n"));
    assert_eq!(scratch.run("run p.nl --mode adjoint --format json").vectors("adjoint"), [[5.0, 3.0]]);
}

#[test]
fn inspect_reports_the_figures_of_the_library() {
    let scratch = Scratch::with_tape();
    let it = advm::Tape::load(scratch.path("f.bin")).unwrap().inspect();
    let line = &scratch.run("inspect f.bin --format json").json()[0];
    for (key, figure) in [
        ("operations", it.operations),
        ("instructions", it.instructions),
        ("registers", it.registers),
        ("ring", it.ring),
        ("adjoint_ram_bytes", it.adjoint_ram_bytes),
        ("flat_ram_bytes", it.flat_ram_bytes),
        ("bandwidth_ram_bytes", it.bandwidth_ram_bytes),
    ] {
        assert_eq!(line[key], figure, "{key}");
    }
    assert_eq!(line["parameters"], json!([{"name": "k", "shape": []}]));
    let table = scratch.run("inspect f.bin --memory 1.5MiB");
    for phrase in
        ["spot, vol", "registers", "ring", "flat", "bandwidth", "tape bytes", "budget of 1.50 MiB", "forward sweeps"]
    {
        assert!(table.quiet().contains(phrase), "{phrase}");
    }
}

fn with_ensemble() -> Scratch {
    let scratch = Scratch::new();
    let tape = advm::record(&[2.0], |x| {
        advm::Ensemble::new(10).sum(|member| advm::repeat(3, &[member.index()], |_, state| vec![state[0] * x[0]]))
    });
    tape.unwrap().save(scratch.path("e.bin")).unwrap();
    scratch
}

#[test]
fn inspect_shows_the_call_tree() {
    let outcome = with_ensemble().run("inspect e.bin");
    let tree: Vec<_> = outcome.quiet().split_once("call tree").unwrap().1.lines().skip(1).collect();
    assert!(tree[0].starts_with("ensemble") && tree[0].contains("commands.rs"), "{tree:?}");
    assert!(tree[1].starts_with("  "), "{tree:?}");
}

#[test]
fn inspect_lists_the_loops_and_says_why_one_is_serial() {
    let scratch = Scratch::new();
    let model = "input x[100] = 0.5\ny = 0\nfor i in 0..100 {\n  y = y + sin(x[i])\n}\nfor i in 0..50 {\n  y = cos(y) * x[i]\n}\noutput z = y\n";
    scratch.write("m.adm", model);
    let outcome = scratch.run("inspect m.adm");
    let loops: Vec<_> = outcome.quiet().split_once("loop at").unwrap().1.lines().skip(1).collect();
    assert!(loops[0].starts_with("m.adm:4:") && loops[0].contains(" yes "), "{loops:?}");
    assert!(loops[1].contains("no: a trip reads the one before at m.adm:7:"), "{loops:?}");
    let execution = &scratch.run("inspect m.adm --format json").json()[0]["execution"];
    assert_eq!((&execution["loops"][1]["rows"], &execution["loops"][1]["in_lanes"]), (&json!(50), &json!(false)));
}

#[test]
fn a_range_of_members_runs_alone() {
    let scratch = with_ensemble();
    let part = |range: &str| scratch.run(&format!("run e.bin --mode adjoint --format json --members {range}"));
    assert_eq!(part("0..4").vectors("adjoint"), [[12.0 * 6.0]]);
    assert_eq!(part("4..10").vectors("adjoint"), [[12.0 * 39.0]]);
    part("4..11").refuses(1, &["10"]);
}

#[test]
fn disasm_adds_values_on_request() {
    let scratch = Scratch::with_tape();
    assert!(scratch.run("disasm f.bin").quiet().contains("mul"));
    assert!(scratch.run("disasm f.bin --at 11,7").quiet().contains("847"));
}

#[test]
fn graph_draws_a_small_tape_and_refuses_a_large_one() {
    let scratch = Scratch::with_tape();
    let (dag, slots) = (scratch.run("graph f.bin"), scratch.run("graph f.bin --slots"));
    assert!(dag.quiet().starts_with("digraph") && slots.quiet().starts_with("digraph") && dag.out != slots.out);
    let long = advm::record(&[1.0], |x| vec![(0..50_000).fold(x[0], |y, _| y.sin())]);
    long.unwrap().save(scratch.path("long.bin")).unwrap();
    assert!(scratch.run("graph long.bin").says(1, &[]).err.replace(',', "").contains("5000"));
}

#[test]
fn check_passes_a_smooth_point_and_traces_a_nan() {
    let scratch = Scratch::new();
    advm::record(&[4.0], |x| vec![x[0].sqrt() + 1.0]).unwrap().save(scratch.path("f.bin")).unwrap();
    assert_eq!(scratch.run("check f.bin --format json").says(0, &[]).json()[0]["passed"], true);
    scratch.run("check f.bin --step 0.5 --tolerance 1e-12").says(1, &["check failed"]);
    let nan = scratch.run("check f.bin --at -1");
    assert!(nan.says(1, &[]).out.contains("sqrt") && nan.out.contains("commands.rs"), "{}", nan.out);
}

#[test]
fn completions_know_the_commands_and_their_options() {
    for shell in ["bash", "zsh", "fish", "powershell", "elvish"] {
        let script = Scratch::new().run(&format!("completions {shell}"));
        assert!(script.quiet().contains("jacobian") && script.out.contains("direction"), "{shell}");
    }
}

#[test]
fn a_strict_check_fails_where_a_comparison_is_skipped() {
    let scratch = Scratch::new();
    scratch.write("kink.adm", "input x = 1\noutput y = max(x, 1)");
    assert!(scratch.run("check kink.adm").quiet().contains("skipped"));
    assert!(scratch.run("check kink.adm --strict").says(1, &["failed"]).out.contains("FAILED"));
    scratch.run("check kink.adm --strict --at 2").quiet();
}
