//! Damaged files are read or refused, and never panic.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::scratch::{doubles, npy};

fn samples() -> Vec<Vec<u8>> {
    let texts = [
        "Title\n\n,x,É,k,p[1]\r\n0,\"1,234.5\",1.0D+03,7%,-2\r\n1,2,3,4,5 # note\r\n",
        "sep=;\nx;é\n1.234,5;−0,5\n;;\n1,234;2\n",
        "# é x\n 2*1.5\n 0.1234-100 nan\n",
        "1 2 3\n4 5 6\n",
        r#"[{"x": 1, "\u00e9": "NaN", "p": [1, 2]}, [3, 4]]"#,
        r#"{"x": {"0": 1, "1": 2}, "é": [3, 4], "p": [[1, 2], [3, 4]]} {"w": [[1, 2, 3], [4, 5, 6]]}"#,
    ];
    let utf16 = format!("\u{feff}{}", texts[0]).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let arrays = [npy("'<f8'", false, "(3, 2)", doubles(&[1.0; 6])), npy("'>i2'", true, "(2, 2, 3)", 0..24)];
    texts.into_iter().map(Vec::from).chain([utf16]).chain(arrays).collect()
}

fn fragment() -> impl Strategy<Value = Vec<u8>> {
    let words = "|,|;|\t| |\n|\r|\"|[|]|{|}|:|#|*|-|.|e|0|99999999999999999999|é|\u{a0}|x|\\|%|(|)";
    prop_oneof![4 => select(words.split('|').map(Vec::from).collect::<Vec<_>>()), 1 => any::<u8>().prop_map(|byte| vec![byte])]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 5_000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_mutated_file_never_panics_a_reader(
        mut file in select(samples()),
        edits in prop::collection::vec((any::<Index>(), 0..4usize, fragment()), 1..6),
    ) {
        for (index, removed, inserted) in edits {
            let start = index.index(file.len() + 1);
            file.splice(start..file.len().min(start + removed), inserted);
        }
        advm_cli::fuzz_points(&file);
    }
}
