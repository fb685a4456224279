//! The readers of points: CSV and its kin, JSON and `.npy`.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| advm_cli::fuzz_points(bytes));
