//! What tests and fuzzers need to reach the readers of points.

use std::sync::LazyLock;

use crate::points::{Layout, Mark, Rows};

/// Reads `bytes` as points, directions and weights. Panics only if a reader is at fault.
#[doc(hidden)]
pub fn fuzz_points(bytes: &[u8]) {
    static TAPES: LazyLock<[advm::Tape; 2]> = LazyLock::new(|| {
        let named = advm::Recorder::new().record_named(|ports| {
            let sum = ports.input("x", 1.0) + ports.input("é", 2.0) + ports.parameter("k", 3.0);
            ports.parameters("p", &[4.0, 5.0]);
            ports.output("y", sum);
        });
        let matrix = advm::Recorder::new().record_named(|ports| {
            let entries = ports.input_array("w", &[2, 3], &[0.0; 6]);
            ports.outputs("y", &entries);
        });
        [named, matrix].map(|tape| tape.expect("these recordings are valid"))
    });
    for tape in &*TAPES {
        let points = Layout::points(tape, |_| {});
        let weights = Layout::seeds("output", tape.outputs(), |_| {});
        for (layout, mark) in [(&points, None), (&points, Some(Mark::Comma)), (&weights, None)] {
            let Ok(mut rows) = Rows::from_reader("fuzz", Box::new(bytes), layout, mark) else { continue };
            while let Ok(true) = rows.advance() {
                assert_eq!(rows.current().len(), layout.defaults().len());
            }
        }
    }
}
