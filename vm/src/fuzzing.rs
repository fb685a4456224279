//! What tests and fuzzers need to get damaged tapes past the checksums, so that validation is tested.

use crate::drivers::{Batch, Evaluation, Mode, SparseHessian, SparseJacobian};
use crate::format::{Frames, MAX_FRAME, PREAMBLE, Source, VERSION, check_preamble, write_frame, write_preamble};
use crate::runtime::InstructionSet;
use crate::tape::Tape;
use crate::tools::GraphKind;
use advm_ir::Error;
use std::sync::Arc;

/// A tape may ask for any amount of work. This much is waited for.
const PATIENCE: u64 = 1 << 17;

/// The frames of a valid file, decompressed.
pub fn unpack(file: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
    let mut frames = Frames::new(Source::Memory(file), PREAMBLE as u64);
    std::iter::from_fn(|| (frames.offset < file.len() as u64).then(|| frames.read(MAX_FRAME))).collect()
}

/// The format version of a valid file.
pub fn version(file: &[u8]) -> Result<u32, Error> {
    check_preamble(&file[..file.len().min(PREAMBLE)])
}

/// A file with these frames and correct checksums.
pub fn pack<F: AsRef<[u8]>>(version: u32, frames: impl IntoIterator<Item = F>) -> Vec<u8> {
    let mut file = Vec::new();
    write_preamble(&mut file, version).expect("writing to memory succeeds");
    for frame in frames {
        write_frame(&mut file, frame.as_ref()).expect("writing to memory succeeds");
    }
    file
}

/// What separates frames in the input of [`exercise`].
pub const SEPARATOR: [u8; 4] = *b"\xfe\xed\xfa\xce";

/// Takes the bytes as a file, and also as decompressed frames of each version, joined by [`SEPARATOR`].
pub fn exercise(bytes: &[u8]) {
    let (mut frames, mut rest) = (Vec::new(), bytes);
    while let Some(end) = rest.windows(SEPARATOR.len()).position(|window| window == SEPARATOR) {
        frames.push(&rest[..end]);
        rest = &rest[end + SEPARATOR.len()..];
    }
    frames.push(rest);
    for file in [bytes, &pack(1, &frames), &pack(VERSION, &frames)] {
        Tape::from_bytes(file).iter().for_each(run_everything);
    }
}

/// The bits of all results, but for the payloads of NaN. Nothing if the replay fails.
fn bits(results: Result<Evaluation<'_>, Error>) -> Option<Vec<u64>> {
    let all = results.ok().map(|all| [all.outputs, all.tangent, all.adjoint, all.tangent_over_adjoint].concat())?;
    Some(all.into_iter().map(|number| if number.is_nan() { u64::MAX } else { number.to_bits() }).collect())
}

/// Runs every mode and driver. Errors are fine; a panic, a stray access, a hang or a difference between the back ends
/// is a fault.
pub fn run_everything(tape: &Tape) {
    let (x, w) = (tape.inputs().values(), vec![1.0; tape.outputs().len()]);
    let small = tape.program().work.max(tape.program().inputs as u64) <= PATIENCE;
    assert!(tape.inspect().adjoint_ram_bytes >= 8 * x.len() as u64);
    let [mut vm, mut interpreted] = [InstructionSet::Avx2, InstructionSet::Portable].map(|set| {
        let mut vm = tape.vm();
        vm.set_instruction_set(set).expect("every instruction set is accepted");
        vm.set_threads(1);
        vm.set_memory(1 << 26);
        vm.set_monitor(Some(Arc::new(|_| false)));
        vm
    });
    let mut ends = small;
    for mode in [Mode::Primal, Mode::Tangent, Mode::Adjoint, Mode::TangentOverAdjoint] {
        let results = vm.run(mode, x, x, &w);
        ends &= !matches!(results, Err(Error::Interrupted | Error::Budget { .. }));
        assert!(bits(results) == bits(interpreted.run(mode, x, x, &w)), "the back ends differ in {mode:?}");
        if small {
            let [native, portable] =
                [&mut vm, &mut interpreted].map(|vm| vm.batch(mode, &Batch::new(9, x).directions(x)));
            let [native, portable] =
                [&native, &portable].map(|batch| bits(batch.as_ref().map(|batch| batch.all()).map_err(Error::clone)));
            assert!(native == portable, "the back ends differ in a batch in {mode:?}");
        }
    }
    if ends {
        drop(vm.linearize(x).map(|mut linear| (linear.tangent(x).is_ok(), linear.adjoint(&w).is_ok())));
        drop((vm.disasm(None, &mut std::io::sink()), tape.graph(GraphKind::Slots), tape.members()));
        drop(vm.execution(Mode::Adjoint));
        let copy =
            tape.to_bytes().and_then(|bytes| Tape::from_bytes(&bytes)).expect("a valid tape can be saved and loaded");
        assert_eq!(copy.inspect().operations, tape.inspect().operations);
    }
    if ends && tape.program().work < PATIENCE >> 6 {
        drop((SparseJacobian::new(tape), SparseHessian::new(tape), vm.check(x, &Default::default())));
    }
    if let Ok(plan) = vm.plan(Mode::TangentOverAdjoint) {
        vm.set_memory(plan.minimum_bytes);
        assert!(
            !matches!(vm.run(Mode::TangentOverAdjoint, x, x, &w), Err(Error::Budget { .. })),
            "the minimum budget suffices"
        );
    }
}
