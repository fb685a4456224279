//! `-o` is all or nothing.

use std::io::Write;

use crate::scratch::Scratch;

#[test]
fn a_full_disk_leaves_the_old_file_and_no_other() {
    let scratch = Scratch::new();
    scratch.record("big.bin", |ports| {
        let x = ports.inputs("x", &(0..2000).map(|i| f64::from(i).sin()).collect::<Vec<_>>());
        ports.outputs("y", &x);
    });
    scratch.write("old", "precious");
    for command in ["run --format csv", "run --format npy", "jacobian --format mtx", "record", "derive --mode tangent"]
    {
        scratch.shell(&format!("ulimit -f 4; advm {command} big.bin -o old")).refuses(1, &["old", "too large"]);
        assert_eq!((scratch.read("old").as_str(), scratch.files().len()), ("precious", 2), "{command}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_killed_run_leaves_the_old_file_and_no_other() {
    let scratch = Scratch::with_tape();
    scratch.write("old", "precious");
    for format in ["csv", "npy"] {
        let mut command = scratch.command(&format!("run f.bin --at - --format {format} -o old"));
        let mut child = command.env("TMPDIR", scratch.path("")).spawn().unwrap();
        // Far more than a pipe holds, so results have been written by the time this returns.
        child.stdin.as_mut().unwrap().write_all("1,2\n".repeat(200_000).as_bytes()).unwrap();
        child.kill().unwrap();
        assert_eq!(child.wait().unwrap().code(), None);
        assert_eq!(scratch.read("old"), "precious");
        assert_eq!(scratch.files(), ["f.bin", "old"]);
    }
}

#[test]
fn a_bad_row_late_in_the_input_leaves_the_old_file() {
    let scratch = Scratch::with_tape();
    scratch.write("old.csv", "precious");
    scratch.feed("run f.bin --at - -o old.csv", "1,2\n".repeat(50_000) + "1,x\n").refuses(1, &["row 50001"]);
    assert_eq!(scratch.read("old.csv"), "precious");
    assert_eq!(scratch.files(), ["f.bin", "old.csv"]);
}

#[test]
fn a_command_never_replaces_what_it_reads() {
    let scratch = Scratch::with_tape();
    scratch.write("points.csv", "1,2\n");
    scratch.run("run f.bin --at points.csv -o ./points.csv").refuses(2, &["would replace points.csv"]);
    scratch.run("derive --mode adjoint f.bin -o f.bin").refuses(2, &["would replace f.bin"]);
    assert_eq!(scratch.read("points.csv"), "1,2\n");
}

#[test]
fn a_destination_that_cannot_be_written_is_named() {
    let scratch = Scratch::with_tape();
    scratch.run("run f.bin -o absent/out.csv").refuses(1, &["absent/out.csv"]);
    scratch.run("record f.bin -o .").refuses(1, &["directory"]);
}

#[test]
fn a_named_pipe_is_written_to_and_not_replaced() {
    let script = "mkfifo pipe; cat pipe & advm run f.bin --format csv -o pipe; wait; test -p pipe";
    assert_eq!(Scratch::with_tape().shell(script).quiet(), "price,sum\n12.0,5.0\n");
}
