//! What the targets of the text front ends share.

use advm::{Mode, Tape};

/// A tape recorded from any text must survive its file, and run or fail cleanly in every mode.
pub fn replay(tape: &Tape) {
    let bytes = tape.to_bytes().expect("a recorded tape can be saved");
    let loaded = Tape::from_bytes(&bytes).expect("a saved tape can be loaded");
    let x = tape.inputs().values();
    let (direction, weights) = (vec![1.0; x.len()], vec![1.0; tape.outputs().len()]);
    let mut vm = loaded.vm();
    vm.set_threads(1);

    let outputs = vm.primal(x).expect("a tape runs at its recording point").outputs;
    for (found, recorded) in outputs.iter().zip(tape.outputs().values()) {
        let both_nan = found.is_nan() && recorded.is_nan();
        assert!(found.to_bits() == recorded.to_bits() || both_nan, "{found} is not {recorded}");
    }
    // A solver may have a solution but no derivative, so these are allowed to fail.
    for mode in [Mode::Tangent, Mode::Adjoint, Mode::TangentOverAdjoint] {
        let _ = vm.run(mode, x, &direction, &weights);
    }
}
