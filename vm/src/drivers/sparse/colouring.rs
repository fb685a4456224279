//! Greedy colourings of sparsity patterns. None takes time quadratic in the length of a row.

use std::cmp::Reverse;

use super::pattern::Pattern;

/// The colour of a row or column that no product needs.
pub(super) const UNCOLOURED: usize = usize::MAX;

/// A colour for each row, or for each column.
pub(super) struct Colouring {
    pub count: usize,
    pub colours: Vec<usize>,
}

impl Colouring {
    fn blank(len: usize) -> Self {
        Self { count: 0, colours: vec![UNCOLOURED; len] }
    }
}

/// A colouring of both sides of a Jacobian. Each entry is read from the product of its row or of
/// its column.
pub(super) struct TwoSided {
    pub rows: Colouring,
    pub columns: Colouring,
    /// Which side yields an entry whose row and column both have a colour.
    pub rows_first: bool,
}

impl TwoSided {
    /// Fewer products are better, and of equally many, fewer adjoints.
    fn cost(&self) -> (usize, usize) {
        (self.rows.count + self.columns.count, self.rows.count)
    }
}

/// The cheapest of: columns alone, rows alone, and either with the other side's longest lines
/// split off.
pub(super) fn two_sided(pattern: &Pattern) -> TwoSided {
    let transposed = pattern.transposed();
    let sides = [(pattern, &transposed), (&transposed, pattern)];
    let mut candidates = Vec::new();
    for (side, (lines, _)) in sides.into_iter().enumerate() {
        candidates.extend(promising_splits(lines).map(|split| (split, side)));
    }
    candidates.sort_by_key(|(split, _)| split.least_colours);

    let mut best: Option<TwoSided> = None;
    for (split, side) in candidates {
        if best.as_ref().is_some_and(|best| best.cost() <= (split.least_colours, 0)) {
            break;
        }
        let (lines, crossing) = sides[side];
        let is_long = |line: usize| lines.columns_of(line).len() > split.longest_kept;
        let long = first_fit(lines, |line, _| is_long(line));
        let rest = first_fit(crossing, |_, line| !is_long(line));
        let found = match side {
            0 => TwoSided { rows: long, columns: rest, rows_first: true },
            _ => TwoSided { rows: rest, columns: long, rows_first: false },
        };
        if best.as_ref().is_none_or(|best| found.cost() < best.cost()) {
            best = Some(found);
        }
    }
    best.expect("each side offers a candidate")
}

/// Rows longer than `longest_kept` are coloured as rows; the columns are coloured for the others.
#[derive(Clone, Copy, PartialEq)]
struct Split {
    longest_kept: usize,
    least_colours: usize,
}

/// The split that keeps every row, and the one with the lowest bound on its colours.
///
/// The kept rows need as many colours as the longest has entries. The others need as many as
/// there are of them in one column.
fn promising_splits(pattern: &Pattern) -> impl Iterator<Item = Split> + use<> {
    let mut rows: Vec<&[usize]> = (0..pattern.height()).map(|r| pattern.columns_of(r)).collect();
    rows.sort_by_key(|row| Reverse(row.len()));
    let longest = rows.first().map_or(0, |row| row.len());
    let whole = Split { longest_kept: longest, least_colours: longest };

    let mut best = whole;
    let mut removed_in_column = vec![0; pattern.columns];
    let mut most_removed = 0;
    for equally_long in rows.chunk_by(|a, b| a.len() == b.len()) {
        let longest_kept = equally_long[0].len();
        if longest_kept + most_removed < best.least_colours {
            best = Split { longest_kept, least_colours: longest_kept + most_removed };
        }
        for &column in equally_long.iter().copied().flatten() {
            removed_in_column[column] += 1;
            most_removed = most_removed.max(removed_in_column[column]);
        }
    }
    std::iter::once(whole).chain((best != whole).then_some(best))
}

/// Colours the rows so that no two of one colour have a `wanted` entry in the same column.
fn first_fit(pattern: &Pattern, wanted: impl Fn(usize, usize) -> bool) -> Colouring {
    let wanted = &wanted;
    let entries = |row: usize| pattern.columns_of(row).iter().filter(move |&&c| wanted(row, c));
    let in_order = |mut waiting: Vec<usize>| {
        let mut colouring = Colouring::blank(pattern.height());
        // A round deals out 64 colours, so that those taken in a column fit one word.
        while !waiting.is_empty() {
            let first = colouring.count;
            let mut taken = vec![0_u64; pattern.columns];
            waiting.retain(|&row| {
                let free = entries(row).fold(0, |all, &c| all | taken[c]).trailing_ones();
                if free < u64::BITS {
                    entries(row).for_each(|&c| taken[c] |= 1 << free);
                    colouring.colours[row] = first + free as usize;
                    colouring.count = colouring.count.max(first + free as usize + 1);
                }
                free == u64::BITS
            });
        }
        colouring
    };

    // The natural order is optimal for bands; longest first usually wins on irregular patterns.
    let natural: Vec<_> = (0..pattern.height()).filter(|&r| entries(r).next().is_some()).collect();
    let mut longest_first = natural.clone();
    longest_first.sort_by_key(|&row| Reverse(pattern.columns_of(row).len()));
    if longest_first == natural {
        return in_order(natural);
    }
    std::cmp::min_by_key(in_order(natural), in_order(longest_first), |found| found.count)
}

/// A star colouring of a symmetric pattern, by the method of Powell and Toint.
///
/// Each colour takes columns that share no row in what the earlier colours left of the matrix. So
/// entry `(i, j)` stands alone in the product of whichever of `i` and `j` has the lower colour.
pub(super) fn star(pattern: &Pattern) -> Colouring {
    let by_degree = peel(pattern, true, usize::MAX).expect("the colours are not limited");
    // Taking the fullest columns first isolates dense ones, but can break the rhythm of a band.
    peel(pattern, false, by_degree.count).unwrap_or(by_degree)
}

/// Gives up rather than use more than `limit` colours, each of which costs a pass.
fn peel(pattern: &Pattern, fullest_first: bool, limit: usize) -> Option<Colouring> {
    let order = pattern.height();
    let mut colouring = Colouring::blank(order);
    let mut unknown: Vec<usize> = (0..order).map(|i| pattern.columns_of(i).len()).collect();
    let mut waiting: Vec<usize> = (0..order).collect();
    // The last colour that has a column with an entry in each row.
    let mut covered_by = vec![UNCOLOURED; order];
    loop {
        waiting.retain(|&i| colouring.colours[i] == UNCOLOURED && unknown[i] > 0);
        if waiting.is_empty() {
            return Some(colouring);
        }
        if colouring.count == limit {
            return None;
        }
        if fullest_first {
            waiting.sort_by_key(|&i| Reverse(unknown[i]));
        }
        let colour = colouring.count;
        for &column in &waiting {
            let rows = pattern.columns_of(column);
            if covered_by[column] == colour || rows.iter().any(|&row| covered_by[row] == colour) {
                continue;
            }
            colouring.colours[column] = colour;
            for &row in rows.iter().filter(|&&row| colouring.colours[row] >= colour) {
                covered_by[row] = colour;
                unknown[row] -= 1;
            }
        }
        colouring.count += 1;
    }
}
