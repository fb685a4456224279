//! Reads the fields of an `.nl` file in either encoding.
//!
//! A file is a sequence of records, each an optional key letter and some fields. In text a record
//! is a line; in binary its fields follow one another with nothing between.

use crate::diagnostic::{Fault, Result, Span, quote};

#[derive(Clone, Copy, PartialEq)]
pub enum Encoding {
    Text,
    Binary { big_endian: bool, short_opcodes: bool },
}

pub struct Cursor<'a> {
    bytes: &'a [u8],
    encoding: Encoding,
    position: usize,
    record_start: usize,
    line: u32,
    /// Whether the rest of a line of text has yet to be skipped.
    in_line: bool,
}

fn is_line_end(byte: u8) -> bool {
    byte == b'\n' || byte == b'\r'
}

impl<'a> Cursor<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let encoding = Encoding::Text;
        Self { bytes, encoding, position: 0, record_start: 0, line: 1, in_line: false }
    }

    pub fn file_bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_text(&self) -> bool {
        self.encoding == Encoding::Text
    }

    pub fn line(&self) -> u32 {
        self.line
    }

    /// Ends the header, which is always text.
    pub fn switch_to(&mut self, encoding: Encoding) {
        if encoding != Encoding::Text {
            self.skip_line();
            self.line -= 1;
            self.encoding = encoding;
        }
    }

    /// The current record, as far as it has been read.
    pub fn span(&self) -> Span {
        let (start, end) = (self.record_start as u32, self.position as u32);
        Span { start, end, line: self.line, column: 1 }
    }

    pub fn fault(&self, message: impl Into<String>) -> Box<Fault> {
        let mut message = message.into();
        if !self.is_text() {
            message += &format!(" (at byte {})", self.record_start);
        }
        self.span().fault(message)
    }

    fn cut_short(&self, what: &str) -> Box<Fault> {
        self.fault(format!("the file is cut short: expected {what}"))
    }

    fn peek(&self) -> Option<u8> {
        self.bytes.get(self.position).copied()
    }

    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        let rest = &self.bytes[self.position..];
        let length = rest.iter().position(|&byte| !wanted(byte)).unwrap_or(rest.len());
        self.position += length;
        &rest[..length]
    }

    fn skip_blanks(&mut self) {
        self.take_while(|byte| byte == b' ' || byte == b'\t');
    }

    fn skip_line(&mut self) {
        self.take_while(|byte| !is_line_end(byte));
        let rest = &self.bytes[self.position..];
        self.position += if rest.starts_with(b"\r\n") { 2 } else { rest.len().min(1) };
        self.line += 1;
    }

    /// Moves to the next record, past comments and blank lines.
    pub fn next_record(&mut self) {
        if self.is_text() {
            if std::mem::replace(&mut self.in_line, true) {
                self.skip_line();
            }
            self.skip_blanks();
            while self.peek().is_some_and(|byte| byte == b'#' || is_line_end(byte)) {
                self.skip_line();
                self.skip_blanks();
            }
        } else {
            self.line += 1;
        }
        self.record_start = self.position;
    }

    /// Moves to the next record and reads its key, unless the file has ended.
    pub fn next_key(&mut self) -> Option<u8> {
        self.next_record();
        let key = self.peek()?;
        self.position += 1;
        Some(key)
    }

    pub fn expect_key(&mut self, what: &str) -> Result<u8> {
        self.next_key().ok_or_else(|| self.cut_short(what))
    }

    pub fn unexpected_key(&self, key: u8, what: &str) -> Box<Fault> {
        self.fault(format!("expected {what}, found `{}`", key.escape_ascii()))
    }

    /// Whether the line of text has another field.
    pub fn has_field(&mut self) -> bool {
        self.skip_blanks();
        self.peek().is_some_and(|byte| byte != b'#' && !is_line_end(byte))
    }

    fn text_field<T>(&mut self, what: &str, parse: impl Fn(&str) -> Option<T>) -> Result<T> {
        if !self.has_field() {
            return Err(match self.peek() {
                Some(_) => self.fault(format!("expected {what}, but the line ends")),
                None => self.cut_short(what),
            });
        }
        let field = self.take_while(|byte| byte != b'#' && !byte.is_ascii_whitespace());
        let field = String::from_utf8_lossy(field);
        parse(&field).ok_or_else(|| self.fault(format!("expected {what}, found {}", quote(&field))))
    }

    /// The next bytes, least significant first.
    fn binary_field<const N: usize>(&mut self, what: &str) -> Result<[u8; N]> {
        let rest = &self.bytes[self.position..];
        let mut field = *rest.first_chunk().ok_or_else(|| self.cut_short(what))?;
        self.position += N;
        if matches!(self.encoding, Encoding::Binary { big_endian: true, .. }) {
            field.reverse();
        }
        Ok(field)
    }

    pub fn integer(&mut self, what: &str) -> Result<i64> {
        match self.encoding {
            Encoding::Text => self.text_field(what, |field| field.parse().ok()),
            Encoding::Binary { .. } => Ok(i32::from_le_bytes(self.binary_field(what)?).into()),
        }
    }

    pub fn short(&mut self, what: &str) -> Result<i64> {
        match self.encoding {
            Encoding::Text => self.integer(what),
            Encoding::Binary { .. } => Ok(i16::from_le_bytes(self.binary_field(what)?).into()),
        }
    }

    pub fn opcode(&mut self) -> Result<i64> {
        match self.encoding {
            Encoding::Binary { short_opcodes: true, .. } => self.short("an operator"),
            _ => self.integer("an operator"),
        }
    }

    pub fn real(&mut self) -> Result<f64> {
        let what = "a number";
        match self.encoding {
            Encoding::Text => self.text_field(what, |field| {
                let fortran = |_| field.replace(['d', 'D'], "e").parse();
                field.parse().or_else(fortran).ok()
            }),
            Encoding::Binary { .. } => Ok(f64::from_le_bytes(self.binary_field(what)?)),
        }
    }

    /// A number of things that the file must go on to list. Each takes a byte or more, so no
    /// claim can make the reader allocate more than a multiple of the file's size.
    pub fn count(&mut self, things: &str) -> Result<usize> {
        let count = self.integer("a count")?;
        match usize::try_from(count) {
            Ok(count) if count <= self.bytes.len() => Ok(count),
            _ => Err(self
                .fault(format!("the file claims {count} {things}, which its {} bytes cannot hold", self.bytes.len()))),
        }
    }

    /// The number of one of `count` things.
    pub fn index(&mut self, thing: &str, count: usize) -> Result<usize> {
        let index = self.integer("an index")?;
        usize::try_from(index)
            .ok()
            .filter(|&index| index < count)
            .ok_or_else(|| self.fault(format!("there is no {thing} {index}: the header declares {count}")))
    }

    pub fn name(&mut self) -> Result<String> {
        if self.is_text() {
            return self.text_field("a name", |field| Some(field.to_owned()));
        }
        let length = self.count("letters")?;
        let name = self.bytes[self.position..].get(..length);
        let name = name.ok_or_else(|| self.cut_short("a name"))?;
        self.position += length;
        Ok(String::from_utf8_lossy(name).into_owned())
    }
}
