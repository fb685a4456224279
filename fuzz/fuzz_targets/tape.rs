//! Tape files, with their checksums repaired so that validation is what gets tested.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| advm_vm::fuzzing::exercise(bytes));
