//! Damaged text is refused with a usable span, or gives a tape that runs. It never panics.

use advm::Tape;
use advm_lang::{LoadError, Options};
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::seeded;

const MODEL: &str = "const n = 3
input a [ n ] = [ 1 , 2 , 3 ]
param seed = 2
fn f ( x , k ) { if x > k { return x } else { while x < 3 { x += 1 } } ; return - x ^ 2 }
y = 0
for i in 0 .. n { if a [ i ] > 2 and i != 1 { break } ; y += f ( a [ i ] , seed ) }
repeat i in 0 ..= 1 { a [ i .. i + 2 ] *= y }
ensemble p in 0 .. n { y += a [ p ] * normal ( ) }
output z = [ find_root ( 1 , r => r - y * j ) for j in 0 .. 2 ] + float ( 0xF >> 1 )";

/// Replaces, repeats, drops or cuts off some of the pieces between `separator`s.
fn mutated(text: Vec<u8>, separator: u8, extras: &[&str]) -> impl Strategy<Value = Vec<u8>> + use<> {
    let pieces: Vec<Vec<u8>> = text.split(|&byte| byte == separator).map(Vec::from).collect();
    let extras = extras.iter().map(|extra| extra.as_bytes().to_vec());
    let replacement = prop_oneof![
        3 => select(pieces.clone()),
        2 => select(extras.collect::<Vec<_>>()),
        1 => proptest::collection::vec(any::<u8>(), 0..3),
    ];
    proptest::collection::vec((any::<Index>(), 0..10, replacement), 1..3).prop_map(move |edits| {
        let mut pieces = pieces.clone();
        for (position, kind, piece) in edits {
            let position = position.index(pieces.len());
            match kind {
                0 => pieces.truncate(position + 1),
                1 => pieces.insert(position, piece),
                _ => pieces[position] = piece,
            }
        }
        pieces.join(&separator)
    })
}

fn check(outcome: Result<Tape, LoadError>) {
    match outcome {
        Ok(tape) => {
            let replayed = crate::outputs(&tape, tape.inputs().values());
            assert_eq!(format!("{replayed:?}"), format!("{:?}", tape.outputs().values()));
        }
        Err(LoadError::Source(fault)) => {
            assert!(fault.source.get(fault.span.clone()).is_some(), "{fault}");
            assert!(fault.line >= 1 && !fault.message.contains(char::is_control), "{fault}");
        }
        Err(error) => panic!("an error without a place: {error}"),
    }
}

fn check_model(text: &[u8]) {
    let mut options = Options::default();
    options.max_operations = Some(20_000);
    check(advm_lang::record_model(&String::from_utf8_lossy(text), "m.adm", &options));
}

#[test]
fn the_model_is_valid_before_it_is_mutated() {
    assert_eq!(crate::record(MODEL).outputs().len(), 2);
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn a_mutated_model_never_panics(
        text in mutated(MODEL.into(), b' ', &["0", "-1", "0.5", "1e18", "nan", "inf", "[]", "a", "y", "é"]),
    ) {
        check_model(&text);
    }

    #[test]
    fn a_mutated_text_nl_file_never_panics(
        text in mutated(crate::nl::SMALL.into(), b'\n', &["o64", "o54", "o57", "0", "-1", "99999999999", "v9", "nnan"]),
    ) {
        check(advm_lang::record_nl(&text, "p.nl", &Options::default()));
    }

    #[test]
    fn a_mutated_binary_nl_file_never_panics(
        bytes in mutated(crate::nl::binary(b'b', false), 0, &["\x7f", "\x01", "o"]),
    ) {
        check(advm_lang::record_nl(&bytes, "p.nl", &Options::default()));
    }
}
