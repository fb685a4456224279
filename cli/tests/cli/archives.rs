//! Excel workbooks and NumPy's archives, in and out.

use std::io::{Cursor, Read, Write};

use calamine::{Data, Reader, Xlsx};
use rust_xlsxwriter::{ExcelDateTime, Format, Formula, Workbook, Worksheet};
use zip::write::SimpleFileOptions;
use zip::{ZipArchive, ZipWriter};

use crate::readers::{Echo, ROWS};
use crate::scratch::{Scratch, doubles, npy};

/// A title, and from C3 on a header and the rows.
fn sheet(name: &str) -> Worksheet {
    let mut sheet = Worksheet::new();
    sheet.set_name(name).unwrap().write(0, 2, "Quotes, 1,5 days old").unwrap();
    sheet.write_row(2, 2, ["Spot", "vol"]).unwrap();
    sheet.write_row_matrix(3, 2, ROWS.map(|[spot, vol, _]| [spot, vol])).unwrap();
    sheet
}

fn workbook<const N: usize>(sheets: [Worksheet; N]) -> Vec<u8> {
    let mut workbook = Workbook::new();
    sheets.into_iter().for_each(|sheet| workbook.push_worksheet(sheet));
    workbook.save_to_buffer().unwrap()
}

fn edited(edit: impl FnOnce(&mut Worksheet)) -> Vec<u8> {
    let mut sheet = sheet("points");
    edit(&mut sheet);
    workbook([sheet])
}

fn npz(arrays: &[(&str, &str, &[f64])]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, shape, values) in arrays {
        archive.start_file(format!("{name}.npy"), SimpleFileOptions::default()).unwrap();
        archive.write_all(&npy("'<f8'", false, shape, doubles(values))).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[test]
fn a_workbook_gives_the_values_of_its_cells_whatever_their_format() {
    let echo = Echo::option();
    echo.gives(workbook([sheet("points"), Worksheet::new()]), &ROWS);
    let rounded = Format::new().set_num_format("0%");
    echo.gives(edited(|sheet| _ = sheet.write_with_format(3, 3, 0.25, &rounded)), &ROWS);
    echo.gives(edited(|sheet| _ = sheet.write(3, 2, Formula::new("=10^3").set_result("1000"))), &ROWS);
    echo.gives(edited(|sheet| _ = sheet.write(3, 3, "0,25")), &ROWS);
}

#[test]
fn a_cell_that_is_no_number_is_named() {
    let echo = Echo::option();
    let (date, as_date) = (ExcelDateTime::from_ymd(2026, 1, 2).unwrap(), Format::new().set_num_format("yyyy-mm-dd"));
    echo.read(edited(|sheet| _ = sheet.write_with_format(3, 3, &date, &as_date))).refuses(1, &["row 4", "date"]);
    echo.read(edited(|sheet| _ = sheet.clear_cell(3, 2))).refuses(1, &["row 4", "empty"]);
    let error = Formula::new("=1/0").set_result("#DIV/0!");
    echo.read(edited(|sheet| _ = sheet.write(3, 2, error))).refuses(1, &["row 4", "#DIV/0!"]);
}

#[test]
fn the_sheet_is_never_guessed() {
    let echo = Echo::option();
    echo.read(workbook([sheet("May"), sheet("June")])).refuses(1, &["May", "June"]);
    let (mut notes, mut hidden) = (Worksheet::new(), sheet("old"));
    notes.write(0, 0, "Made in May").unwrap();
    hidden.set_hidden(true);
    assert_eq!(echo.read(workbook([notes, hidden, sheet("June")])).says(0, &["June"]).vectors("outputs"), ROWS);
}

#[test]
fn an_archive_holds_an_array_for_each_name_or_one_for_all() {
    let echo = Echo::option();
    let (spot, vol) = (("spot", "(2,)", &[1000.0, -1.5][..]), ("vol", "(2,)", &[0.25, 2.0][..]));
    echo.gives(npz(&[vol, spot, ("strike", "()", &[95.0])]), &ROWS);
    echo.gives(npz(&[("arr_0", "(2, 2)", &[1000.0, 0.25, -1.5, 2.0])]), &ROWS);
    echo.read(npz(&[spot])).refuses(1, &["vol"]);
    echo.read(npz(&[spot, ("vol", "(3,)", &[1.0; 3])])).refuses(1, &["3 rows", "has 2"]);
}

#[test]
fn a_damaged_archive_is_refused_or_read_whole() {
    let echo = Echo::option();
    for file in [workbook([sheet("points")]), npz(&[("arr_0", "(2, 2)", &[1000.0, 0.25, -1.5, 2.0])])] {
        for at in (4..file.len()).step_by(file.len() / 25) {
            echo.read(&file[..at]).refuses(1, &["cannot be read"]);
            let mut damaged = file.clone();
            damaged[at] ^= 0x10;
            let outcome = echo.read(damaged);
            assert!(outcome.status == Some(1) || outcome.vectors("outputs") == ROWS, "{outcome:?}");
        }
    }
}

#[test]
fn results_are_written_as_a_workbook_or_an_archive() {
    let scratch = Scratch::with_tape();
    for file in ["out.xlsx", "out.npz"] {
        scratch.run(&format!("run f.bin --mode adjoint --at [[2,3],[0.5,4]] -o {file}")).quiet();
    }
    let mut workbook: Xlsx<_> = calamine::open_workbook(scratch.path("out.xlsx")).unwrap();
    let cells = workbook.worksheet_range_at(0).unwrap().unwrap();
    let header = ["price", "sum", "adjoint:spot", "adjoint:vol"].map(|name| Data::String(name.into()));
    let rows = [[12.0, 5.0, 13.0, 5.0], [1.0, 4.5, 5.0, 1.25]].map(|row| row.map(Data::Float));
    assert_eq!(cells.rows().collect::<Vec<_>>(), [&header, &rows[0], &rows[1]]);

    let mut archive = ZipArchive::new(std::fs::File::open(scratch.path("out.npz")).unwrap()).unwrap();
    for (name, values) in [("outputs.npy", [12.0, 5.0, 1.0, 4.5]), ("adjoint.npy", [13.0, 5.0, 5.0, 1.25])] {
        let mut bytes = Vec::new();
        archive.by_name(name).unwrap().read_to_end(&mut bytes).unwrap();
        assert_eq!(bytes, npy("'<f8'", false, "(2, 2)", doubles(&values)));
    }
}

#[test]
fn text_is_not_written_under_the_name_of_a_binary_format_unless_asked_for() {
    let scratch = Scratch::with_tape();
    for (command, extension) in
        [("run", "parquet"), ("run", "MAT"), ("jacobian", "h5"), ("check", "xlsx"), ("graph", "png")]
    {
        scratch.run(&format!("{command} f.bin -o out.{extension}")).refuses(2, &[&extension.to_lowercase()]);
    }
    assert_eq!(scratch.files(), ["f.bin"]);
    scratch.run("run f.bin -o out.mat --format csv").quiet();
    assert_eq!(scratch.read("out.mat"), "price,sum\n12.0,5.0\n");
}
