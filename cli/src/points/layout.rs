//! What a row must hold, and which of its places a name stands for.

use std::cell::{OnceCell, RefCell};
use std::collections::{HashMap, HashSet};
use std::ops::Range;

use advm::{Port, Signature, Tape};
use unicode_normalization::UnicodeNormalization;

use super::number::parse_with_point;
use crate::failure::Problem;
use crate::text::{counted, listed, quoted};

/// A file with more different remarks than this has made its point.
const MOST_WARNINGS: usize = 20;

/// The places in a row that one name stands for.
#[derive(Clone, Debug, PartialEq)]
pub struct Target<'a> {
    pub range: Range<usize>,
    pub shape: &'a [usize],
}

/// A port, the signature that it belongs to, and where that starts in a row.
#[derive(Clone, Copy)]
struct Entry<'a> {
    port: &'a Port,
    signature: &'a Signature,
    offset: usize,
}

impl<'a> Entry<'a> {
    /// The places of the whole port or, given `[1,0]`, of one element.
    fn target(self, subscripts: &str) -> Option<Target<'a>> {
        let Range { start, end } = self.signature.find(&format!("{}{subscripts}", self.port.name()))?;
        let shape = if subscripts.is_empty() { self.port.shape() } else { &[] };
        Some(Target { range: self.offset + start..self.offset + end, shape })
    }
}

#[derive(Default)]
struct Index<'a> {
    exact: HashMap<&'a str, Entry<'a>>,
    /// `None` where two names differ only in what [`folded`] drops.
    folded: HashMap<String, Option<Entry<'a>>>,
    /// The characters of the longest key of `folded`.
    longest: usize,
}

/// A row is a vector that must be given in full, followed by parameters that may be.
pub struct Layout<'a> {
    noun: &'static str,
    vector: &'a Signature,
    parameters: Option<&'a Signature>,
    defaults: Vec<f64>,
    /// The places that `--set` has decided for every row.
    fixed: Vec<bool>,
    index: OnceCell<Index<'a>>,
    warn: fn(&str),
    warned: RefCell<HashSet<String>>,
}

/// A name in one Unicode form, without its letter case, its spaces, and the apostrophes that mark it as text.
fn folded(name: &str) -> String {
    folded_start(name, usize::MAX)
}

/// The first `length` characters of [`folded`]. Every cell of a file's first lines is tried as a name,
/// in many code pages, so this must not take long over text that can be none.
fn folded_start(name: &str, length: usize) -> String {
    let name = name.trim().trim_matches('\'');
    let kept = |c: &char| !c.is_whitespace() && !matches!(c, '\u{feff}' | '\u{200b}');
    if name.is_ascii() {
        return name.chars().filter(kept).take(length).map(|c| c.to_ascii_lowercase()).collect();
    }
    // By way of upper case, so that the two lower cases of sigma agree.
    name.nfkc().filter(kept).flat_map(char::to_uppercase).flat_map(char::to_lowercase).take(length).collect()
}

impl<'a> Layout<'a> {
    /// Inputs and parameters, by default those of the recording.
    pub fn points(tape: &'a Tape, warn: fn(&str)) -> Self {
        let defaults = [tape.inputs().values(), tape.parameters().values()].concat();
        Self {
            parameters: Some(tape.parameters()),
            fixed: vec![false; defaults.len()],
            defaults,
            ..Self::seeds("input", tape.inputs(), warn)
        }
    }

    /// A direction or weights, by default zero.
    pub fn seeds(noun: &'static str, vector: &'a Signature, warn: fn(&str)) -> Self {
        Self {
            noun,
            vector,
            parameters: None,
            defaults: vec![0.0; vector.len()],
            fixed: vec![false; vector.len()],
            index: OnceCell::new(),
            warn,
            warned: RefCell::default(),
        }
    }

    /// The length of the vector, without the parameters.
    pub fn len(&self) -> usize {
        self.vector.len()
    }

    pub fn defaults(&self) -> &[f64] {
        &self.defaults
    }

    /// Whether an array of this shape is the whole vector.
    pub fn has_shape(&self, shape: &[usize]) -> bool {
        let long: Vec<usize> = shape.iter().copied().filter(|&extent| extent != 1).collect();
        match long[..] {
            [] => self.len() == 1,
            [length] => self.len() == length,
            _ => matches!(self.vector.ports(), [port] if port.shape() == shape),
        }
    }

    pub fn label(&self, place: usize) -> String {
        match self.parameters {
            Some(parameters) if place >= self.len() => parameters.label(place - self.len()),
            _ => self.vector.label(place),
        }
    }

    /// Says `message`, once.
    pub fn warn(&self, message: String) {
        let mut warned = self.warned.borrow_mut();
        if warned.len() < MOST_WARNINGS && !warned.contains(&message) {
            (self.warn)(&message);
            warned.insert(message);
        }
    }

    fn entries(&self) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        let signatures = [(self.vector, 0)].into_iter().chain(self.parameters.zip(Some(self.len())));
        signatures
            .flat_map(|(signature, offset)| signature.ports().iter().map(move |port| Entry { port, signature, offset }))
    }

    /// The port called `name`. An exact match wins over one in another letter case.
    fn entry(&self, name: &str) -> Result<Option<Entry<'a>>, Problem> {
        let index = self.index.get_or_init(|| {
            let mut index = Index::default();
            for entry in self.entries() {
                index.exact.insert(entry.port.name(), entry);
                let key = folded(entry.port.name());
                index.longest = index.longest.max(key.chars().count());
                index.folded.entry(key).and_modify(|clash| *clash = None).or_insert(Some(entry));
            }
            index
        });
        if let Some(entry) = index.exact.get(name).or_else(|| index.exact.get(name.trim())) {
            return Ok(Some(*entry));
        }
        match index.folded.get(&folded_start(name, index.longest + 1)) {
            Some(None) => Err(Problem::new(format!("{} is ambiguous", quoted(name)))
                .help("the tape has names that differ only in case or spacing: spell it exactly")),
            found => Ok(found.copied().flatten()),
        }
    }

    /// Whether `name` is one of the tape's, or may be.
    pub fn knows(&self, name: &str) -> bool {
        !matches!(self.find(name), Ok(None))
    }

    /// The places that `name` stands for: those of a port, or that of one element.
    pub fn find(&self, name: &str) -> Result<Option<Target<'a>>, Problem> {
        if let Some(entry) = self.entry(name)? {
            return Ok(entry.target(""));
        }
        let Some((port, subscripts)) = name.rfind('[').map(|at| name.split_at(at)) else { return Ok(None) };
        Ok(self.entry(port)?.and_then(|entry| entry.target(&folded(subscripts))))
    }

    fn known_names(&self) -> String {
        let name = |entry: &Entry| match entry.port.shape() {
            [] => entry.port.name().to_owned(),
            shape => {
                let ranges: Vec<_> = shape.iter().map(|extent| format!("0..{extent}")).collect();
                format!("{}[{}]", entry.port.name(), ranges.join(","))
            }
        };
        match listed(self.entries().collect::<Vec<_>>().iter().map(name)) {
            names if names.is_empty() => format!("the tape has no {}s", self.noun),
            names => format!("the tape has {names}"),
        }
    }

    /// The port, not yet `given` in full, that `name` may be a slip for.
    /// A slip keeps its first letter: a column of dates does not mean `rate`.
    fn nearest(&self, name: &str, given: &[bool]) -> Option<&'a str> {
        let name = folded(name.split('[').next().filter(|name| name.len() < 200)?);
        let allowed = ((name.chars().count() + 1) / 4).min(2);
        let near = |entry: Entry<'a>| {
            let known = folded(entry.port.name());
            let is_alike = known.chars().next() == name.chars().next() && known.len() < 200;
            let distance = is_alike.then(|| strsim::osa_distance(&name, &known))?;
            let is_near = (1..=allowed).contains(&distance) && given[entry.target("")?.range].contains(&false);
            is_near.then_some((distance, entry.port.name()))
        };
        self.entries().filter_map(near).min().map(|(_, known)| known)
    }

    fn unknown(&self, name: &str, given: &[bool]) -> Problem {
        let or_parameter = if self.parameters.is_some() { " or parameter" } else { "" };
        let message = format!("{} is not an {}{or_parameter}", quoted(name), self.noun);
        Problem::new(message).help(match self.nearest(name, given) {
            Some(known) => format!("did you mean {}?", quoted(known)),
            None => self.known_names(),
        })
    }

    /// Matches the names of a header or an object, which must cover the vector.
    /// An unknown name gets a warning, unless it looks like a slip. An empty one is passed over.
    pub fn bind(&self, names: &[&str]) -> Result<Vec<Option<Target<'a>>>, Problem> {
        let targets: Vec<_> = names.iter().map(|name| self.find(name)).collect::<Result<_, _>>()?;
        let mut given = self.fixed.clone();
        for (name, target) in names.iter().zip(&targets) {
            for place in target.iter().flat_map(|target| target.range.clone()) {
                if std::mem::replace(&mut given[place], true) {
                    let how = if self.fixed[place] { "both here and by --set" } else { "twice" };
                    return Err(Problem::new(format!("{} is given {how}", quoted(name))));
                }
            }
        }
        let unknown = names.iter().zip(&targets).filter(|(name, to)| to.is_none() && !name.is_empty());
        let unknown: Vec<&str> = unknown.map(|(name, _)| *name).collect();
        let slip = unknown.iter().take(MOST_WARNINGS).find(|name| {
            let array = name.split_once('[').is_some_and(|(array, _)| self.knows(array));
            array || self.nearest(name, &given).is_some()
        });
        let missing: Vec<_> = (0..self.len()).filter(|&at| !given[at]).collect();
        if !missing.is_empty() {
            let verb = |count| if count == 1 { "is" } else { "are" };
            let mut message =
                format!("{} {} missing", listed(missing.iter().map(|&at| self.label(at))), verb(missing.len()));
            if !unknown.is_empty() {
                message = format!("{message}, and {} {} unknown", listed(unknown.iter()), verb(unknown.len()));
            }
            let help = match slip.or(unknown.first()) {
                Some(name) => self.unknown(name, &given).help,
                None => self.parameters.map(|_| "add the column, or use --set NAME=VALUE".into()),
            };
            return Err(Problem { message, help });
        }
        if let Some(name) = slip {
            return Err(self.unknown(name, &given));
        }
        if !unknown.is_empty() {
            self.warn(format!("ignoring {}, unknown to the tape", listed(unknown.iter())));
        }
        Ok(targets)
    }

    /// Writes `values`, a list or one value for all, to the places of `name`, and marks them.
    fn assign(&self, name: &str, values: &str, row: &mut [f64], given: &mut [bool]) -> Result<(), Problem> {
        let range = self.find(name)?.ok_or_else(|| self.unknown(name, given))?.range;
        if given[range.clone()].contains(&true) {
            return Err(Problem::new(format!("{} is given twice", quoted(name))));
        }
        given[range.clone()].fill(true);
        let values = values.trim().trim_start_matches('[').trim_end_matches(']').split(',');
        let values: Result<Vec<f64>, _> = values.map(parse_with_point).collect();
        match values.map_err(|problem| problem.at(quoted(name)))?[..] {
            [value] => row[range].fill(value),
            ref values if values.len() == range.len() => row[range].copy_from_slice(values),
            ref values => return Err(wrong_count(name, range.len(), values.len())),
        }
        Ok(())
    }

    /// The default row, with some of its places assigned by name.
    pub fn assigned(&self, assignments: &[(&str, &str)]) -> Result<Vec<f64>, Problem> {
        let (mut row, mut given) = (self.defaults.clone(), self.fixed.clone());
        for (name, values) in assignments {
            self.assign(name, values, &mut row, &mut given)?;
        }
        Ok(row)
    }

    /// Decides `name` for every row.
    pub fn fix(&mut self, name: &str, values: &str) -> Result<(), Problem> {
        let (mut row, mut given) = (self.defaults.clone(), self.fixed.clone());
        self.assign(name, values, &mut row, &mut given)?;
        (self.defaults, self.fixed) = (row, given);
        Ok(())
    }

    /// Completes a row that was given by position.
    pub fn complete(&self, row: &mut Vec<f64>) -> Result<(), Problem> {
        if row.len() != self.len() {
            return Err(self.wrong_length(&counted(row.len(), "value")));
        }
        if let Some(place) = self.fixed[..self.len()].iter().position(|&fixed| fixed) {
            let name = quoted(&self.label(place));
            return Err(Problem::new(format!("{name} is given both here and by --set")));
        }
        row.extend_from_slice(&self.defaults[self.len()..]);
        Ok(())
    }

    pub fn wrong_length(&self, found: &str) -> Problem {
        Problem::new(format!("found {found}, but the tape has {}", counted(self.len(), self.noun)))
    }
}

pub fn wrong_count(name: &str, expected: usize, found: usize) -> Problem {
    Problem::new(format!("{} takes {}, not {found}", quoted(name), counted(expected, "value")))
}
