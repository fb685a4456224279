//! Tape files, with their checksums repaired so that validation is what gets tested.
#![no_main]

use advm_vm::fuzzing::{SEPARATOR, exercise, unpack};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| exercise(bytes));

// The seeds are whole files. Unpacked, their fields and instructions can be mutated.
libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    let is_due = seed.is_multiple_of(2) && advm::Tape::is_tape(&data[..size]);
    match is_due.then(|| unpack(&data[..size]).map(|frames| frames.join(&SEPARATOR[..]))) {
        Some(Ok(unpacked)) if unpacked.len() <= max_size => {
            data[..unpacked.len()].copy_from_slice(&unpacked);
            unpacked.len()
        }
        _ => libfuzzer_sys::fuzzer_mutate(data, size, max_size),
    }
});
