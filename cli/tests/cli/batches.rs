//! Many points in one run.

use std::io::{BufRead, BufReader, Write};

use crate::scratch::{Outcome, Scratch, doubles, npy};

/// With `square.bin`, which holds for positive x only.
fn guarded() -> Scratch {
    let scratch = Scratch::new();
    let tape = advm::record(&[1.0], |x| vec![if x[0] > 0.0 { x[0] * x[0] } else { x[0] }]);
    tape.unwrap().save(scratch.path("square.bin")).unwrap();
    scratch
}

#[test]
fn a_long_stream_keeps_its_order_across_chunks_and_threads() {
    let scratch = Scratch::with_tape();
    let points: String = (0..20_000).map(|i| format!("{i},2,{}\n", i % 7)).collect();
    scratch.write("points.csv", format!("spot,vol,k\n{points}"));
    let gradient = |i: i32| [f64::from(4 * i * (i % 7) + 1), f64::from(i).powi(2) * f64::from(i % 7) + 1.0];
    let expected: Vec<_> = (0..20_000).map(gradient).collect();
    for options in ["--threads 1", "--threads 3 --memory 1M"] {
        let outcome = scratch.run(&format!("run f.bin --mode adjoint --format json --at points.csv {options}"));
        assert!(outcome.vectors("adjoint") == expected, "{options}");
    }
}

#[test]
fn directions_and_weights_come_one_for_all_or_one_for_each() {
    let scratch = Scratch::with_tape();
    scratch.write("two.csv", "1,0\n0,1\n");
    scratch.write("three.csv", "1,1\n2,1\n3,1\n");
    scratch.write("weights.json", r#"[{"sum": 0, "price": 1}, {"sum": 1, "price": 0}]"#);
    let run = |options: &str| scratch.run(&format!("run f.bin --format json {options}"));
    assert_eq!(run("--mode tangent --direction two.csv").vectors("tangent"), [[12.0, 1.0], [4.0, 1.0]]);
    assert_eq!(run("--mode tangent --at two.csv --direction vol=1").vectors("tangent"), [[1.0, 1.0], [0.0, 1.0]]);
    assert_eq!(run("--mode adjoint --weights weights.json").vectors("adjoint"), [[12.0, 4.0], [1.0, 1.0]]);
    run("--mode tangent --at three.csv --direction two.csv").refuses(1, &["two.csv has 2 rows", "three.csv has 3"]);
    run("--mode adjoint --at two.csv --weights three.csv").refuses(1, &["two.csv has 2 rows", "three.csv has 3"]);
}

#[test]
fn a_failed_guard_costs_only_its_own_point() {
    let scratch = guarded();
    scratch.write("points.csv", "x\n3\n-1\n4\n-2\n");
    let run = |format: &str| {
        let outcome = scratch.run(&format!("run square.bin --mode adjoint --at points.csv --format {format}"));
        outcome.says(3, &["point 2 (row 3)", "point 4 (row 5)", "batches.rs", "2 of 4 points failed"]);
        outcome
    };
    let lines = run("json").json();
    assert_eq!([&lines[0]["adjoint"][0], &lines[2]["adjoint"][0]], [6.0, 8.0]);
    assert!(lines.len() == 4 && lines[1]["error"].is_string() && lines[1].get("adjoint").is_none());
    assert!(run("csv").out.ends_with("\n9.0,6.0\nNaN,NaN\n16.0,8.0\nNaN,NaN\n"));
    let nan = f64::NAN;
    assert_eq!(run("npy").bytes, npy("'<f8'", false, "(4, 2)", doubles(&[9.0, 6.0, nan, nan, 16.0, 8.0, nan, nan])));
    assert_eq!(run("table").out.matches("failed").count(), 4);
}

#[test]
fn a_pipe_gets_each_answer_before_it_sends_the_next_point() {
    let scratch = guarded();
    let mut child = scratch.command("run square.bin --at - --format json").spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let answers = BufReader::new(child.stdout.take().unwrap()).lines();
    let (sender, receiver) = std::sync::mpsc::channel();
    std::thread::spawn(move || answers.map_while(Result::ok).try_for_each(|line| sender.send(line)));
    for (point, answer) in [("3", "[9.0]"), ("-1", "error"), ("4", "[16.0]")] {
        stdin.write_all(format!("{point}\n").as_bytes()).unwrap();
        assert!(receiver.recv_timeout(std::time::Duration::from_secs(60)).unwrap().contains(answer));
    }
    drop(stdin);
    Outcome::from(child.wait_with_output().unwrap()).says(3, &["1 of 3"]);
}

#[test]
fn a_closed_pipe_ends_every_command_quietly() {
    let scratch = Scratch::with_tape();
    for command in [
        "run f.bin",
        "run f.bin --format npy",
        "inspect f.bin",
        "disasm f.bin",
        "jacobian f.bin --format mtx",
        "record f.bin -o -",
        "completions zsh",
        "--help",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let outcome = Outcome::from(scratch.command(command).stdout(writer).output().unwrap());
        assert_eq!(outcome.quiet(), "", "{command}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn memory_does_not_grow_with_the_number_of_points() {
    let scratch = Scratch::with_tape();
    let mut child = scratch.command("run f.bin --at - -o out.npy --threads 1").spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let block = "1,2\n".repeat(100_000);
    let mut peak_after = |blocks: usize| -> u64 {
        (0..blocks).for_each(|_| stdin.write_all(block.as_bytes()).unwrap());
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    };
    // Holding the last million points, or their results, would take 16 MB.
    let (early, late) = (peak_after(2), peak_after(10));
    assert!(late < early + 4096, "{early} kB, then {late} kB");
    drop(stdin);
    assert!(child.wait().unwrap().success());
    assert_eq!(scratch.path("out.npy").metadata().unwrap().len(), 128 + 1_200_000 * 16);
}
