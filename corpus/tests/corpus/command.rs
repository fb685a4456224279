use std::process::Command;

use advm::{Schedule, Tape};

/// The exit status, the messages, and the tape if one was written.
fn record(arguments: &str, file: &str) -> (Option<i32>, String, Option<Tape>) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(file);
    let mut command = Command::new(env!("CARGO_BIN_EXE_advm-corpus"));
    let output = command.args(arguments.split(' ')).arg("-o").arg(&path).output().unwrap();
    (output.status.code(), String::from_utf8(output.stderr).unwrap(), Tape::load(&path).ok())
}

#[test]
fn the_size_the_schedule_and_the_structure_reach_the_tape() {
    let compact = record("mc --size 7 --schedule compact", "mc.bin").2.unwrap();
    assert!(matches!(compact.inspect().schedule, Schedule::Compact));
    crate::assert_same_function("mc", &compact, &crate::flat("mc", 7), &[2.0; 4]);
    assert_eq!(record("mc --size 7 --structured", "mc.bin").2.unwrap().members(), Some(7));
}

#[test]
fn a_mistake_is_named_and_writes_nothing() {
    for (arguments, file, status, cause) in [
        ("libr", "a.bin", 2, "libor"),
        ("mc --size 0", "a.bin", 2, "--size"),
        ("root --size 2", "a.bin", 2, "only one size"),
        ("naumann --structured", "a.bin", 2, "no structured version"),
        ("naumann", "missing/a.bin", 1, "missing"),
    ] {
        let (found, message, tape) = record(arguments, file);
        assert_eq!(found, Some(status), "{arguments}: {message}");
        assert!(message.contains(cause) && tape.is_none(), "{arguments}: {message}");
    }
}
