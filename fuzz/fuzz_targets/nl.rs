//! AMPL `.nl` files, text and binary.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(tape) = advm_lang::record_nl(bytes, "fuzz.nl", &Default::default()) {
        advm_fuzz::replay(&tape);
    }
});
