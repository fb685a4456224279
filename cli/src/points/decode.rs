//! From bytes to text: the kind of a file, its encoding and its lines.

use std::borrow::Cow;
use std::io::{BufRead, BufReader, Cursor, ErrorKind, Read};

use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::failure::Problem;
use crate::output::npy::MAGIC;

const BUFFER: usize = 1 << 16;

/// The legacy code pages of spreadsheets, the likeliest first.
static CODE_PAGES: [&Encoding; 17] = {
    use encoding_rs::*;
    [
        WINDOWS_1252,
        WINDOWS_1250,
        WINDOWS_1251,
        WINDOWS_1253,
        WINDOWS_1254,
        WINDOWS_1255,
        WINDOWS_1256,
        WINDOWS_1257,
        WINDOWS_874,
        MACINTOSH,
        ISO_8859_2,
        KOI8_R,
        IBM866,
        SHIFT_JIS,
        GBK,
        BIG5,
        EUC_KR,
    ]
};

pub type Bytes<'a> = BufReader<Box<dyn Read + 'a>>;

/// A file by its contents. The text is no longer UTF-16, and has no byte-order mark.
pub enum Kind<'a> {
    Npy(Bytes<'a>),
    Zip(Bytes<'a>),
    Json(Bytes<'a>),
    Text(Bytes<'a>),
}

/// What has arrived of `source`: enough to tell its kind, without waiting for a second line.
fn first_bytes(source: &mut dyn Read) -> Result<Vec<u8>, Problem> {
    let mut start = vec![0; BUFFER];
    let mut length = 0;
    while length < MAGIC.len() && !start[..length].contains(&b'\n') {
        match source.read(&mut start[length..]) {
            Ok(0) => break,
            Ok(count) => length += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error.into()),
        }
    }
    start.truncate(length);
    Ok(start)
}

pub fn foreign(what: &str) -> Problem {
    Problem::new(format!("this is {what}")).help("save the numbers as CSV, JSON, .xlsx, .npy or .npz")
}

pub fn identify<'a>(mut source: Box<dyn Read + 'a>) -> Result<Kind<'a>, Problem> {
    let mut start = first_bytes(&mut source)?;
    let utf16 = match start[..] {
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => {
            return Ok(Kind::Zip(BufReader::new(Box::new(Cursor::new(start).chain(source)))));
        }
        [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return Err(foreign("an Excel workbook in the old .xls format, or with a password"));
        }
        [b'P', b'A', b'R', b'1', 0..=31, ..] => return Err(foreign("a Parquet file")),
        [0x89, b'H', b'D', b'F', ..] => return Err(foreign("an HDF5 file")),
        _ if start.starts_with(b"ARROW1\0") => return Err(foreign("an Arrow or Feather file")),
        _ if start.starts_with(b"MATLAB ") && start.contains(&0) => return Err(foreign("a MATLAB .mat file")),
        [0x1f, 0x8b, ..] => return Err(foreign("compressed with gzip")),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(foreign("UTF-32 text")),
        [0xff, 0xfe, ..] | [1..=127, 0, 1..=127, 0, ..] => Some(encoding_rs::UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=127, 0, 1..=127, ..] => Some(encoding_rs::UTF_16BE),
        _ => None,
    };
    if let Some(encoding) = utf16 {
        let mut builder = DecodeReaderBytesBuilder::new();
        source = Box::new(builder.encoding(Some(encoding)).build(Cursor::new(start).chain(source)));
        start = first_bytes(&mut source)?;
    }
    if start.starts_with(b"\xef\xbb\xbf") {
        start.drain(..3);
    }
    let kind = if start.starts_with(MAGIC) {
        Kind::Npy
    } else if start.contains(&0) {
        return Err(foreign("a binary file of an unknown kind"));
    } else if is_json(&start) {
        Kind::Json
    } else {
        Kind::Text
    };
    Ok(kind(BufReader::with_capacity(BUFFER, Box::new(Cursor::new(start).chain(source)))))
}

/// Whether the first line that says anything opens an array or an object, as `[Title]` does not.
fn is_json(start: &[u8]) -> bool {
    let mut lines = start.split(|byte| b"\r\n".contains(byte)).map(<[u8]>::trim_ascii);
    match lines.find(|line| !matches!(line, [] | [b'#' | b'/' | b'`', ..])) {
        Some([b'{', ..]) => true,
        Some([b'[', rest @ ..]) => {
            let rest = rest.trim_ascii();
            let words: [&[u8]; 5] = [b"NaN", b"Infinity", b"null", b"true", b"false"];
            !rest.first().is_some_and(u8::is_ascii_alphabetic) || words.iter().any(|word| rest.starts_with(word))
        }
        _ => false,
    }
}

/// The ways to read `bytes`: as UTF-8 if they are, else in each code page.
/// The caller chooses by the names that it expects; numbers read the same in all.
pub fn readings(bytes: &[u8]) -> impl Iterator<Item = Cow<'_, str>> {
    let utf8 = str::from_utf8(bytes).ok();
    let pages = if utf8.is_some() { &[] } else { &CODE_PAGES[..] };
    let legacy = pages.iter().map(|page| page.decode_without_bom_handling(bytes).0);
    utf8.map(Cow::Borrowed).into_iter().chain(legacy)
}

/// A line of a file, counted from 1 as a spreadsheet counts its rows.
pub struct Line {
    pub number: u64,
    pub bytes: Vec<u8>,
}

impl Line {
    pub fn text(&self) -> Cow<'_, str> {
        readings(&self.bytes).next().unwrap_or_default()
    }
}

/// Splits at LF, CRLF and CR.
pub struct Lines<'a> {
    bytes: Bytes<'a>,
    longest: usize,
    count: u64,
    after_return: bool,
}

impl<'a> Lines<'a> {
    pub fn new(bytes: Bytes<'a>, longest: usize) -> Self {
        Self { bytes, longest, count: 0, after_return: false }
    }

    pub fn is_drained(&self) -> bool {
        self.bytes.buffer().trim_ascii_start().is_empty()
    }

    pub fn next(&mut self) -> Result<Option<Line>, Problem> {
        if std::mem::take(&mut self.after_return) && self.bytes.fill_buf()?.starts_with(b"\n") {
            self.bytes.consume(1);
        }
        self.count += 1;
        let mut line = Line { number: self.count, bytes: Vec::new() };
        loop {
            let buffer = self.bytes.fill_buf()?;
            if buffer.is_empty() {
                return Ok((!line.bytes.is_empty()).then_some(line));
            }
            // 0x1a is the end-of-file mark of DOS.
            if let Some(end) = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r' | 0x1a)) {
                line.bytes.extend_from_slice(&buffer[..end]);
                self.after_return = buffer[end] == b'\r';
                self.bytes.consume(end + 1);
                return Ok(Some(line));
            }
            line.bytes.extend_from_slice(buffer);
            let length = buffer.len();
            self.bytes.consume(length);
            if line.bytes.len() > self.longest {
                let message = format!("row {} is longer than {} bytes", self.count, self.longest);
                return Err(Problem::new(message));
            }
        }
    }
}
