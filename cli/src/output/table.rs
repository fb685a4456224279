//! Aligned tables, for people.

use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use super::Output;
use crate::text::{grouped, inert, shortened};

const GAP: &str = "…";

/// How much of a table is shown.
#[derive(Clone, Copy)]
pub struct Limits {
    pub rows: usize,
    pub columns: usize,
    name: usize,
}

impl Limits {
    pub const NONE: Self = Self { rows: usize::MAX, columns: usize::MAX, name: usize::MAX };

    /// A screenful, unless the user asks for `all` or the table goes to a file.
    pub fn new(all: bool, out: &Output) -> Self {
        if all || !out.is_stdout() { Self::NONE } else { Self { rows: 24, columns: 10, name: 48 } }
    }
}

/// The indexes of `count` things that are shown: all, or those at both ends, around a `None`.
pub fn ends(count: usize, limit: usize) -> impl Iterator<Item = Option<usize>> + Clone {
    let (head, tail) = if count > limit { (limit / 2, count - limit / 4) } else { (count, count) };
    let gap = (head < tail).then_some(None);
    (0..head).map(Some).chain(gap).chain((tail..count).map(Some))
}

/// The cell of `index`, or the mark of what is left out.
pub fn or_gap(index: Option<usize>, cell: impl FnOnce(usize) -> String) -> String {
    index.map_or_else(|| GAP.to_owned(), cell)
}

/// Rows of cells under a heading. Names stand to the left, numbers to the right.
pub struct Table {
    rows: Vec<Vec<String>>,
    /// The number of leading columns that hold names.
    names: usize,
    limits: Limits,
}

impl Table {
    pub fn new<S: AsRef<str>>(heading: impl IntoIterator<Item = S>, names: usize, limits: Limits) -> Self {
        let mut table = Self { rows: Vec::new(), names, limits };
        table.push(heading);
        table
    }

    pub fn push<S: AsRef<str>>(&mut self, cells: impl IntoIterator<Item = S>) {
        let cell = |cell: S| inert(&shortened(cell.as_ref(), self.limits.name)).into_owned();
        self.rows.push(cells.into_iter().map(cell).collect());
    }

    pub fn push_gap(&mut self) {
        self.push([GAP]);
    }

    /// Adds the rows of `0..count` that fit. Returns whether any were left out.
    pub fn extend(&mut self, count: usize, row: impl Fn(usize) -> Vec<String>) -> bool {
        for index in ends(count, self.limits.rows) {
            match index {
                Some(index) => self.push(row(index)),
                None => self.push_gap(),
            }
        }
        count > self.limits.rows
    }

    pub fn write(&self, out: &mut Output) -> io::Result<()> {
        let mut widths = vec![0; self.rows[0].len()];
        for row in &self.rows {
            for (width, cell) in widths.iter_mut().zip(row) {
                *width = cell.width().max(*width);
            }
        }
        for (index, row) in self.rows.iter().enumerate() {
            let mut line = String::new();
            for (column, (cell, width)) in row.iter().zip(&widths).enumerate() {
                let padding = " ".repeat(width - cell.width());
                line.extend(if column < self.names { [cell, &*padding, "  "] } else { [&*padding, cell, "  "] });
            }
            let (bold, plain) = if index == 0 && out.wants_colour() { ("\x1b[1m", "\x1b[0m") } else { ("", "") };
            writeln!(out, "{bold}{}{plain}", line.trim_end())?;
        }
        Ok(())
    }
}

/// Ends a shortened table. `whole` pairs each count with what it counts.
pub fn write_shortened(out: &mut Output, whole: &[(u64, &str)]) -> io::Result<()> {
    let counts: Vec<_> = whole.iter().map(|(count, what)| format!("{} {what}", grouped(*count))).collect();
    writeln!(out, "\nShortened from {}. For all of it add --all, or --format csv.", counts.join(" and "))
}
