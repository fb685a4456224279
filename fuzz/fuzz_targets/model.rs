//! The model language.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut options = advm_lang::Options::default();
    options.max_operations = Some(20_000);
    let source = String::from_utf8_lossy(bytes);
    if let Ok(tape) = advm_lang::record_model(&source, "fuzz.adm", &options) {
        advm_fuzz::replay(&tape);
    }
});
