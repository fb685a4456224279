use std::path::PathBuf;

use advm::{Error, FileError};
use advm_lang::{LoadError, Options, load};
use tempfile::TempDir;

use crate::{diagnostic, outputs, record};

const MODEL: &str = "# größe\nconst n = 2\ninput σ[n] = 3\noutput 価格 = sum(σ)\n";
const NL: &str = include_str!("../nl/small.nl");

fn write(folder: &TempDir, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
    let path = folder.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    path
}

fn as_editors_save(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    vec![
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', " \n\n").into(),
        text.trim_end().into(),
    ]
}

#[test]
fn encodings_and_line_ends_make_no_difference() {
    let folder = TempDir::new().unwrap();
    for (name, text) in [("m.adm", MODEL), ("p.nl", NL)] {
        let clean = load(write(&folder, name, text), &Options::default()).unwrap();
        for bytes in as_editors_save(text) {
            let tape = load(write(&folder, name, bytes), &Options::default()).unwrap();
            assert_eq!(tape.inputs().label(1), clean.inputs().label(1));
            assert_eq!(tape.outputs().values(), clean.outputs().values());
        }
    }
}

#[test]
fn a_name_is_the_same_however_its_accents_are_composed() {
    let tape = crate::record("input x = 2\nh\u{f6}he = x\nho\u{308}he = 3 * x\noutput y = h\u{f6}he");
    assert_eq!(tape.outputs().values(), [6.0]);
}

#[test]
fn positions_count_lines_and_characters() {
    let folder = TempDir::new().unwrap();
    let path = write(&folder, "m.adm", "\u{feff}input σ = 1\r\n\r\noutput y = σ * τ\r\n");
    let fault = diagnostic(load(&path, &Options::default()));
    assert_eq!((fault.line, fault.column, &fault.source[fault.span.clone()]), (3, 16, "τ"));
    assert_eq!(fault.file, path.display().to_string());
}

#[test]
fn a_legacy_code_page_is_fine_only_in_comments() {
    let folder = TempDir::new().unwrap();
    let comment = write(&folder, "a.adm", b"output y = 1 # gr\xf6\xdfe");
    assert_eq!(outputs(&load(comment, &Options::default()).unwrap(), &[]), [1.0]);
    let name = write(&folder, "b.adm", b"output gr\xf6\xdfe = 1");
    assert!(diagnostic(load(name, &Options::default())).to_string().contains("UTF-8"));
}

#[test]
fn without_an_extension_the_content_decides() {
    let folder = TempDir::new().unwrap();
    let saved = record(MODEL).to_bytes().unwrap();
    for (bytes, inputs) in [(MODEL.as_bytes(), 2), (NL.as_bytes(), 3), (&saved, 2)] {
        let tape = load(write(&folder, "file", bytes), &Options::default()).unwrap();
        assert_eq!(tape.inputs().len(), inputs);
    }
    let foreign = load(write(&folder, "file", b"\x89PNG\0\0\0\0\0\0\0\0\0\0"), &Options::default());
    assert!(matches!(foreign, Err(LoadError::Tape(Error::File(FileError::Foreign)))));
    let missing = load(folder.path().join("absent.adm"), &Options::default()).unwrap_err();
    assert!(missing.to_string().contains("absent.adm"));
}

#[test]
fn constants_can_be_set_but_not_misspelt() {
    let folder = TempDir::new().unwrap();
    let setting = |name: &str, path| {
        let mut options = Options::default();
        options.constants.push((name.into(), 5.0));
        load(path, &options)
    };
    let (model, nl) = (write(&folder, "m.adm", MODEL), write(&folder, "p.nl", NL));
    assert_eq!(setting("n", &model).unwrap().outputs().values(), [15.0]);
    assert!(setting("N", &model).unwrap_err().to_string().contains("did you mean `n`?"));
    assert!(setting("n", &nl).unwrap_err().to_string().contains("only a model has constants"));
}

#[test]
fn names_come_from_col_and_row_files_that_fit() {
    let folder = TempDir::new().unwrap();
    let path = write(&folder, "p.nl", NL);
    let labels = || {
        let tape = load(&path, &Options::default()).unwrap();
        [tape.inputs().label(2), tape.outputs().label(0), tape.outputs().label(3)]
    };
    let unnamed = ["x[2]", "objective[0]", "constraint[1]"];
    assert_eq!(labels(), unnamed);
    write(&folder, "p.col", "a\r\nb\r\nflow['New York']\r\ndefined\r\n");
    write(&folder, "p.row", "first\nsecond\ncost\nrisk\n");
    assert_eq!(labels(), ["flow['New York']", "cost", "second"]);
    write(&folder, "p.col", "a\nb\na\n");
    write(&folder, "p.row", "first\n");
    assert_eq!(labels(), unnamed);
}
