//! Damaged tapes with correct checksums. Each is refused, or runs everything without a panic.

use crate::allocation::peak_bytes;
use crate::support::{config, failure};
use advm::{Ensemble, Tape, Var, call, record, repeat};
use advm_vm::fuzzing::{pack, run_everything, unpack, version};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde_json::{Value, json};
use std::sync::LazyLock;

type Frames = Vec<Vec<u8>>;

const EXTREMES: [u64; 9] = [0, 1, 127, 10_000, 1 << 24, (1 << 31) - 1, u32::MAX as u64, 1 << 40, u64::MAX];

/// The golden files as they are, and saved again in the current version.
static ORIGINALS: LazyLock<Vec<(u32, Frames)>> = LazyLock::new(|| {
    let files = crate::golden::paths().into_iter().map(|path| std::fs::read(path).unwrap());
    let files = files.flat_map(|file| [Tape::from_bytes(&file).unwrap().to_bytes().unwrap(), file]);
    files.map(|file| (version(&file).unwrap(), unpack(&file).unwrap())).collect()
});

#[derive(Clone, Debug)]
enum Change {
    Add(i8),
    Set(u64),
    Remove,
    Repeat,
}

fn change() -> impl Strategy<Value = Change> {
    prop_oneof![
        5 => (-4..5i8).prop_map(Change::Add),
        2 => (0..256u64).prop_map(Change::Set),
        2 => select(&EXTREMES[..]).prop_map(Change::Set),
        1 => Just(Change::Remove),
        1 => Just(Change::Repeat),
    ]
}

pub fn edit_header(frames: &mut Frames, edit: impl FnOnce(&mut Value)) {
    let mut header: Value = rmp_serde::from_slice(&frames[0]).unwrap();
    edit(&mut header);
    frames[0] = rmp_serde::to_vec_named(&header).unwrap();
}

/// JSON pointers to the numbers and arrays of a header. The many sites count as one array.
fn fields(value: &Value, path: &str) -> Vec<String> {
    let below = |key: &dyn std::fmt::Display, value| fields(value, &format!("{path}/{key}"));
    match value {
        Value::Object(map) => map.iter().flat_map(|(key, value)| below(key, value)).collect(),
        Value::Array(items) if !path.ends_with("sites") => {
            items.iter().enumerate().flat_map(|(k, item)| below(&k, item)).chain([path.to_owned()]).collect()
        }
        _ => vec![path.to_owned()],
    }
}

fn change_field(field: &mut Value, change: &Change) {
    match (change, field) {
        (Change::Remove, Value::Array(items)) => drop(items.pop()),
        (_, Value::Array(items)) => items.push(items.first().cloned().unwrap_or(json!(0))),
        (_, Value::Bool(flag)) => *flag = !*flag,
        (Change::Add(step), field) => *field = json!(field.as_i64().unwrap_or(0).saturating_add((*step).into())),
        (Change::Set(number), field) => *field = json!(number),
        (_, field) => *field = Value::Null,
    }
}

/// Changes the code of a block or a list, and keeps the length before it right.
fn change_code(frame: &mut Vec<u8>, place: Index, change: &Change) {
    let len = u32::from_le_bytes(frame[..4].try_into().unwrap()) as usize;
    let at = 4 + place.index(len);
    let replacement = match *change {
        Change::Add(step) => vec![frame[at].wrapping_add_signed(step)],
        Change::Set(number) => {
            let rests = std::iter::successors(Some(number), |rest| Some(rest >> 7).filter(|&rest| rest > 0));
            rests.map(|rest| rest as u8 & 0x7f | u8::from(rest > 0x7f) << 7).collect()
        }
        Change::Remove => Vec::new(),
        Change::Repeat => vec![frame[at]; 2],
    };
    frame[..4].copy_from_slice(&((len + replacement.len() - 1) as u32).to_le_bytes());
    frame.splice(at..=at, replacement);
}

fn has_code(frame: &[u8]) -> bool {
    frame.first_chunk().is_some_and(|&len| (1..=frame.len() - 4).contains(&(u32::from_le_bytes(len) as usize)))
}

fn assert_harmless(version: u32, frames: &Frames) {
    let file = pack(version, frames);
    let bytes = peak_bytes(|| Tape::from_bytes(&file).iter().for_each(run_everything));
    assert!(bytes < 1 << 30, "a file of {} bytes took {bytes}", file.len());
}

proptest! {
    #![proptest_config(config(1500))]

    #[test]
    fn changed_header_fields_are_harmless(tape: Index, changes in vec((any::<Index>(), change()), 1..3)) {
        let (version, mut frames) = tape.get(&ORIGINALS).clone();
        edit_header(&mut frames, |header| {
            for (field, change) in &changes {
                let pointer = field.get(&fields(header, "")).clone();
                change_field(header.pointer_mut(&pointer).unwrap(), change);
            }
        });
        assert_harmless(version, &frames);
    }

    #[test]
    fn changed_instructions_are_harmless(tape: Index, changes in vec((any::<[Index; 2]>(), change()), 1..3)) {
        let (version, mut frames) = tape.get(&ORIGINALS).clone();
        for ([frame, place], change) in &changes {
            let code: Vec<usize> = (1..frames.len()).filter(|&k| has_code(&frames[k])).collect();
            change_code(&mut frames[*frame.get(&code)], *place, change);
        }
        assert_harmless(version, &frames);
    }

    #[test]
    fn misplaced_frames_are_harmless(tapes: [Index; 2], places: [Index; 2]) {
        let ((version, mut frames), (_, donor)) = (tapes[0].get(&ORIGINALS).clone(), tapes[1].get(&ORIGINALS));
        places[0].get_mut(&mut frames).clone_from(places[1].get(donor));
        assert_harmless(version, &frames);
    }
}

#[test]
fn an_unchanged_header_survives_editing() {
    for (version, mut frames) in ORIGINALS.iter().cloned() {
        edit_header(&mut frames, |_| ());
        run_everything(&Tape::from_bytes(&pack(version, frames)).unwrap());
    }
}

#[test]
fn huge_claims_are_refused_before_memory_is_taken() {
    let tape = record(&[1.0, 2.0], |x| {
        repeat(2, x, |_, y| Ensemble::new(2).data([1.0, 2.0]).collect(|member| vec![y[0] * member.data()[0]]))
    });
    let original = unpack(&tape.unwrap().to_bytes().unwrap()).unwrap();
    for field in
        ["/shape/0", "/slots", "/ring", "/outline/inputs", "/blocks", "/0/data", "/trips", "/loop/data", "/state"]
    {
        for claim in [1 << 27, u32::MAX.into(), u64::MAX] {
            let mut frames = original.clone();
            edit_header(&mut frames, |header| {
                let pointer = fields(header, "").into_iter().find(|pointer| pointer.ends_with(field)).unwrap();
                *header.pointer_mut(&pointer).unwrap() = json!(claim);
            });
            let file = pack(2, frames);
            let bytes = peak_bytes(|| assert!(Tape::from_bytes(&file).is_err(), "{field} = {claim}"));
            assert!(bytes < 1 << 22, "{field} = {claim} took {bytes} bytes");
        }
    }
}

#[test]
fn deep_nesting_is_refused() {
    let mut header = b"\x81\xa5extra".to_vec();
    header.resize(100_000, 0x91);
    failure(Tape::from_bytes(&pack(2, [header])), &["corrupt"]);

    let identity = record(&[1.0], <[Var]>::to_vec).unwrap();
    let wrap = |inner: Tape, _| record(&[1.0], |x| vec![call(&inner, x)[0].sin()]);
    failure((0..10_000).try_fold(identity, wrap), &["deep"]);
}
