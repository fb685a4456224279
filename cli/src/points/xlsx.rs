//! An Excel workbook, as the delimited text that would mean the same. So titles, headers and totals are read as they are there.

use std::fmt::Write;
use std::io::{BufReader, Cursor};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx, XlsxError};

use super::decode::Bytes;
use super::layout::Layout;
use crate::failure::Problem;
use crate::text::listed;

const MOST_TEXT: usize = 1 << 30;

struct Sheet {
    name: String,
    text: String,
    has_known_name: bool,
}

/// Without a decimal mark, which would bear on numbers that are stored as text.
fn write_number(text: &mut String, number: f64) -> std::fmt::Result {
    let shortest = format!("{number:e}");
    let Some((whole, rest)) = shortest.split_once('.') else { return write!(text, "{number}") };
    let (fraction, exponent) = rest.split_once('e').unwrap_or((rest, "0"));
    match exponent.parse::<isize>().unwrap_or(0) - fraction.len() as isize {
        0.. => write!(text, "{number}"),
        exponent => write!(text, "{whole}{fraction}e{exponent}"),
    }
}

fn write_cell(text: &mut String, value: &DataRef) -> std::fmt::Result {
    let mut words = |words: &str| write!(text, "\"{}\"", words.replace('"', "\"\"").replace(char::is_control, " "));
    match value {
        DataRef::String(string) => words(string),
        DataRef::SharedString(string) => words(string),
        DataRef::Bool(truth) => words(if *truth { "TRUE" } else { "FALSE" }),
        DataRef::Error(error) => words(&error.to_string()),
        // Its serial number is hardly what a model means.
        DataRef::DateTime(_) | DataRef::DateTimeIso(_) | DataRef::DurationIso(_) => words("(date)"),
        DataRef::Int(number) => write!(text, "{number}"),
        DataRef::Float(number) => write_number(text, *number),
        DataRef::Empty => Ok(()),
    }
}

fn unreadable(error: XlsxError) -> Problem {
    Problem::new(format!("the workbook cannot be read: {error}"))
}

fn read_sheet(workbook: &mut Xlsx<Cursor<Vec<u8>>>, name: String, layout: &Layout) -> Result<Sheet, Problem> {
    let (mut cells, mut leftmost) = (workbook.worksheet_cells_reader(&name).map_err(unreadable)?, u32::MAX);
    while let Some(cell) = cells.next_cell().map_err(unreadable)? {
        if *cell.get_value() != DataRef::Empty {
            leftmost = leftmost.min(cell.get_position().1);
        }
    }
    drop(cells);
    let mut cells = workbook.worksheet_cells_reader(&name).map_err(unreadable)?;
    let (mut text, mut has_known_name, mut last) = (String::new(), false, None);
    while let Some(cell) = cells.next_cell().map_err(unreadable)? {
        let (position @ (row, column), value) = (cell.get_position(), cell.get_value());
        if *value == DataRef::Empty {
            continue;
        }
        if last.is_some_and(|last| position <= last) || row >= 1 << 20 || column >= 1 << 14 || text.len() > MOST_TEXT {
            return Err(Problem::new("the cells of the workbook are out of order, or too many"));
        }
        let (last_row, last_column) = last.replace(position).unwrap_or((0, leftmost));
        text.extend(std::iter::repeat_n('\n', (row - last_row) as usize));
        text.extend(std::iter::repeat_n(',', (column - if row == last_row { last_column } else { leftmost }) as usize));
        write_cell(&mut text, value).expect("a string takes any text");
        has_known_name |= match value {
            DataRef::String(words) => layout.knows(words),
            DataRef::SharedString(words) => layout.knows(words),
            _ => false,
        };
    }
    Ok(Sheet { name, text, has_known_name })
}

/// The only visible sheet with anything on it or, of several, the only one with a name of the tape.
pub fn as_text<'a>(bytes: Vec<u8>, layout: &Layout) -> Result<Bytes<'a>, Problem> {
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    let shown = workbook
        .sheets_metadata()
        .iter()
        .filter(|it| it.visible == SheetVisible::Visible && it.typ == SheetType::WorkSheet);
    let names: Vec<String> = shown.map(|sheet| sheet.name.clone()).collect();
    let mut sheets =
        names.into_iter().map(|name| read_sheet(&mut workbook, name, layout)).collect::<Result<Vec<_>, _>>()?;
    sheets.retain(|sheet| !sheet.text.is_empty());
    let count = sheets.len();
    if sheets.iter().any(|sheet| sheet.has_known_name) {
        sheets.retain(|sheet| sheet.has_known_name);
    }
    let names = listed(sheets.iter().map(|sheet| &sheet.name));
    if sheets.len() > 1 {
        let problem = Problem::new(format!("the points may be on any of the sheets {names}"));
        return Err(problem.help("hide the other sheets, or save the one that is meant on its own"));
    }
    if count > 1 {
        layout.warn(format!("reading only the sheet {names}, which has names of the tape"));
    }
    Ok(BufReader::new(Box::new(Cursor::new(sheets.pop().map(|sheet| sheet.text).unwrap_or_default()))))
}
