//! Finds where the numbers of a text file begin, what separates them, and what they are called.

use std::collections::VecDeque;

use super::cells::{self, COMMA, Cell, DELIMITERS, Delimiter};
use super::decode::{Line, Lines, readings};
use super::layout::Layout;
use super::number::Mark;
use crate::failure::Problem;
use crate::text::quoted;

/// The most lines, other than comments and blank ones, that may stand above the header.
const LONGEST_PREAMBLE: usize = 100;

pub struct Column {
    pub name: String,
    /// Its place in a row, unless it is passed over.
    pub place: Option<usize>,
}

/// What the top of a file says about the rest.
pub struct Start {
    pub delimiter: Delimiter,
    /// `None` if values are given by position.
    pub columns: Option<Vec<Column>>,
    /// The rows of data that were read on the way.
    pub rows: VecDeque<Line>,
}

/// A line, read as a header.
struct Header {
    row: u64,
    delimiter: Delimiter,
    names: Vec<String>,
    known: usize,
    is_indented: bool,
}

impl Header {
    fn new(row: u64, text: &str, delimiter: Delimiter, layout: &Layout) -> Option<Self> {
        let name = |cell: &Cell| match cell.text {
            // What pandas calls a column that had no name.
            text if text.starts_with("Unnamed: ") => String::new(),
            text => text.replace("\"\"", "\""),
        };
        let names: Vec<String> = cells::split(text, delimiter)?.iter().map(name).collect();
        let known = names.iter().filter(|name| layout.knows(name)).count();
        Some(Self { row, delimiter, names, known, is_indented: text.starts_with("  ") })
    }

    /// The code page and the delimiter under which the tape knows the most names, if any.
    fn best(line: &Line, delimiters: &[Delimiter], layout: &Layout) -> Option<Self> {
        let mut best: Option<Self> = None;
        for text in readings(&line.bytes) {
            let text = match cells::comment(&text) {
                Some(comment) => comment.rsplit(": ").next().unwrap_or(comment),
                None => &text,
            };
            // All delimiters that the line lacks leave it as one cell.
            let is_lacking = |delimiter: &&Delimiter| !delimiter.occurs_in(text);
            let first_lacking = delimiters.iter().find(is_lacking);
            for &delimiter in delimiters.iter().filter(|it| !is_lacking(it) || Some(*it) == first_lacking) {
                let known = best.as_ref().map_or(0, |best| best.known);
                let header = Self::new(line.number, text, delimiter, layout);
                best = header.filter(|header| header.known > known).or(best);
            }
        }
        best
    }

    fn cells<'t>(&self, text: &'t str) -> Vec<Cell<'t>> {
        cells::split(text, self.delimiter).unwrap_or_default()
    }

    /// Whether `text` has a number under each name that the tape knows.
    fn heads(&self, text: &str, layout: &Layout) -> bool {
        let cells = self.cells(text);
        let mut known = self.names.iter().enumerate().filter(|(_, name)| layout.knows(name));
        known.all(|(column, _)| cells.get(column).is_some_and(Cell::is_number))
    }

    /// R and pandas may leave the index column out of the header. A bare number is an index only
    /// if it could start a count and the header leaves room for it, as in a printed data frame.
    fn lacks_index(&self, first_row: &str, layout: &Layout) -> bool {
        let cells = self.cells(first_row);
        if self.names.len() < 2 || cells.len() != self.names.len() + 1 {
            return false;
        }
        let is_label = cells[0].quoted || !cells[0].is_number();
        let is_count =
            self.is_indented && self.delimiter == Delimiter::Whitespace && matches!(cells[0].text, "0" | "1");
        if is_count && !is_label {
            layout.warn("taking column 1, which the header leaves out, for an index".into());
        }
        is_label || is_count
    }

    /// Whether a comment is meant as the header of `first_row`, and is not merely prose about it.
    fn fits(&self, first_row: &str, numbers: Option<Delimiter>) -> bool {
        let is_list = self.names.len() > 1 && self.delimiter != Delimiter::Whitespace;
        is_list
            || cells::split(first_row, numbers.unwrap_or(self.delimiter)).is_some_and(|it| it.len() == self.names.len())
    }

    fn start(mut self, rows: VecDeque<Line>, layout: &Layout) -> Result<Start, Problem> {
        let delimiter = self.delimiter;
        let is_whole = |name| matches!(layout.find(name), Ok(Some(to)) if to.range == (0..layout.len()));
        if layout.len() > 1 && matches!(&self.names[..], [name] if is_whole(name)) {
            return Ok(Start { delimiter, columns: None, rows });
        }
        let first_row = rows.iter().map(Line::text).find(|text| cells::comment(text).is_none());
        if first_row.is_some_and(|text| self.lacks_index(&text, layout)) {
            self.names.insert(0, String::new());
        }
        let here = |mut problem: Problem| {
            if self.names.iter().any(|name| name.parse::<f64>().is_ok_and(f64::is_finite)) {
                problem = problem.help("put the names in one row, and each point in a row below it");
            }
            problem.at(format!("the header in row {}", self.row))
        };
        let names: Vec<&str> = self.names.iter().map(String::as_str).collect();
        let mut columns = Vec::new();
        for (name, target) in names.iter().zip(layout.bind(&names).map_err(here)?) {
            if let Some(array) = target.as_ref().filter(|target| target.range.len() != 1) {
                let message = format!("{} has {} elements", quoted(name), array.range.len());
                let help = format!("give each its own column, named like `{name}[0]`");
                return Err(here(Problem::new(message).help(help)));
            }
            let place = target.map(|target| target.range.start);
            columns.push(Column { name: (*name).to_owned(), place });
        }
        Ok(Start { delimiter, columns: Some(columns), rows })
    }
}

/// The delimiter under which `text` is all numbers, preferably `length` of them.
fn numeric(text: &str, delimiters: &[Delimiter], mark: Option<Mark>, length: usize) -> Option<Delimiter> {
    let count = |delimiter| {
        let cells = cells::split(text, delimiter)?;
        let all = cells.iter().all(|cell| cell.text.is_empty() || cell.is_number());
        all.then_some((delimiter, cells.len()))
    };
    let comma_is_decimal = mark == Some(Mark::Comma) && !text.contains('"');
    let occurs = |it: &Delimiter| it.occurs_in(text) && !(*it == COMMA && comma_is_decimal);
    let occurring: Vec<_> = delimiters.iter().copied().filter(occurs).collect();
    if occurring.is_empty() {
        // In a single column a comma is a delimiter, and so an error, unless the user says otherwise.
        let delimiter = if delimiters.contains(&COMMA) && !comma_is_decimal { COMMA } else { delimiters[0] };
        return count(delimiter).or_else(|| count(Delimiter::Whitespace)).map(|(delimiter, _)| delimiter);
    }
    let fitting = occurring.into_iter().filter_map(count);
    fitting.min_by_key(|&(_, count)| count != length).map(|(delimiter, _)| delimiter)
}

/// The cells `,0,1,2` that pandas writes above a table whose columns have no names.
fn is_numbered_header(cells: &[Cell], length: usize) -> bool {
    cells.len() == length + 1
        && cells[0].text.is_empty()
        && cells[1..].iter().enumerate().all(|(index, cell)| cell.text == index.to_string())
}

pub fn find(lines: &mut Lines, layout: &Layout, mark: Option<Mark>) -> Result<Start, Problem> {
    let mut delimiters = DELIMITERS.to_vec();
    let mut rows = VecDeque::new();
    let mut seen = 0;
    let (mut header, mut commented, mut numbers) = (None::<Header>, None, None);
    while let Some(line) = lines.next()? {
        let text = line.text();
        if text.chars().all(|c| c.is_whitespace() || ",;|\"".contains(c)) {
            continue;
        }
        if let [b's', b'e', b'p', b'=', delimiter @ 1..=127] = line.bytes[..] {
            delimiters = vec![Delimiter::Byte(delimiter)];
            continue;
        }
        // NumPy's `savetxt` writes its header as a comment.
        if cells::comment(&text).is_some() {
            let candidate = Header::best(&line, &delimiters, layout);
            commented = candidate.filter(|it| 2 * it.known > it.names.len()).or(commented);
            // Below a header it may be a row whose label starts with `#`, which the reader remarks on.
            if header.is_some() && rows.len() < LONGEST_PREAMBLE {
                rows.push_back(line);
            }
            continue;
        }
        numbers = numeric(&text, &delimiters, mark, layout.len());
        let is_data =
            numbers.is_some() || header.as_ref().is_some_and(|it| it.known >= layout.len() && it.heads(&text, layout));
        if !is_data {
            // A title may mention names too, so the later of two equals wins.
            let known = header.as_ref().map_or(0, |header| header.known);
            let candidate = Header::best(&line, &delimiters, layout);
            header = candidate.filter(|candidate| candidate.known >= known).or(header);
        }
        rows.push_back(line);
        seen += 1;
        if is_data || seen > LONGEST_PREAMBLE {
            break;
        }
    }

    let Some(last) = rows.back().map(|row| row.text().into_owned()) else {
        return Ok(Start { delimiter: COMMA, columns: None, rows });
    };
    // Nothing ties the delimiter in a comment to that of the numbers.
    let commented = commented.filter(|it: &Header| it.fits(&last, numbers));
    let commented = commented.map(|it| Header { delimiter: numbers.unwrap_or(it.delimiter), ..it });
    if let Some(header) = header.or(commented) {
        rows.retain(|row| row.number > header.row);
        return header.start(rows, layout);
    }
    let occurring = delimiters.iter().copied().find(|delimiter| delimiter.occurs_in(&last));
    without_known_names(rows, &last, numbers.or(occurring).unwrap_or(COMMA), layout)
}

/// Tells titles from a header of unknown names, and both from a first row with a bad cell.
fn without_known_names(
    mut rows: VecDeque<Line>,
    last: &str,
    delimiter: Delimiter,
    layout: &Layout,
) -> Result<Start, Problem> {
    let width = cells::split(last, delimiter).map_or(0, |cells| cells.len());
    while let Some(row) = rows.front() {
        let text = row.text();
        let cells = cells::split(&text, delimiter).unwrap_or_default();
        if is_numbered_header(&cells, layout.len()) {
            let column = |index: usize| Column {
                name: index.checked_sub(1).map_or_else(String::new, |place| layout.label(place)),
                place: index.checked_sub(1),
            };
            let columns: Vec<_> = (0..=layout.len()).map(column).collect();
            layout.bind(&columns.iter().map(|column| column.name.as_str()).collect::<Vec<_>>())?;
            rows.pop_front();
            return Ok(Start { delimiter, columns: Some(columns), rows });
        }
        let is_words = !cells.iter().any(|cell| cell.text.starts_with(|c: char| !c.is_alphabetic()));
        let is_header = cells.len() == width && is_words && rows.len() > 1 && !cells.iter().any(Cell::is_number);
        if is_header && let Some(header) = Header::new(row.number, &text, delimiter, layout) {
            rows.pop_front();
            return header.start(rows, layout);
        }
        if cells.len() == width || cells.first().is_some_and(Cell::is_number) || rows.len() == 1 {
            break;
        }
        layout.warn(format!("taking row {}, {}, for a title", row.number, quoted(text.trim())));
        rows.pop_front();
    }
    Ok(Start { delimiter, columns: None, rows })
}
