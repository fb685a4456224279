//! Divides the rows of a draft by how their slots are spaced.

use super::draft::{Draft, Feed};
use std::ops::Range;

/// A stretch of rows whose slots are evenly spaced becomes a map of its own from this length on.
const SHORTEST_STRETCH: usize = 16;

/// Some rows of a draft.
pub(super) enum Rows {
    Stretch(Range<usize>),
    Scattered(Vec<usize>),
}

impl Rows {
    pub fn len(&self) -> usize {
        match self {
            Rows::Stretch(rows) => rows.len(),
            Rows::Scattered(rows) => rows.len(),
        }
    }

    pub fn row(&self, number: usize) -> usize {
        match self {
            Rows::Stretch(rows) => rows.start + number,
            Rows::Scattered(rows) => rows[number],
        }
    }

    pub fn pick<'a, T: Copy>(&self, all: &'a [T], scratch: &'a mut Vec<T>) -> &'a [T] {
        match self {
            Rows::Stretch(rows) => &all[rows.clone()],
            Rows::Scattered(rows) => {
                scratch.clear();
                scratch.extend(rows.iter().map(|&row| all[row]));
                scratch
            }
        }
    }

    /// The first slot if they lie side by side, and otherwise all.
    pub fn slots<'a>(&self, draft: &'a Draft, feed: Feed, scratch: &'a mut Vec<u32>) -> Result<u32, &'a [u32]> {
        match (feed, self) {
            (Feed::Listed(first), _) => Err(self.pick(&draft.slots[first..], scratch)),
            (Feed::Run(first), Rows::Stretch(rows)) => Ok(first + rows.start as u32),
            (Feed::Run(first), Rows::Scattered(rows)) => {
                scratch.clear();
                scratch.extend(rows.iter().map(|&row| first + row as u32));
                Err(scratch)
            }
            _ => unreachable!("each row has a slot"),
        }
    }
}

/// Long even stretches need no lists of slots. Unless their order matters, the other rows come together at the end.
pub(super) fn stretches(draft: &Draft) -> Vec<Rows> {
    let (rows, mut breaks) = (draft.rows, Vec::new());
    for feed in draft.columns.iter().chain(draft.outputs.iter().map(|output| &output.target)) {
        if let (&Feed::Listed(first), SHORTEST_STRETCH..) = (feed, rows) {
            breaks.resize(rows, 0);
            let slots = &draft.slots[first..][..rows];
            for (broken, ((a, b), c)) in breaks[2..].iter_mut().zip(slots.iter().zip(&slots[1..]).zip(&slots[2..])) {
                *broken |= (a + c) ^ (2 * b);
            }
        }
    }
    let (mut even, mut first) = (Vec::new(), 0);
    while first + SHORTEST_STRETCH <= breaks.len() {
        let end = (first + 2..rows).find(|&row| breaks[row] != 0).unwrap_or(rows);
        let is_long = end - first >= SHORTEST_STRETCH;
        even.extend(is_long.then_some(first..end));
        first = end - usize::from(!is_long);
    }
    if 2 * even.iter().map(Range::len).sum::<usize>() < rows {
        return vec![Rows::Stretch(0..rows)];
    }
    let (mut all, mut others, mut done) = (Vec::new(), Vec::new(), 0);
    for stretch in even.into_iter().chain(std::iter::once(rows..rows)) {
        let between = std::mem::replace(&mut done, stretch.end)..stretch.start;
        if draft.carries.is_empty() {
            others.extend(between)
        } else {
            all.push(Rows::Stretch(between))
        }
        all.push(Rows::Stretch(stretch));
    }
    all.push(Rows::Scattered(others));
    all.retain(|rows| rows.len() > 0);
    all
}
