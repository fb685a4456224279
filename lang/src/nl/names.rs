//! The names in the `.col` and `.row` files beside an `.nl` file.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::path::Path;

use crate::text;

#[derive(Default)]
pub(crate) struct Names {
    columns: String,
    rows: String,
}

impl Names {
    pub fn beside(nl: &Path) -> Self {
        let read = |extension| {
            let path = nl.with_extension(extension);
            let bytes = path.is_file().then(|| std::fs::read(path).ok()).flatten();
            text::decode(&bytes.unwrap_or_default()).into_owned()
        };
        Self { columns: read("col"), rows: read("row") }
    }

    /// AMPL lists the defined variables after the others.
    pub fn variables(&self, count: usize, defined: usize) -> Option<Vec<&str>> {
        fitting(&self.columns, count..=count + defined)
    }

    /// The constraints, then the objectives.
    pub fn rows(&self, count: usize) -> Option<Vec<&str>> {
        fitting(&self.rows, count..=count)
    }
}

/// The first names of a list, unless it was left behind by some other problem.
fn fitting(list: &str, lengths: RangeInclusive<usize>) -> Option<Vec<&str>> {
    let lines = list.split(['\n', '\r']).map(str::trim);
    let mut names: Vec<&str> = lines.filter(|name| !name.is_empty()).collect();
    if !lengths.contains(&names.len()) {
        return None;
    }
    names.truncate(*lengths.start());
    let mut seen = HashSet::new();
    let is_usable = |name: &&str| !name.contains(char::is_control);
    (names.iter().all(is_usable) && names.iter().all(|name| seen.insert(*name))).then_some(names)
}
