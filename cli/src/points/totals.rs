//! Tells a spreadsheet's row of totals or of averages from a point.

/// What spreadsheets, pivot tables and people call such rows, in several languages.
const TOTALS: [&str; 26] = [
    "total",
    "totals",
    "subtotal",
    "sum",
    "sums",
    "σ",
    "∑",
    "summe",
    "gesamt",
    "gesamtsumme",
    "gesamtergebnis",
    "ergebnis",
    "zwischensumme",
    "somme",
    "totale",
    "totaal",
    "suma",
    "soma",
    "summa",
    "razem",
    "celkem",
    "итого",
    "итог",
    "合计",
    "合計",
    "总计",
];
const AVERAGES: [&str; 8] = ["average", "avg", "mean", "mittelwert", "durchschnitt", "moyenne", "promedio", "media"];

/// What the label of a row says that it is.
#[derive(Clone, Debug)]
pub struct Label {
    pub text: String,
    pub is_total: bool,
}

impl Label {
    /// For the text of a cell that is no part of the point, such as `Total`, `Grand total:` or `Total (3 cans)`.
    pub fn find(text: &str) -> Option<Self> {
        let lower = Some(text).filter(|text| text.len() < 64)?.to_lowercase();
        let words: Vec<&str> =
            lower.split(|c: char| !c.is_alphanumeric() && c != '∑').filter(|it| !it.is_empty()).collect();
        let is_among =
            |known: &[&str]| [words.first(), words.last()].into_iter().flatten().any(|word| known.contains(word));
        (is_among(&TOTALS) || is_among(&AVERAGES)).then(|| Self { text: text.to_owned(), is_total: is_among(&TOTALS) })
    }

    /// Whether it is a word for a total and little else, unlike `total loss`.
    pub fn is_plain_total(&self) -> bool {
        let lower = self.text.to_lowercase().replace("grand", "").replace("général", "");
        TOTALS.contains(&lower.trim_matches(|c: char| !c.is_alphabetic() && c != '∑'))
    }
}

/// The sums of the columns of some rows.
#[derive(Default)]
struct Sums {
    rows: u64,
    columns: Vec<f64>,
}

impl Sums {
    /// How many numbers of a row are the sums of their columns over `divisor`, within what a spreadsheet rounds away.
    fn matches(&self, row: &[f64], divisor: f64, tolerance: f64) -> usize {
        let is_near =
            |(value, sum): &(&f64, &f64)| **value != 0.0 && (*sum / divisor - *value).abs() <= tolerance * value.abs();
        row.iter().zip(&self.columns).filter(is_near).count()
    }
}

/// Keeps the sums of all points so far, and of those since the last total.
#[derive(Default)]
pub struct Totals([Sums; 2]);

impl Totals {
    pub fn add(&mut self, point: &[f64]) {
        for sums in &mut self.0 {
            sums.rows += 1;
            sums.columns.resize(point.len(), 0.0);
            sums.columns.iter_mut().zip(point).for_each(|(sum, value)| *sum += value);
        }
    }

    /// Whether the numbers of a row bear its label out. If so, the next subtotal starts after it.
    pub fn confirm(&mut self, label: &Label, row: &[f64]) -> bool {
        let bears_out = |sums: &Sums| match label.is_total {
            true => sums.matches(row, 1.0, 1e-3) >= if sums.rows > 1 && label.is_plain_total() { 1 } else { row.len() },
            false => sums.rows > 1 && sums.matches(row, sums.rows as f64, 1e-3) == row.len(),
        };
        let is_confirmed = !row.is_empty() && self.0.iter().any(bears_out);
        if is_confirmed {
            self.0[1] = Sums::default();
        }
        is_confirmed
    }

    /// Whether a row is the total of so many numbers that it is hardly by chance.
    pub fn is_suspect(&self, row: &[f64]) -> bool {
        self.0[0].rows >= 3 && self.0[0].matches(row, 1.0, 1e-9) >= row.len().max(2)
    }
}
