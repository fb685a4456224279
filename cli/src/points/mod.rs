//! Points, directions and weights, from the command line or as a stream from a file.

mod archive;
mod cells;
mod decode;
mod delimited;
mod header;
mod json;
mod json_syntax;
mod layout;
mod npy;
mod npz;
mod number;
mod totals;
mod xlsx;

use std::ffi::OsStr;
use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use archive::Archive;
use decode::Kind;
pub use layout::Layout;
pub use number::{Mark, parse_with_point};

use totals::{Label, Totals};

use crate::failure::Problem;
use crate::text::{counted, quoted};

/// Where a row stands in its file. Everything counts from 1.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    Row(u64),
    Line(u64),
    /// A line, and an item of the array that holds the rows.
    Item(u64, u64),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Row(row) => write!(f, "row {row}"),
            Self::Line(line) => write!(f, "line {line}"),
            Self::Item(line, item) => write!(f, "line {line}, item {item}"),
        }
    }
}

struct Found {
    place: Place,
    /// Whether the values were bound by name, and so fill the layout already.
    named: bool,
    /// What a cell beside them calls the row, if that is a word for a summary.
    label: Option<Label>,
}

/// One kind of file.
trait Reader {
    /// Reads the next row into `values`, which is empty.
    fn read(&mut self, values: &mut Vec<f64>) -> Result<Option<Found>, Problem>;

    /// Whether all that has arrived has been read, so that the next row may be a long time coming.
    fn is_drained(&self) -> bool {
        false
    }

    /// Whether one vector may be wrapped over several rows, as Fortran prints an array.
    fn may_wrap(&self) -> bool {
        false
    }
}

/// The rows that one option gives.
pub struct Rows<'a> {
    name: String,
    layout: &'a Layout<'a>,
    /// `None` if `current` is the only row.
    reader: Option<Box<dyn Reader + 'a>>,
    current: Vec<f64>,
    spare: Vec<f64>,
    place: Option<Place>,
    count: u64,
    is_ended: bool,
    /// Whether rows may still be on their way, as down a pipe.
    is_live: bool,
    totals: Totals,
    /// Whether the current row looks like the total of those before.
    is_suspect: bool,
    /// A row that was read to see whether the one before it is the last.
    ahead: Option<(Found, Vec<f64>)>,
}

impl<'a> Rows<'a> {
    /// One row, already complete.
    pub fn single(name: &str, row: Vec<f64>, layout: &'a Layout<'a>) -> Self {
        Self {
            name: name.to_owned(),
            layout,
            reader: None,
            current: row,
            spare: Vec::new(),
            place: None,
            count: 0,
            is_ended: false,
            is_live: false,
            totals: Totals::default(),
            is_suspect: false,
            ahead: None,
        }
    }

    /// The rows of `argument`, the value of `option`: a list, a file or `-`.
    pub fn open(
        option: &str,
        argument: &'a OsStr,
        layout: &'a Layout<'a>,
        mark: Option<Mark>,
    ) -> Result<Self, Problem> {
        if argument == "-" {
            let rows = Self::from_reader("standard input", Box::new(io::stdin()), layout, mark)?;
            return Ok(Self { is_live: true, ..rows });
        }
        let text = argument.to_string_lossy();
        let as_list = match list(&text) {
            Ok(mut row) => {
                layout.complete(&mut row).map_err(|problem| problem.at(option))?;
                return Ok(Self::single(option, row, layout));
            }
            Err(problem) => problem,
        };
        let path = Path::new(argument);
        match File::open(path) {
            Ok(file) => {
                let rows = Self::from_reader(&text, Box::new(file), layout, mark)?;
                Ok(Self { is_live: !path.is_file(), ..rows })
            }
            Err(_) if text.trim_start().starts_with(['[', '{']) => {
                Self::from_reader(option, Box::new(argument.as_encoded_bytes()), layout, mark)
            }
            Err(_) if text.contains('=') && !text.contains('/') => {
                let row = layout.assigned(&assignments(&text)).map_err(|problem| problem.at(option))?;
                Ok(Self::single(option, row, layout))
            }
            Err(_) if text.contains(',') && !path.exists() && !text.contains('/') => Err(as_list.at(option)),
            Err(error) => Err(Problem::new(format!("cannot read {}: {error}", quoted(&text)))
                .at(option)
                .help("give a file, a list of numbers such as -1,2.5, or - for standard input")),
        }
    }

    pub fn from_reader(
        name: &str,
        source: Box<dyn Read + 'a>,
        layout: &'a Layout<'a>,
        mark: Option<Mark>,
    ) -> Result<Self, Problem> {
        let open = || -> Result<Box<dyn Reader + 'a>, Problem> {
            Ok(match decode::identify(source)? {
                Kind::Zip(bytes) => match archive::open(bytes)? {
                    Archive::Workbook(bytes) => {
                        Box::new(delimited::Delimited::new(xlsx::as_text(bytes, layout)?, layout, mark)?)
                    }
                    Archive::Arrays(arrays) => npz::open(arrays, layout)?,
                },
                Kind::Npy(bytes) => Box::new(npy::Npy::new(bytes, layout)?),
                Kind::Json(bytes) => Box::new(json::Json::new(bytes, layout)),
                Kind::Text(bytes) => Box::new(delimited::Delimited::new(bytes, layout, mark)?),
            })
        };
        let reader = Some(open().map_err(|problem| problem.at(name))?);
        Ok(Self { reader, ..Self::single(name, Vec::new(), layout) })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The row last read: the vector, then any parameters.
    pub fn current(&self) -> &[f64] {
        &self.current
    }

    pub fn place(&self) -> Option<Place> {
        self.place
    }

    /// The rows read so far.
    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn is_drained(&self) -> bool {
        self.is_live
            && !self.is_ended
            && self.ahead.is_none()
            && self.reader.as_ref().is_some_and(|reader| reader.is_drained())
    }

    /// Steps to the next row. At the end it returns false and keeps the last.
    pub fn advance(&mut self) -> Result<bool, Problem> {
        if self.is_ended {
            return Ok(false);
        }
        let advanced = self.read().map_err(|problem| problem.at(&self.name))?;
        self.count += u64::from(advanced);
        self.is_ended = !advanced;
        Ok(advanced)
    }

    fn read(&mut self) -> Result<bool, Problem> {
        let Some(reader) = &mut self.reader else { return Ok(self.count == 0) };
        let Found { place, named, .. } = loop {
            self.spare.clear();
            let found = match self.ahead.take() {
                Some((found, values)) => {
                    self.spare = values;
                    Some(found)
                }
                None => reader.read(&mut self.spare)?,
            };
            let Some(found) = found else {
                if let Some(place) = self.place.filter(|_| self.is_suspect) {
                    self.layout.warn(format!("taking {place} for a point, though it is the sum of the rows above it"));
                }
                return if self.count == 0 { Err(Problem::new("there are no rows of numbers")) } else { Ok(false) };
            };
            let Some(label) = &found.label else { break found };
            if !self.totals.confirm(label, &self.spare[..self.layout.len()]) {
                if !label.is_plain_total() {
                    break found;
                }
                // It may be a name, unless it ends a table.
                let mut values = Vec::new();
                self.ahead = reader.read(&mut values)?.map(|next| (next, values));
                if self.ahead.is_some() || self.count == 0 {
                    self.layout.warn(format!("taking {}, {}, for a point", found.place, quoted(&label.text)));
                    break found;
                }
            }
            self.layout.warn(left_out(found.place, label));
        };
        if !named {
            if self.count == 0 && self.spare.len() < self.layout.len() {
                gather(reader.as_mut(), self.layout, &mut self.spare, place)?;
            }
            self.layout.complete(&mut self.spare).map_err(|problem| problem.at(place))?;
        }
        self.is_suspect = self.totals.is_suspect(&self.spare[..self.layout.len()]);
        self.totals.add(&self.spare[..self.layout.len()]);
        std::mem::swap(&mut self.current, &mut self.spare);
        self.place = Some(place);
        Ok(true)
    }
}

fn left_out(place: Place, label: &Label) -> String {
    format!("leaving out {place}, {}, which sums up other rows and is no point", quoted(&label.text))
}

/// Joins a first row that is too short to all the others, if together they are one vector:
/// a column, a matrix of the shape of the only input, or an array that Fortran has wrapped.
fn gather(reader: &mut dyn Reader, layout: &Layout, values: &mut Vec<f64>, first: Place) -> Result<(), Problem> {
    let width = values.len();
    let is_regular = width > 0 && layout.has_shape(&[layout.len() / width, width]);
    let too_short = || layout.wrong_length(&counted(width, "value")).at(first);
    if !(is_regular || width >= 3 && reader.may_wrap()) {
        return Err(too_short());
    }
    let mut count = width;
    let mut row = Vec::new();
    while let Some(found) = reader.read(&mut row)? {
        if found.named || row.len() > width || !count.is_multiple_of(width) || (width > 1 && count > layout.len()) {
            return Err(too_short());
        }
        count += row.len();
        values.append(&mut row);
        values.truncate(layout.len());
    }
    if count != layout.len() {
        let column = format!("a column of {}", counted(count, "value"));
        return Err(if width == 1 && count > 1 { layout.wrong_length(&column) } else { too_short() });
    }
    if !is_regular {
        layout.warn(format!("reading rows of {width} values as one vector of {count}"));
    }
    Ok(())
}

/// Numbers between commas, or else between spaces.
fn list(text: &str) -> Result<Vec<f64>, Problem> {
    let items: Vec<&str> =
        if text.contains(',') { text.split(',').collect() } else { text.split_whitespace().collect() };
    let parse =
        |(index, item): (usize, &&str)| parse_with_point(item).map_err(|it| it.at(format!("value {}", index + 1)));
    items.iter().enumerate().map(parse).collect()
}

/// Splits `a=1,w[0,1]=2,b=3,4` into its three assignments.
fn assignments(text: &str) -> Vec<(&str, &str)> {
    let mut found = Vec::new();
    let Some((mut name, mut rest)) = text.split_once('=') else { return found };
    while let Some((between, after)) = rest.split_once('=') {
        let before_index = between.rfind('[').filter(|_| between.trim_end().ends_with(']'));
        let comma = between[..before_index.unwrap_or(between.len())].rfind(',');
        let Some(comma) = comma else { break };
        found.push((name, &between[..comma]));
        (name, rest) = (&between[comma + 1..], after);
    }
    found.push((name, rest));
    found
}
