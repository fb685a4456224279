//! From a line of delimited text to its cells.

use super::number;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delimiter {
    Byte(u8),
    Whitespace,
}

pub const COMMA: Delimiter = Delimiter::Byte(b',');
pub const SEMICOLON: Delimiter = Delimiter::Byte(b';');

/// In the order of preference, where several fit.
pub const DELIMITERS: [Delimiter; 5] =
    [SEMICOLON, COMMA, Delimiter::Byte(b'\t'), Delimiter::Byte(b'|'), Delimiter::Whitespace];

impl Delimiter {
    fn matches(self, byte: u8) -> bool {
        match self {
            Self::Byte(delimiter) => byte == delimiter,
            Self::Whitespace => byte.is_ascii_whitespace(),
        }
    }

    pub fn occurs_in(self, line: &str) -> bool {
        line.trim().bytes().any(|byte| self.matches(byte))
    }
}

/// A cell, without its quotes and the space around it.
#[derive(Clone, Copy, Debug)]
pub struct Cell<'t> {
    pub text: &'t str,
    pub quoted: bool,
}

impl Cell<'_> {
    pub fn is_number(&self) -> bool {
        number::parse(self.repetition().1).is_ok()
    }

    /// Fortran's list-directed output writes three equal values as `3*0.5`.
    pub fn repetition(&self) -> (usize, &str) {
        let parts = self.text.split_once('*').filter(|_| !self.quoted);
        let repeated = parts.and_then(|(count, value)| Some((count.parse().ok()?, value)));
        repeated.filter(|(count, _)| *count > 1).unwrap_or((1, self.text))
    }
}

/// The cells of `line`, less the empty ones at its end. `None` if a quote is left open.
pub fn split(line: &str, delimiter: Delimiter) -> Option<Vec<Cell<'_>>> {
    let is_padding = |c: char| c.is_whitespace() && !(c.is_ascii() && delimiter == Delimiter::Byte(c as u8));
    let mut cells = Vec::with_capacity(8);
    let mut rest = line;
    loop {
        rest = rest.trim_start_matches(is_padding);
        let closing = if rest.starts_with('"') { Some(closing_quote(rest)?) } else { None };
        let (end, is_last) = cell_end(rest.as_bytes(), closing.unwrap_or(0), delimiter);
        let text = rest[..end].trim_end();
        let quoted = closing.is_some_and(|closing| closing + 1 == text.len());
        let text = if quoted { text[1..text.len() - 1].trim() } else { text };
        cells.push(Cell { text, quoted });
        if is_last {
            break;
        }
        rest = &rest[end + usize::from(delimiter != Delimiter::Whitespace)..];
    }
    // A lone `""` is how a missing value is told from a blank row.
    if !matches!(cells[..], [Cell { quoted: true, .. }]) {
        cells.truncate(cells.iter().rposition(|cell| !cell.text.is_empty()).map_or(0, |at| at + 1));
    }
    Some(cells)
}

fn closing_quote(text: &str) -> Option<usize> {
    let mut from = 1;
    loop {
        let at = from + text[from..].find('"')?;
        if !text[at + 1..].starts_with('"') {
            return Some(at);
        }
        from = at + 2;
    }
}

/// Where the cell ends, and whether the line, or all but a comment, ends with it.
fn cell_end(bytes: &[u8], mut at: usize, delimiter: Delimiter) -> (usize, bool) {
    while let Some(&byte) = bytes.get(at) {
        match bytes[at..] {
            [b' ' | b'\t', b'#' | b'!', b' ', ..] => return (at, true),
            [b'#' | b'!', b' ', ..] if at == 0 => return (at, true),
            _ if delimiter.matches(byte) => return (at, false),
            // In Fortran's fixed columns a minus sign may take the place of the space.
            [b'E' | b'D', b'+' | b'-', b'0'..=b'9', b'0'..=b'9', b'-', ..] if delimiter == Delimiter::Whitespace => {
                return (at + 4, false);
            }
            // The comma of `w[1,0]` is part of the name.
            [b'[', ..] => at += bytes[at..].iter().take(64).position(|&b| b == b']').unwrap_or(1),
            _ => at += 1,
        }
    }
    (bytes.len(), true)
}

/// What follows the mark, if `line` is a comment.
pub fn comment(line: &str) -> Option<&str> {
    let line = line.trim_start();
    if line.starts_with('#') && starts_with_spreadsheet_error(line) {
        return None;
    }
    ["#", "%", "!", "//", "```"].iter().find_map(|mark| line.strip_prefix(mark))
}

/// `#N/A`, `#DIV/0!`, their translations, and the `####` of a narrow column are cells.
fn starts_with_spreadsheet_error(line: &str) -> bool {
    let end = line.find([',', ';', '\t', '|', ' ']).unwrap_or(line.len());
    let (word, rest) = line[1..].split_at(end - 1);
    let is_code = word.ends_with(['!', '?']) || word.contains('/') || word == "NV";
    let is_overflow = word.len() > 1 && word.bytes().all(|byte| byte == b'#');
    let before_number = rest.len() > 1 && rest[1..].starts_with(|c: char| c.is_ascii_digit() || c == '-');
    (is_code && !word.contains(char::is_lowercase) && word.contains(char::is_uppercase))
        || (is_overflow && before_number && !rest.starts_with(' '))
}
