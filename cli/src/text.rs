//! Text for people. Names and locations come from files, so all of it passes through here.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};

/// Whether a terminal would act on the character, or reorder the line for it.
fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// One line that a terminal only displays. Each character keeps its position.
pub fn inert(text: &str) -> Cow<'_, str> {
    if !text.contains(is_active) {
        return Cow::Borrowed(text);
    }
    let replace = |c| match c {
        '\t' => ' ',
        c if is_active(c) => char::REPLACEMENT_CHARACTER,
        c => c,
    };
    Cow::Owned(text.chars().map(replace).collect())
}

/// Makes each line written through it [`inert`].
pub struct InertLines<W: Write> {
    inner: W,
    line: Vec<u8>,
}

impl<W: Write> InertLines<W> {
    pub fn new(inner: W) -> Self {
        Self { inner, line: Vec::new() }
    }

    fn write_line(&mut self) -> io::Result<()> {
        self.inner.write_all(inert(&String::from_utf8_lossy(&self.line)).as_bytes())?;
        self.line.clear();
        Ok(())
    }
}

impl<W: Write> Write for InertLines<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for (index, piece) in bytes.split(|&byte| byte == b'\n').enumerate() {
            if index > 0 {
                self.write_line()?;
                self.inner.write_all(b"\n")?;
            }
            self.line.extend_from_slice(piece);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.write_line()?;
        self.inner.flush()
    }
}

/// Whether to colour what goes to `stream`.
pub fn wants_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|value| value != "dumb")
}

/// `text`, cut to `limit` characters.
pub fn shortened(text: &str, limit: usize) -> Cow<'_, str> {
    match text.char_indices().nth(limit) {
        Some((end, _)) => Cow::Owned(format!("{}…", &text[..end])),
        None => Cow::Borrowed(text),
    }
}

/// A name or a cell, as a message shows it.
pub fn quoted(text: &str) -> String {
    format!("`{}`", shortened(text, 60))
}

/// The first few of `names`, and the number of the others.
pub fn listed<S: AsRef<str>>(mut names: impl ExactSizeIterator<Item = S>) -> String {
    let shown: Vec<_> = names.by_ref().take(8).map(|name| quoted(name.as_ref())).collect();
    match names.len() {
        0 => shown.join(", "),
        others => format!("{} and {others} more", shown.join(", ")),
    }
}

/// "1 input", "2 inputs".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// An integer with commas between its thousands.
pub fn grouped(value: u64) -> String {
    indicatif::HumanCount(value).to_string()
}

/// A number of bytes, rounded, with its unit.
pub fn size(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}

/// A number to eight significant digits, without trailing zeros.
pub fn rounded(value: f64) -> String {
    if let Some(word) = non_finite(value) {
        return word.to_owned();
    }
    let short: f64 = format!("{value:.7e}").parse().unwrap_or(value);
    if short == 0.0 || (1e-4..1e8).contains(&short.abs()) { format!("{short}") } else { format!("{short:e}") }
}

/// The spelling of NaN and the infinities in every text format.
pub fn non_finite(value: f64) -> Option<&'static str> {
    match value {
        f64::INFINITY => Some("Infinity"),
        f64::NEG_INFINITY => Some("-Infinity"),
        _ => value.is_nan().then_some("NaN"),
    }
}
