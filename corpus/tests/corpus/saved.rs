//! `corpus/tapes/regenerate` makes these files.

use advm::Tape;

use crate::{assert_close, assert_same_function, flat};

fn saved(name: &str) -> Tape {
    Tape::load(format!("{}/tapes/{name}.bin", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

#[test]
fn saved_tapes_match_fresh_recordings() {
    for (name, size) in [("libor", 4), ("naumann", 3), ("root", 1)] {
        let (saved, fresh) = (saved(name), flat(name, size));
        let x = advm_corpus::find(name).unwrap().nearby_point(size);
        assert_eq!(saved.inputs().values(), fresh.inputs().values());
        assert!((0..x.len()).all(|k| saved.inputs().label(k) == fresh.inputs().label(k)));
        assert_eq!(saved.vm().primal(&x).unwrap().outputs, fresh.vm().primal(&x).unwrap().outputs);
        assert_same_function(name, &saved, &fresh, &x);
    }
}

#[test]
fn the_saved_root_is_solved_afresh_far_from_its_recording() {
    let mut vm = saved("root").vm();
    let found = vm.tangent_over_adjoint(&[9.0], &[1.0], &[1.0]).unwrap();
    assert_close("root", found.outputs, &[3.0], 1e-14);
    assert_close("slope", found.adjoint, &[1.0 / 6.0], 1e-14);
    assert_close("curvature", found.tangent_over_adjoint, &[-1.0 / 108.0], 1e-14);
}
