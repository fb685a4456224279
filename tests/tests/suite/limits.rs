//! Small tapes that expand enormously, loaded by a process that may take 1 GB.

use crate::mutation::edit_header;
use crate::support::failure;
use advm::{Ensemble, Recorder, Tape, record};
use advm_vm::fuzzing::unpack;
use serde_json::json;
use std::process::Command;

/// Runs `work` in a copy of the calling test whose address space is limited.
fn within_a_gigabyte(work: impl FnOnce()) {
    const INSIDE: &str = "ADVM_TEST_IS_LIMITED";
    if std::env::var_os(INSIDE).is_some() {
        return work();
    }
    let thread = std::thread::current();
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"ulimit -v 1000000 && exec "$@""#, "sh"]).arg(std::env::current_exe().unwrap());
    let output = shell.args(["--exact", thread.name().unwrap()]).env(INSIDE, "1").output().unwrap();
    assert!(output.status.success() && String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
}

fn pack<F: AsRef<[u8]>>(frames: impl IntoIterator<Item = F>) -> Vec<u8> {
    advm_vm::fuzzing::pack(2, frames)
}

#[track_caller]
fn assert_refused(file: &[u8], why: &str) {
    assert!(file.len() < 5 << 20, "{} bytes are no small file", file.len());
    failure(Tape::from_bytes(file), &[why]);
}

/// A MessagePack array of one item many times.
fn repeated(item: &[u8], count: usize) -> Vec<u8> {
    [&[0xdd][..], &(count as u32).to_be_bytes(), &item.repeat(count)].concat()
}

/// A header with these inputs and programs, and no other ports.
fn header(inputs: &[u8], programs: &[u8]) -> Vec<u8> {
    [b"\x84\xa6inputs", inputs, b"\xaaparameters\x90\xa7outputs\x90\xa8programs", programs].concat()
}

fn leb128(number: u32) -> [u8; 4] {
    [0, 7, 14, 21].map(|shift| (number >> shift) as u8 & 0x7f | u8::from(shift < 21) << 7)
}

fn code_frame(code: &[u8]) -> Vec<u8> {
    [&(code.len() as u32).to_le_bytes(), code].concat()
}

#[test]
fn a_header_that_is_vast_once_parsed_is_refused() {
    within_a_gigabyte(|| {
        let program = |sites: &[u8]| [b"\x91\x94\x96\0\0\0\xa4fast\0\0\0", sites, b"\x90"].concat();
        let one_port = |name: &[u8], shape: &[u8]| header(&[b"\x91\x92", name, shape].concat(), b"\x90");
        let refused = |header: Vec<u8>, why| assert_refused(&pack([header]), why);
        refused(header(&repeated(b"\x92\xa1x\x90", 16_000_000), b"\x90"), "values");
        refused(header(&repeated(b"\x92\xa1x\x91\0", 500_000), b"\x90"), "twice");
        refused(header(b"\x90", &program(&repeated(b"\x93\xa1x\0\0", 13_000_000))), "values");
        refused(one_port(b"\xa1x", &repeated(b"\0", 60_000_000)), "values");
        refused(one_port(b"\xa1x", &repeated(b"\0", 8_000_000)), "dimensions");
        refused(one_port(&[&b"\xdb\x03\0\0\0"[..], &vec![0x1b; 3 << 24]].concat(), b"\x90"), "longer");
        refused(vec![0; (1 << 26) + 1], "a frame claims");
    });
}

#[test]
fn arrays_that_exceed_the_memory_are_an_error() {
    within_a_gigabyte(|| {
        let mut file = pack([header(b"\x91\x92\xa1x\x91\xce\x08\0\0\0", b"\x90")]);
        let preamble = pack([[0; 0]; 0]).len();
        file.extend(pack([vec![0; 1 << 20]])[preamble..].repeat(1 << 10));
        assert_refused(&file, "out of memory");
    });
}

#[test]
fn a_block_that_exceeds_the_memory_is_an_error() {
    within_a_gigabyte(|| {
        let mut frames = unpack(&record(&[1.0], |x| vec![x[0].sin()]).unwrap().to_bytes().unwrap()).unwrap();
        // No code, and 256 MiB of constants.
        *frames.last_mut().unwrap() = vec![0; (1 << 28) - 4];
        let file = pack(frames);
        assert_refused(&file, "out of memory");
    });
}

#[test]
fn a_node_that_claims_every_slot_is_refused() {
    within_a_gigabyte(|| {
        let tape = record(&[1.0], |x| Ensemble::new(1).values(x).sum(|member| vec![member.values()[0].sin()]));
        let mut frames = unpack(&tape.unwrap().to_bytes().unwrap()).unwrap();
        // One result, from every other one of 2^27 slots.
        let node = [&[1, 0, 0, 1, 1][..], &leb128(1 << 26), &[1, 0, 4, 0]].concat();
        *frames.last_mut().unwrap() = code_frame(&[&[0][..], &leb128(100_000), &node.repeat(100_000)].concat());
        edit_header(&mut frames, |header| header["programs"][1]["outline"]["slots"] = json!(1 << 27));
        assert_refused(&pack(&frames), "does not fit");
        edit_header(&mut frames, |header| {
            header["programs"][1]["structures"][0]["kind"]["loop"]["trips"] = json!(1 << 26);
        });
        assert_refused(&pack(&frames), "out of memory");
    });
}

#[test]
fn a_large_honest_tape_loads() {
    within_a_gigabyte(|| {
        let named = Recorder::new().record_named(|ports| {
            let total = (0..200_000).map(|k| ports.input(&format!("flow[{k}]"), 1.0)).sum();
            ports.parameters("zeros", &vec![0.0; 1_000_000]);
            ports.output("total", total);
        });
        let tape = Tape::from_bytes(&named.unwrap().to_bytes().unwrap()).unwrap();
        assert_eq!(tape.vm().primal(&vec![2.0; 200_000]).unwrap().outputs, [400_000.0]);
    });
}

#[test]
fn a_tape_that_could_not_be_loaded_is_not_saved() {
    let tape = Recorder::new().record_named(|ports| ports.output(&"y".repeat(70_000), 1.0.into()));
    failure(tape.unwrap().to_bytes(), &["cannot be saved", "longer"]);
}
