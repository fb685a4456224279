//! Places in source code.

use serde::{Deserialize, Serialize};
use std::fmt::{self, Write};

/// A place in the source of a recorded program. It displays as `file:line:column`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Site {
    file: String,
    line: u32,
    column: u32,
}

impl Site {
    /// Lines and columns count from 1.
    pub fn new(file: &str, line: u32, column: u32) -> Site {
        Site { file: file.to_owned(), line, column }
    }

    /// The path as the recording gave it. In a loaded tape it can be any text at all.
    pub fn file(&self) -> &str {
        &self.file
    }

    /// The line, from 1.
    pub fn line(&self) -> u32 {
        self.line
    }

    /// The column, from 1.
    pub fn column(&self) -> u32 {
        self.column
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", Printable(&self.file), self.line, self.column)
    }
}

/// Text from a tape, with everything escaped that could steer a terminal.
pub struct Printable<'a>(pub &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| {
            let reorders = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || reorders { write!(f, "{}", c.escape_default()) } else { f.write_char(c) }
        })
    }
}
