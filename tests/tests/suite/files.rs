//! Saving, loading, streaming, and files that are not right.

use crate::support::{CLOSE, failure, query, scattered};
use advm::{Error, FileError, Mode, Recorder, Tape, record};

fn small_tape() -> Tape {
    record(&[1.0, 2.0], |x| advm::repeat(3, &x[..1], |_, y| vec![y[0].sin() * x[1]])).unwrap()
}

fn file_error(bytes: &[u8]) -> FileError {
    match Tape::from_bytes(bytes) {
        Err(Error::File(error)) => error,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_loaded_tape_saves_to_the_same_bytes() {
    let bytes = small_tape().to_bytes().unwrap();
    assert!(Tape::is_tape(&bytes));
    assert_eq!(Tape::from_bytes(&bytes).unwrap().to_bytes().unwrap(), bytes);
    assert_eq!(small_tape().to_bytes().unwrap(), bytes);
}

#[test]
fn every_prefix_of_a_file_is_truncated() {
    let bytes = small_tape().to_bytes().unwrap();
    for len in 1..bytes.len() {
        assert_eq!(file_error(&bytes[..len]), FileError::Truncated, "{len} bytes");
    }
}

#[test]
fn every_flipped_bit_is_noticed() {
    let bytes = small_tape().to_bytes().unwrap();
    let errors: Vec<FileError> = (0..8 * bytes.len())
        .map(|bit| {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            file_error(&damaged)
        })
        .collect();
    assert_eq!(errors[0], FileError::Foreign);
    assert!(errors.iter().any(|error| matches!(error, FileError::Newer { version: 3, .. })));
    let corrupt = errors.iter().filter(|error| matches!(error, FileError::Corrupt(_)));
    assert!(2 * corrupt.count() > errors.len());
}

#[test]
fn other_files_and_trailing_bytes_are_refused() {
    assert_eq!(file_error(b"input spot = 100\n"), FileError::Foreign);
    assert!(matches!(file_error(b""), FileError::Foreign | FileError::Truncated));
    assert!(matches!(file_error(&small_tape().to_bytes().unwrap().repeat(2)), FileError::Corrupt(_)));
}

#[test]
fn saving_replaces_a_file_or_leaves_nothing_behind() {
    let directory = tempfile::tempdir().unwrap();
    let [path, folder] = ["tape.bin", "folder"].map(|name| directory.path().join(name));
    failure(Tape::load(&path), &["tape.bin"]);
    std::fs::write(&path, "old").unwrap();
    small_tape().save(&path).unwrap();
    assert_eq!(Tape::load(&path).unwrap().outputs().values(), small_tape().outputs().values());
    std::fs::create_dir(&folder).unwrap();
    failure(small_tape().save(&folder), &["folder"]);
    failure(small_tape().save(folder.join("missing/tape.bin")), &["missing"]);
    assert_eq!(directory.path().read_dir().unwrap().count(), 2);
}

#[test]
fn a_streamed_tape_gives_the_same_results_even_when_saved_over() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("tape.bin");
    let recorder = Recorder::new().window(300).block(100).spill_after(1000);
    let tape = recorder
        .record(&[0.3, 0.7], |x| vec![scattered(5000, 0).iter().fold(x[0], |y, &c| y * 0.999 + (x[1] * c).sin())]);
    let tape = tape.unwrap();
    tape.save(&path).unwrap();
    let query = query(&tape, &[0.5, 0.2]);
    let expected = query.run(&mut tape.vm(), Mode::TangentOverAdjoint).unwrap();
    let streamed = Tape::load_within(&path, 1).unwrap();
    streamed.save(&path).unwrap();
    std::thread::scope(|scope| {
        for tape in [&streamed, &streamed] {
            scope.spawn(|| query.check(&mut tape.vm(), &expected, CLOSE).unwrap());
        }
    });
    query.check(&mut Tape::load(&path).unwrap().vm(), &expected, CLOSE).unwrap();
}
