//! The rows of CSV, TSV and whitespace-separated text.

use std::collections::VecDeque;

use super::cells::{self, COMMA, Cell, Delimiter, SEMICOLON};
use super::decode::{Bytes, Line, Lines};
use super::header::{self, Column, Start};
use super::layout::Layout;
use super::number::{self, Mark, Number};
use super::totals::Label;
use super::{Found, Place, Reader, left_out};
use crate::failure::Problem;
use crate::text::{counted, quoted};

/// How many rows are searched for a number that shows the decimal mark, or for a closing quote.
const LOOK_AHEAD: usize = 1000;

const STATE_THE_MARK: &str = "say which mark the file uses: --decimal point or --decimal comma";

pub struct Delimited<'a> {
    layout: &'a Layout<'a>,
    lines: Lines<'a>,
    ahead: VecDeque<Line>,
    delimiter: Delimiter,
    columns: Option<Vec<Column>>,
    stated: Option<Mark>,
    /// The first decimal mark in the file, and its row.
    seen: Option<(Mark, u64)>,
}

impl<'a> Delimited<'a> {
    pub fn new(bytes: Bytes<'a>, layout: &'a Layout<'a>, stated: Option<Mark>) -> Result<Self, Problem> {
        let mut lines = Lines::new(bytes, (1 << 20) + 256 * layout.defaults().len());
        let Start { delimiter, columns, rows } = header::find(&mut lines, layout, stated)?;
        Ok(Self { layout, lines, ahead: rows, delimiter, columns, stated, seen: None })
    }

    fn next_line(&mut self) -> Result<Option<Line>, Problem> {
        self.ahead.pop_front().map_or_else(|| self.lines.next(), |line| Ok(Some(line)))
    }

    /// Extends `line` over the line breaks inside its quotes.
    fn close_quote(&mut self, line: &mut Line) -> Result<(), Problem> {
        let quotes = |line: &Line| line.bytes.iter().filter(|&&byte| byte == b'"').count();
        for _ in 0..LOOK_AHEAD {
            let Some(next) = self.next_line()?.filter(|_| line.bytes.len() < 1 << 20) else { break };
            line.bytes.push(b'\n');
            line.bytes.extend_from_slice(&next.bytes);
            if quotes(&next) > 0 && cells::split(&line.text(), self.delimiter).is_some() {
                return Ok(());
            }
        }
        Err(Problem::new("a quote is not closed").at(Place::Row(line.number)))
    }

    /// Whether this row or a later one has a comma that can only be a decimal one.
    fn shows_decimal_comma(&mut self, cells: &[Cell]) -> Result<bool, Problem> {
        let shows = |cells: &[Cell]| {
            let mut numbers = cells.iter().filter_map(|cell| number::parse(cell.text).ok());
            numbers.any(|number| number.mark == Some(Mark::Comma) && number.otherwise.is_none())
        };
        let mut held = 0;
        while self.ahead.len() < LOOK_AHEAD
            && held < 1 << 24
            && let Some(line) = self.lines.next()?
        {
            held += line.bytes.len();
            self.ahead.push_back(line);
        }
        let mut later = self.ahead.iter().map(Line::text);
        Ok(shows(cells) || later.any(|text| shows(&cells::split(&text, self.delimiter).unwrap_or_default())))
    }

    /// The value of `text`, one of the `cells` of `row`, under the decimal mark of the file.
    fn value(&mut self, text: &str, cells: &[Cell], row: u64) -> Result<f64, Problem> {
        let Number { value, mark, otherwise } = number::parse(text)?;
        let Some(mark) = mark else { return Ok(value) };
        let ambiguous = |other: f64| {
            let message = format!("{} is ambiguous: it may be {value} or {other}", quoted(text));
            Problem::new(message).help(STATE_THE_MARK)
        };
        let conflict =
            |with: String| Problem::new(format!("{} has a decimal {}, but {with}", quoted(text), mark.name()));
        match (self.stated, self.seen) {
            (Some(used), _) | (None, Some((used, _))) if used == mark => Ok(value),
            (Some(used), _) => otherwise.ok_or_else(|| conflict(format!("--decimal is {}", used.name()))),
            (None, Some((used, first))) => Err(match otherwise {
                Some(other) => ambiguous(other),
                None => conflict(format!("row {first} has a {}", used.name())).help(STATE_THE_MARK),
            }),
            (None, None) => {
                let doubtful = mark == Mark::Comma && self.delimiter != SEMICOLON;
                if let Some(other) = otherwise
                    && doubtful
                    && !self.shows_decimal_comma(cells)?
                {
                    return Err(ambiguous(other));
                }
                self.seen = Some((mark, row));
                Ok(value)
            }
        }
    }

    fn by_position(&mut self, cells: &[Cell], row: u64, values: &mut Vec<f64>) -> Result<(), Problem> {
        for (index, cell) in cells.iter().enumerate() {
            let here = |problem: Problem| problem.at(format!("row {row}, column {}", index + 1));
            let (count, text) = cell.repetition();
            if count > 1 && count > self.layout.len().saturating_sub(values.len()) {
                return Err(here(self.layout.wrong_length(&counted(count, "repeated value"))));
            }
            let value = self.value(text, cells, row).map_err(here)?;
            values.extend(std::iter::repeat_n(value, count));
        }
        Ok(())
    }

    fn by_name(&mut self, columns: &[Column], cells: &[Cell], row: u64, values: &mut Vec<f64>) -> Result<(), Problem> {
        if cells.len() > columns.len() {
            let message = format!("{} cells, but the header has {}", cells.len(), columns.len());
            let mut problem = Problem::new(message).at(format!("row {row}, column {}", cells.len()));
            if self.delimiter == COMMA {
                problem = problem.help("a number with a comma in it needs quotes, or semicolons between cells");
            }
            return Err(problem);
        }
        // Without delimiters to count, there is no telling which cell was left out.
        if cells.len() < columns.len() && self.delimiter == Delimiter::Whitespace {
            let message = format!("{}, but the header has {}", counted(cells.len(), "cell"), columns.len());
            return Err(Problem::new(message).at(Place::Row(row)));
        }
        values.extend_from_slice(self.layout.defaults());
        let mut after_name = false;
        for (index, Column { name, place }) in columns.iter().enumerate() {
            after_name |= !name.is_empty();
            let text = cells.get(index).map_or("", |cell| cell.text);
            if let Some(place) = place {
                values[*place] = self
                    .value(text, cells, row)
                    .map_err(|problem| problem.at(format!("row {row}, column {} ({})", index + 1, quoted(name))))?;
            } else if name.is_empty() && !text.is_empty() && after_name {
                self.layout.warn(format!("ignoring column {}, which has no name", index + 1));
            }
        }
        Ok(())
    }
}

impl Reader for Delimited<'_> {
    fn read(&mut self, values: &mut Vec<f64>) -> Result<Option<Found>, Problem> {
        while let Some(mut line) = self.next_line()? {
            let text = line.text();
            if let Some(comment) = cells::comment(&text) {
                let has_labels = self.columns.as_ref().and_then(|it| it.first()).is_some_and(|it| it.place.is_none());
                if has_labels && comment.starts_with(|c: char| c.is_ascii_digit()) {
                    self.layout.warn(format!("taking row {}, {}, for a comment", line.number, quoted(&text)));
                }
                continue;
            }
            let Some(cells) = cells::split(&text, self.delimiter) else {
                self.close_quote(&mut line)?;
                self.ahead.push_front(line);
                continue;
            };
            if cells.is_empty() {
                continue;
            }
            let (columns, place) = (self.columns.take(), Place::Row(line.number));
            let beside = columns.iter().flatten().zip(&cells).filter(|(column, _)| column.place.is_none());
            let label = beside.map(|(_, cell)| cell.text).find_map(Label::find);
            let outcome = match &columns {
                Some(columns) => self.by_name(columns, &cells, line.number, values),
                None => self.by_position(&cells, line.number, values),
            };
            self.columns = columns;
            // A row of totals has gaps where a sum makes no sense.
            if let Some(label) = label.as_ref().filter(|label| outcome.is_err() && label.is_plain_total()) {
                self.layout.warn(left_out(place, label));
                values.clear();
                continue;
            }
            return outcome.map(|()| Some(Found { place, named: self.columns.is_some(), label }));
        }
        Ok(None)
    }

    fn is_drained(&self) -> bool {
        self.ahead.is_empty() && self.lines.is_drained()
    }

    fn may_wrap(&self) -> bool {
        self.delimiter == Delimiter::Whitespace
    }
}
