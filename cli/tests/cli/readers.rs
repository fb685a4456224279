//! Every kind of file gives the numbers of a clean one, or a message that names the cause.

use crate::scratch::{Outcome, Scratch, doubles, npy};

/// A tape whose outputs are its inputs and then its parameters, so that it shows what was read.
pub struct Echo(Scratch);

impl Echo {
    fn new(inputs: &[(&str, &[usize])], parameters: &[&str]) -> Self {
        let scratch = Scratch::new();
        scratch.record("echo.bin", |ports| {
            let mut all = Vec::new();
            for (name, shape) in inputs {
                all.extend(ports.input_array(name, shape, &vec![0.0; shape.iter().product()]));
            }
            all.extend(parameters.iter().map(|name| ports.parameter(name, 95.0)));
            ports.outputs("y", &all);
        });
        Self(scratch)
    }

    pub fn option() -> Self {
        Self::new(&[("spot", &[]), ("vol", &[])], &["strike"])
    }

    fn read_with(&self, file: impl AsRef<[u8]>, options: &str) -> Outcome {
        self.0.write("points", file);
        self.0.run(&format!("run echo.bin --format json --at points{options}"))
    }

    pub fn read(&self, file: impl AsRef<[u8]>) -> Outcome {
        self.read_with(file, "")
    }

    #[track_caller]
    pub fn gives<const N: usize>(&self, file: impl AsRef<[u8]>, rows: &[[f64; N]]) {
        let outcome = self.read(&file);
        let file = file.as_ref().escape_ascii();
        assert_eq!(outcome.err, "", "{file}");
        assert_eq!(outcome.vectors("outputs"), rows, "{file}");
    }
}

pub const ROWS: [[f64; 3]; 2] = [[1000.0, 0.25, 95.0], [-1.5, 2.0, 95.0]];
const CLEAN: &str = "spot,vol\n1000,0.25\n-1.5,2\n";

#[test]
fn any_delimiter_and_any_line_end_will_do() {
    let echo = Echo::option();
    for delimiter in [",", ";", "\t", "|", " ", "   ", ", ", " ; "] {
        for line_end in ["\n", "\r\n", "\r"] {
            let file = CLEAN.replace(',', delimiter).replace('\n', line_end);
            echo.gives(&file, &ROWS);
            echo.gives(file.split_once(line_end).unwrap().1.trim_end(), &ROWS);
        }
    }
}

#[test]
fn columns_match_by_name_in_any_order_case_and_spacing() {
    let echo = Echo::option();
    echo.gives(" VOL , Spot\n0.25,1000\n2,-1.5\n", &ROWS);
    echo.gives("Strike,vol,spot\n90,2,1\n80,4,3\n", &[[1.0, 2.0, 90.0], [3.0, 4.0, 80.0]]);
    let accented = Echo::new(&[("durée", &[]), ("μ", &[])], &[]);
    accented.gives("\u{b5},DURE\u{301}E\n2,1\n", &[[1.0, 2.0]]);
    let matrix = Echo::new(&[("w", &[2, 1])], &[]);
    matrix.gives("W[1, 0],w[0,0]\n2,1\n", &[[1.0, 2.0]]);
    matrix.gives("\"w[1,0]\",\"w[0,0]\"\n2,1\n", &[[1.0, 2.0]]);
}

#[test]
fn an_exact_name_wins_and_a_doubtful_one_is_refused() {
    let echo = Echo::new(&[("ab", &[]), ("AB", &[])], &[]);
    echo.gives("AB,ab\n2,1\n", &[[1.0, 2.0]]);
    echo.read("Ab,ab\n2,1\n").refuses(1, &["`Ab` is ambiguous"]);
}

#[test]
fn spreadsheet_exports_read_like_clean_files() {
    let echo = Echo::option();
    for file in [
        "\u{feff}spot,vol\n1000,0.25\n-1.5,2\n",
        "spot;vol\n1000;0,25\n-1,5;2\n",
        "1000;0,25\n-1,500;2\n",
        "spot\tvol\n1.000,0\t0,25\n−1,5\t2\n",
        "spot,vol\n\"1000\",\"0,25\"\n\"-1,5\",\"2\"\n",
        "\"spot\",\"vol\"\n\"1,000.00\",25%\n-1.5,200%\n",
        "sep=;\nspot;vol\n1\u{a0}000;0,25\n-1,5;2\n",
        "spot,vol,\n\n1000,0.25,\n,,\n   \n-1.5,2,\n,,\n\x1a",
        "Scenarios for spot and vol,\nExported,2024\n\nspot,vol\n1000,0.25\n-1.5,2\n",
        ",,\n,,spot,vol\n,,1000,0.25\n,,-1.5,2\n",
        "# made today\nspot,vol\n1000,0.25 # base\n# stressed:\n-1.5,2\n",
        "```csv\nspot,vol\n1000,0.25\n-1.5,2\n```\n",
    ] {
        echo.gives(file, &ROWS);
    }
}

#[test]
fn data_frames_and_their_index_columns_read_like_clean_files() {
    let echo = Echo::option();
    for file in [
        ",spot,vol\n0,1000,0.25\n1,-1.5,2\n",
        ",spot,vol\n\"base,\ncase\",1000,0.25\nup,-1.5,2\n",
        "Unnamed: 0,spot,vol\n7,1000,0.25\n9,-1.5,2\n",
        ",0,1\n0,1000,0.25\n1,-1.5,2\n",
        "\"vol\" \"spot\"\n\"1\" 0.25 1000\n\"2\" 2 -1.5\n",
        "    spot   vol\nlow 1000  0.25\nup  -1.5  2\n",
        "# vol,spot\n0.25 1000\n2 -1.5\n",
        "# vol spot\n0.25,1000\n2,-1.5\n",
        "# vol spot\n2.5e-01 1.0e+03\n2 -1.5\n",
        "# columns: vol, spot\n0.25,1000\n2,-1.5\n",
        "# spot and vol\n1000 0.25\n-1.5 2\n",
    ] {
        echo.gives(file, &ROWS);
    }
}

#[test]
fn fortran_output_reads_like_clean_files() {
    Echo::option().gives("! run 1\n   1.0D+03   .25d0\n  -0.15D+01  2.\n", &ROWS);
    Echo::option().gives("-1.000D+00-2.500D-01\n 1.000D+03-2.000E+00\n", &[[-1.0, -0.25, 95.0], [1e3, -2.0, 95.0]]);
    let echo = Echo::new(&[("x", &[4])], &[]);
    echo.gives(" 3*0.5, 0.1234-100,\n", &[[0.5, 0.5, 0.5, 0.1234e-100]]);
    let wrapped = echo.read(" 1.0 2.0 3.0\n 4.0\n");
    assert_eq!(wrapped.says(0, &["one vector of 4"]).vectors("outputs"), [[1.0, 2.0, 3.0, 4.0]]);
    echo.read(" 99999999999*0.5\n").refuses(1, &["row 1, column 1", "4 inputs"]);
}

#[test]
fn utf16_reads_in_both_byte_orders_with_or_without_a_mark() {
    let echo = Echo::option();
    for text in [CLEAN, r#"[[1000,0.25],[-1.5,2]]"#] {
        for mark in ["", "\u{feff}"] {
            for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
                echo.gives(format!("{mark}{text}").encode_utf16().flat_map(bytes).collect::<Vec<_>>(), &ROWS);
            }
        }
    }
}

#[test]
fn the_names_of_the_tape_decide_the_code_page() {
    for (name, encoded) in [
        ("maturité", &b"MATURIT\xc9"[..]),
        ("цена", b"\xf6\xe5\xed\xe0"),
        ("σ", b"\xf3"),
        ("価格", b"\x89\xbf\x8a\x69"),
    ] {
        let echo = Echo::new(&[("x", &[]), (name, &[])], &[]);
        echo.gives([b"Donn\xe9es\n", encoded, b";x\n2,5;1\xa0000\n"].concat(), &[[1000.0, 2.5]]);
        echo.gives([b"{\"x\":1,\"", encoded, b"\":2}"].concat(), &[[1.0, 2.0]]);
    }
}

#[test]
fn a_column_is_one_point_unless_the_tape_has_one_input() {
    let vector = Echo::new(&[("x", &[3])], &[]);
    vector.gives("1\n2\n3\n", &[[1.0, 2.0, 3.0]]);
    vector.gives("x\n1\n2\n3\n", &[[1.0, 2.0, 3.0]]);
    vector.read("1\n2\n3\n4\n5\n6\n").refuses(1, &["a column of 6 values", "3 inputs"]);
    let scalar = Echo::new(&[("x", &[])], &[]);
    scalar.gives("1\n2\n", &[[1.0], [2.0]]);
    scalar.gives("x\n1,5\n2\n", &[[1.5], [2.0]]);
    scalar.read("1,5\n").refuses(1, &["2 values", "1 input"]);
    scalar.read("x\n1\n\"\"\n2\n").refuses(1, &["row 3", "empty"]);
    assert_eq!(scalar.read_with("1,5\n", " --decimal comma").vectors("outputs"), [[1.5]]);
}

#[test]
fn a_doubtful_separator_is_settled_by_the_file_or_by_the_user() {
    let echo = Echo::option();
    echo.gives("spot\tvol\n1,234\t2\n1\t0,5\n", &[[1.234, 2.0, 95.0], [1.0, 0.5, 95.0]]);
    let doubtful = "spot,vol\n\"1,234\",2\n";
    echo.read(doubtful).refuses(1, &["row 2, column 1", "1.234 or 1234", "--decimal"]);
    assert_eq!(echo.read_with(doubtful, " --decimal point").vectors("outputs")[0][0], 1234.0);
    assert_eq!(echo.read_with(doubtful, " --decimal comma").vectors("outputs")[0][0], 1.234);
    echo.read("spot;vol\n0,5;1.234\n").refuses(1, &["row 2, column 2", "ambiguous"]);
    echo.read("spot;vol\n1.234;1\n1;0,5\n").refuses(1, &["row 3, column 2", "row 2 has a point"]);
    echo.read("spot,vol\n1,234.5,0.2\n").refuses(1, &["row 2, column 3", "needs quotes"]);
}

#[test]
fn a_bad_cell_is_named_by_row_column_and_cause() {
    let echo = Echo::option();
    for (file, place, cause) in [
        ("spot,vol\n1,2\n3,\n", "row 3, column 2 (`vol`)", "empty"),
        ("spot,vol\n,2\n3,4\n", "row 2, column 1 (`spot`)", "empty"),
        ("spot\tvol\n\t2\n", "row 2, column 1 (`spot`)", "empty"),
        ("spot,vol\n\n# note\n1,n/a\n", "row 4, column 2", "`n/a` is not a number"),
        ("spot,vol\n1,2\n#N/A,2\n", "row 3, column 1", "`#N/A` is not a number"),
        ("spot;vol\n#DIV/0!;2\n1;2\n", "row 2, column 1", "`#DIV/0!`"),
        ("spot,vol\n1,2\n#####,2\n", "row 3, column 1", "not a number"),
        ("spot,vol\nEUR,1/y\n1,2\n", "row 2, column 1", "`EUR`"),
        ("spot,vol\n1e999,2\n", "row 2, column 1", "too large"),
        ("spot,vol\n\"1,2\n", "row 2", "quote is not closed"),
        ("spot vol\n1\n", "row 2", "1 cell, but the header has 2"),
        ("spot\tvol\n1\t2\t3\n", "row 2, column 3", "the header has 2"),
        ("spot vol\n1 2 3\n", "row 2, column 3", "the header has 2"),
        ("spot,100\nvol,0.2\n", "row 2", "put the names in one row"),
        ("1,oops\n3,4\n", "row 1, column 2", "`oops`"),
        ("oops,2\n3,4\n", "row 1, column 1", "`oops`"),
        ("1,2\n3,4,5\n", "row 2", "3 values, but the tape has 2 inputs"),
        ("1\n2,3\n", "row 1", "1 value, but the tape has 2 inputs"),
    ] {
        echo.read(file).refuses(1, &["points", place, cause]);
    }
}

#[test]
fn no_unknown_or_missing_column_passes_in_silence() {
    let echo = Echo::option();
    let extra = echo.read("desk,spot,vol\nrates,1000,0.25\nfx,-1.5,2\n");
    assert_eq!(extra.says(0, &["Warning", "`desk`"]).vectors("outputs"), ROWS);
    let printed = echo.read("    spot   vol\n0   1000  0.25\n1   -1.5  2\n");
    assert_eq!(printed.says(0, &["column 1", "index"]).vectors("outputs"), ROWS);
    assert_eq!(echo.read("# vol,spot,note\n0.25,1000,\n").says(0, &["`note`"]).vectors("outputs"), &ROWS[..1]);
    echo.read("id,spot,vol\n#1,1,2\n2,3,4\n").says(0, &["row 2", "comment"]);
    echo.read("spot,,vol\n1,2,3\n").says(0, &["column 2, which has no name"]);
    echo.read("My points\n1,2\n").says(0, &["`My points`", "title"]);
    echo.read("spot\n1\n").refuses(1, &["row 1", "`vol` is missing"]);
    echo.read("spot,vool\n1,2\n").refuses(1, &["`vol` is missing", "`vool` is unknown", "did you mean `vol`"]);
    echo.read("spot,vol,strik\n1,2,3\n").refuses(1, &["`strik`", "did you mean `strike`"]);
    echo.read("a,b\n1,2\n").refuses(1, &["`spot`, `vol` are missing", "`a`, `b` are unknown"]);
    echo.read("spot,vol,SPOT\n1,2,3\n").refuses(1, &["`SPOT` is given twice"]);
    Echo::new(&[("x", &[])], &["rate"]).read("date,x\n2024-01-31,1\n").says(0, &["ignoring `date`"]);
    let array = Echo::new(&[("x", &[2])], &[]);
    array.read("x[0],x[1],x[2]\n1,2,3\n").refuses(1, &["`x[2]` is not an input", "x[0..2]"]);
}

#[test]
fn set_supplies_a_missing_column_but_never_overrules_one() {
    let echo = Echo::option();
    assert_eq!(echo.read_with("spot\n1\n", " --set vol=2 --set strike=3").vectors("outputs"), [[1.0, 2.0, 3.0]]);
    echo.read_with(CLEAN, " --set vol=2").refuses(1, &["`vol`", "--set"]);
    echo.read_with("1,2\n", " --set vol=2").refuses(1, &["`vol`", "--set"]);
}

#[test]
fn a_row_of_totals_is_left_out_with_a_note() {
    let echo = Echo::option();
    let table = "name,spot,vol\nfirst,1000,0.25\nsecond,-1.5,2\n";
    for last in ["Total,998.5,2.25", "Grand Total:,998.5,2.25", "Summe,998.5,", "TOTAL,7,7", "Average,499.25,1.125"] {
        assert_eq!(echo.read(format!("{table}{last}\n")).says(0, &["leaving out row 4"]).vectors("outputs"), ROWS);
    }
    let outcome = echo.read(format!("{table}Subtotal,998.5,2.25\nthird,1,1\n"));
    assert_eq!(outcome.says(0, &["leaving out row 4", "Subtotal"]).vectors("outputs").len(), 3);
}

#[test]
fn a_point_that_only_resembles_a_total_is_kept() {
    let echo = Echo::option();
    let rows = |file: &str, note: &[&str]| echo.read(file).says(0, note).vectors("outputs").len();
    assert_eq!(rows("name,spot,vol\nShell,1,2\nTotal,5,7\nEni,3,4\n", &["taking row 3", "Total"]), 3);
    assert_eq!(rows("name,spot,vol\nbase,1,2\ntotal loss,5,7\n", &["name"]), 2);
    assert_eq!(rows("spot,vol\n1,2\n3,5\n7,11\n11,18\n", &["taking row 5", "sum of the rows"]), 4);
}

#[test]
fn json_comes_by_position_by_name_by_column_and_by_line() {
    let echo = Echo::option();
    for file in [
        "[[1000, 0.25], [-1.5, 2]]",
        "[1000, 0.25]\n[-1.5, 2]\n",
        r#"[{"spot": 1000, "vol": 0.25}, {"VOL": "2", "\u0073pot": -1.5},]"#,
        "// points\n{\"spot\": 1e3, \"vol\": 0.25}\r\n\r\n{\"spot\": -1.5, \"vol\": 2}",
        r#"{"spot": [1000, -1.5], "vol": [0.25, 2], "strike": 95}"#,
        r#"{"spot": {"0": 1000, "1": -1.5}, "vol": {"0": 0.25, "1": 2}}"#,
    ] {
        echo.gives(file, &ROWS);
    }
    let matrix = Echo::new(&[("w", &[2, 2])], &[]);
    for file in [r#"{"w": [[1, 2], [3, 4]]}"#, r#"{"w": [1, 2, 3, 4]}"#, "[[1, 2], [3, 4]]", "[[[1, 2], [3, 4]]]"] {
        matrix.gives(file, &[[1.0, 2.0, 3.0, 4.0]]);
    }
}

#[test]
fn nan_and_infinity_are_read_as_they_are_written() {
    for file in ["nan,-inf", r#"["NaN", "-Infinity"]"#, "[NaN, -Infinity]"] {
        assert_eq!(Echo::option().read(file).quiet(), "{\"outputs\":[\"NaN\",\"-Infinity\",95.0]}\n");
    }
}

#[test]
fn bad_json_is_named_by_place_and_cause() {
    let echo = Echo::option();
    for (file, place, cause) in [
        ("[[1, 2],\n [3, null]]", "line 2, item 2: element 2", "`null` is not a number"),
        (r#"{"spot": 1, "vol": ""}"#, "`vol`", "empty"),
        (r#"{"spot": 1, "vol": 2, "spot": 3}"#, "line 1", "`spot` is given twice"),
        ("{\"spot\": 1, \"vol\": 2}\n{\"spot\": 1}", "line 2", "`vol` is missing"),
        (r#"{"spot": [1, 2], "vol": [3]}"#, "`vol` has 1 row", "`spot` has 2"),
        (r#"{"spot": {"a": 1}, "vol": {"b": 2}}"#, "`vol` and `spot`", "label their rows differently"),
        ("[1, 2, 3]", "3 values", "2 inputs"),
        ("[[1, 2], [3 4]]", "line 1, column 13", "expected `,`"),
        ("[[1, 2], [3, 4]", "line 1", "the file ends"),
        (&"[".repeat(100_000), "line 1", "nest"),
    ] {
        echo.read(file).refuses(1, &[place, cause]);
    }
    let transposed = r#"{"w": [[1, 2], [3, 4], [5, 6]]}"#;
    Echo::new(&[("w", &[2, 3])], &[]).read(transposed).refuses(1, &["[2, 3], not [3, 2]"]);
}

#[test]
fn npy_reads_in_any_real_dtype_and_either_order() {
    let echo = Echo::option();
    let values = [1000.0, 0.25, -1.5, 2.0];
    echo.gives(npy("'<f8'", false, "(2, 2)", doubles(&values)), &ROWS);
    echo.gives(npy("'<f8'", true, "(2, 2)", doubles(&[1000.0, -1.5, 0.25, 2.0])), &ROWS);
    echo.gives(npy("'>f4'", false, "(2, 2)", values.iter().flat_map(|&it| (it as f32).to_be_bytes())), &ROWS);
    echo.gives(npy("'<f2'", false, "(2,)", [0xd0, 0x63, 0x00, 0x34]), &ROWS[..1]);
    echo.gives(npy("'<i2'", false, "(2, 1)", [0xfe, 0xff, 0x00, 0x01]), &[[-2.0, 256.0, 95.0]]);
    echo.gives(npy("'|u1'", false, "(2,)", [0xfe, 1]), &[[254.0, 1.0, 95.0]]);
    let by_column = doubles(&[1.0, 4.0, 2.0, 5.0, 3.0, 6.0]);
    Echo::new(&[("w", &[2, 3])], &[]).gives(npy("'<f8'", true, "(2, 3)", by_column), &[[1.0, 2.0, 3.0, 4.0, 5.0, 6.0]]);
    Echo::new(&[("x", &[])], &[]).gives(npy("'<f8'", false, "(2,)", doubles(&[1.0, 2.0])), &[[1.0], [2.0]]);
}

#[test]
fn bad_npy_is_refused_without_trusting_its_header() {
    let echo = Echo::option();
    for (descr, fortran_order, shape, cause) in [
        ("'<f8'", false, "(3,)", "3 values, but the tape has 2 inputs"),
        ("'<f8'", false, "(1, 3)", "3 values, but the tape has 2 inputs"),
        ("'<f8'", false, "(2,)", "more data follows"),
        ("'<f8'", false, "(999999999999, 2)", "truncated"),
        ("'<f8'", true, "(999999999999, 2)", "truncated"),
        ("'<f8'", false, "(-1, 2)", "damaged"),
        ("'<c16'", false, "(2,)", "`<c16`"),
        ("'|O'", false, "(2,)", "`|O`"),
        ("[('spot', '<f8')]", false, "(2,)", "structured"),
    ] {
        echo.read(npy(descr, fortran_order, shape, doubles(&[1.0, 2.0, 3.0]))).refuses(1, &[cause]);
    }
}

#[test]
fn what_holds_no_points_is_called_what_it_is() {
    let echo = Echo::option();
    for (file, cause) in [
        (&b""[..], "no rows"),
        (b"spot,vol\n", "no rows"),
        (b"PK\x03\x04....", "zip archive"),
        (b"PAR1\x15\x04\x15", "Parquet"),
        (b"MATLAB 5.0 MAT-file\0\x01IM", "MATLAB"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"\x1f\x8b\x08\x00....", "gzip"),
        (b"\x7fELF\x02\x00\x00", "binary"),
        (&vec![b'1'; 2 << 20], "longer than"),
    ] {
        echo.read(file).refuses(1, &[cause]);
    }
}

#[test]
fn lists_pairs_and_standard_input_give_points_too() {
    let Echo(scratch) = Echo::option();
    let at = |argument: &str| scratch.feed(&format!("run echo.bin --format json --at {argument}"), CLEAN);
    assert_eq!(at("-").vectors("outputs"), ROWS);
    for argument in ["-1.5,2", "[-1.5,2]", "vol=2,spot=-1.5"] {
        assert_eq!(at(argument).vectors("outputs"), &ROWS[1..]);
    }
    at("1,2,3").refuses(1, &["--at", "3 values", "2 inputs"]);
    at("1,,2").refuses(1, &["value 2", "empty"]);
    at("1,x").refuses(1, &["`x` is not a number"]);
    at("spt=1").refuses(1, &["did you mean `spot`"]);
    at("absent.csv").refuses(1, &["cannot read `absent.csv`"]);
    let matrix = Echo::new(&[("w", &[2, 2]), ("b", &[2])], &[]).0;
    let pairs = matrix.run("run echo.bin --format json --at b=5,6,w[1,0]=3");
    assert_eq!(pairs.vectors("outputs"), [[0.0, 0.0, 3.0, 0.0, 5.0, 6.0]]);
}
