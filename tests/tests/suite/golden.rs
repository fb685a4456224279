//! Tapes of format version 1, with their results. They are never regenerated: every release must
//! load them and agree.

use advm::{External, Tape, register};
use advm_tests::{Query, Results, Tolerance, vms};
use advm_vm::internal::Op;
use serde_json::Value;
use std::collections::BTreeSet;
use std::path::PathBuf;

/// The paths of the tapes, once the function that one of them calls is registered.
pub fn paths() -> Vec<PathBuf> {
    let product = External::new(2, 1, |x, y| {
        y[0] = x[0] * x[1];
        Ok(())
    });
    let product = product.jacobian(|x, jacobian| {
        jacobian.copy_from_slice(&[x[1], x[0]]);
        Ok(())
    });
    let product = product.hessian(|_, w, hessian| {
        hessian.copy_from_slice(&[0.0, w[0], w[0], 0.0]);
        Ok(())
    });
    register("product", product);
    let entries = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/golden")).unwrap();
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "bin"));
    paths.sort();
    paths
}

#[test]
fn old_tapes_give_their_old_results() {
    for path in paths() {
        let saved: Value = serde_json::from_slice(&std::fs::read(path.with_extension("json")).unwrap()).unwrap();
        let numbers = |key: &str| -> Vec<f64> { serde_json::from_value(saved[key].clone()).unwrap() };
        let query = Query { x: numbers("x"), v: numbers("direction"), w: numbers("weights") };
        let expected = Results {
            outputs: numbers("outputs"),
            tangent: numbers("tangent"),
            adjoint: numbers("adjoint"),
            tangent_over_adjoint: numbers("tangent_over_adjoint"),
        };
        let tape = Tape::load(&path).unwrap();
        for mut vm in vms(&tape) {
            assert_eq!(query.check(&mut vm, &expected, Tolerance::OfLargest(1e-12)), Ok(()), "{path:?}");
            // A guard holds at its recording point only while every elemental keeps its bits.
            if path.to_string_lossy().contains("elementals") {
                Tolerance::Bits.assert(vm.primal(tape.inputs().values()).unwrap().outputs, tape.outputs().values());
            }
        }
    }
}

#[test]
fn old_tapes_use_every_opcode_and_structure() {
    let mut listing = Vec::new();
    paths().iter().for_each(|path| Tape::load(path).unwrap().vm().disasm(None, &mut listing).unwrap());
    let listing = String::from_utf8(listing).unwrap();
    let words: BTreeSet<&str> = listing.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
    let structures = "running_add running_sub call repeat repeat_while ensemble preaccumulate matmul solve solve_tridiagonal find_root \
        minimize fixed_point external table";
    // Opcodes that come after the tapes were saved cannot be in them.
    let names = Op::ALL[..=Op::RoundEven as usize].iter().map(|op| op.name()).chain(structures.split(' '));
    assert_eq!(names.filter(|name| !words.contains(name)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn old_tapes_give_the_same_bits_from_disk_and_after_they_are_saved_again() {
    for path in paths() {
        let tape = Tape::load(&path).unwrap();
        let query = crate::support::query(&tape, tape.inputs().values());
        let expected = query.run(&mut tape.vm(), advm::Mode::TangentOverAdjoint).unwrap();
        let streamed = Tape::load_within(&path, 0).unwrap();
        for copy in [advm_tests::reloaded(&tape), advm_tests::reloaded(&streamed), streamed] {
            assert_eq!(query.check(&mut copy.vm(), &expected, Tolerance::Bits), Ok(()), "{path:?}");
        }
    }
}
