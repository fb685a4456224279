//! What goes wrong with a file, and where.

use std::fmt;
use std::ops::Range;

/// Why a file gave no tape.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// A fault at a place in a model or an `.nl` file.
    #[error(transparent)]
    Source(Box<Diagnostic>),
    /// Any other failure to read or to record.
    #[error(transparent)]
    Tape(#[from] advm::Error),
}

impl LoadError {
    pub(crate) fn invalid(message: String) -> Self {
        advm::Error::Invalid(message).into()
    }
}

/// A fault at a place in a file. It displays as `file:line:column: message`, then the help.
///
/// ```
/// use advm_lang::{LoadError, Options, record_model};
///
/// let model = "input spot = 1\noutput y = 2 * sopt";
/// let Err(LoadError::Source(fault)) = record_model(model, "m.adm", &Options::default()) else {
///     panic!("`sopt` is not defined");
/// };
/// assert_eq!((fault.line, &fault.source[fault.span.clone()]), (2, "sopt"));
/// assert_eq!(fault.help.as_deref(), Some("did you mean `spot`?"));
/// ```
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Diagnostic {
    /// The name of the file.
    pub file: String,
    /// Its decoded text, or nothing if it is binary.
    pub source: String,
    /// The bytes of `source` at fault.
    pub span: Range<usize>,
    /// The line, from 1. In a binary `.nl` file, the line of its text form.
    pub line: u32,
    /// The column in characters, from 1.
    pub column: u32,
    /// What is wrong.
    pub message: String,
    /// How to put it right.
    pub help: Option<String>,
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { file, line, column, message, .. } = self;
        write!(f, "{file}:{line}:{column}: {message}")?;
        match &self.help {
            Some(help) => write!(f, "\nhelp: {help}"),
            None => Ok(()),
        }
    }
}

// By hand, so that an `unwrap` does not print the whole source.
impl fmt::Debug for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Diagnostic {}

/// A place in a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: u32,
    pub end: u32,
    pub line: u32,
    pub column: u32,
}

impl Span {
    pub const START: Span = Span { start: 0, end: 0, line: 1, column: 1 };

    /// From the start of this span to the end of `last`.
    pub fn to(self, last: Span) -> Span {
        Span { end: last.end, ..self }
    }

    pub fn bytes(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub fn fault(self, message: impl Into<String>) -> Box<Fault> {
        Box::new(Fault { span: self, message: message.into(), help: None })
    }
}

/// A [`Diagnostic`] that does not know its file yet.
#[derive(Debug)]
pub(crate) struct Fault {
    pub span: Span,
    pub message: String,
    help: Option<String>,
}

pub(crate) type Result<T> = std::result::Result<T, Box<Fault>>;

impl Fault {
    pub fn help(mut self: Box<Self>, help: impl Into<Option<String>>) -> Box<Self> {
        self.help = help.into();
        self
    }

    pub fn advise(self: Box<Self>, help: &str) -> Box<Self> {
        self.help(help.to_owned())
    }

    pub fn in_file(self, file: &str, source: &str) -> LoadError {
        let Range { start, end } = self.span.bytes();
        LoadError::Source(Box::new(Diagnostic {
            file: file.to_owned(),
            source: source.to_owned(),
            span: source.floor_char_boundary(start)..source.ceil_char_boundary(end),
            line: self.span.line,
            column: self.span.column,
            message: self.message,
            help: self.help,
        }))
    }
}

/// A piece of a file, made short and safe to print in a message.
pub(crate) fn quote(text: &str) -> String {
    const LONGEST: usize = 40;
    let shown: String = text.chars().take(LONGEST).collect();
    let more = if shown.len() < text.len() { "..." } else { "" };
    format!("`{}{more}`", shown.escape_debug()).replace("\\\"", "\"").replace("\\'", "'")
}

/// `1 argument`, `2 arguments`.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
