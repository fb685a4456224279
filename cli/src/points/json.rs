//! Rows from JSON and JSON Lines: arrays by position, objects by name.

use std::borrow::Cow;

use super::decode::{Bytes, readings};
use super::json_syntax::{Parser, Value};
use super::layout::{Layout, Target, wrong_count};
use super::totals::Label;
use super::{Found, Place, Reader, number};
use crate::failure::Problem;
use crate::text::quoted;

type Key = Vec<u8>;

pub struct Json<'a> {
    layout: &'a Layout<'a>,
    parser: Parser<'a>,
    /// The items read so far of the array of rows that is open.
    open: Option<u64>,
    /// The object being read, the line it starts on, and its rows that are left.
    object: Vec<(Key, Value)>,
    line: u64,
    rows: std::ops::Range<usize>,
    /// The names of the last object and their places: the next one usually has the same.
    bound: Option<(Vec<Key>, Vec<Option<Target<'a>>>)>,
}

impl<'a> Json<'a> {
    pub fn new(bytes: Bytes<'a>, layout: &'a Layout<'a>) -> Self {
        Self { layout, parser: Parser::new(bytes), open: None, object: Vec::new(), line: 1, rows: 0..0, bound: None }
    }

    /// The next value that holds rows, stepping into an array of arrays or of objects.
    fn next_value(&mut self) -> Result<Option<Value>, Problem> {
        loop {
            if let Some(count) = self.open.take()
                && self.parser.has_item(b']', count == 0)?
            {
                self.open = Some(count + 1);
                self.line = self.parser.line;
                return self.parser.value(1).map(Some);
            }
            if self.parser.peek()?.is_none() {
                return Ok(None);
            }
            self.line = self.parser.line;
            if !self.parser.take(b'[')? {
                return self.parser.value(0).map(Some);
            }
            if !matches!(self.parser.peek()?, Some(b'[' | b'{')) {
                return self.parser.items(0).map(|items| Some(Value::Array(items)));
            }
            self.open = Some(0);
        }
    }

    fn place(&self) -> Place {
        match self.open {
            Some(item) => Place::Item(self.line, item),
            None if self.rows.end > 1 => Place::Item(self.line, self.rows.start as u64),
            None => Place::Line(self.line),
        }
    }

    fn bind(&mut self) -> Result<(), Problem> {
        let keys = || self.object.iter().map(|(key, _)| key);
        if self.bound.as_ref().is_some_and(|(bound, _)| bound.iter().eq(keys())) {
            return Ok(());
        }
        let name = |key| readings(key).min_by_key(|name| !self.layout.knows(name)).unwrap_or_default();
        let names: Vec<Cow<str>> = keys().map(|key| name(key)).collect();
        let targets = self.layout.bind(&names.iter().map(Cow::as_ref).collect::<Vec<_>>())?;
        let covered = |targets: &[Option<Target>]| targets.iter().flatten().map(|to| to.range.len()).sum::<usize>();
        if self.bound.as_ref().is_some_and(|(_, before)| covered(before) != covered(&targets)) {
            self.layout.warn("some objects leave out parameters that others give: those keep their defaults".into());
        }
        self.bound = Some((keys().cloned().collect(), targets));
        Ok(())
    }

    /// The values of the object that the tape has a use for.
    fn members(&self) -> impl Iterator<Item = (Cow<'_, str>, &Value, &Target<'a>)> {
        let targets = self.bound.iter().flat_map(|(_, targets)| targets);
        let members = self.object.iter().zip(targets);
        members.filter_map(|((key, value), to)| Some((String::from_utf8_lossy(key), value, to.as_ref()?)))
    }

    /// An object outside an array may hold a column under each name, as a data frame does.
    fn count_rows(&self) -> Result<usize, Problem> {
        let mut first: Option<(Cow<str>, &Value, usize)> = None;
        for (name, value, target) in self.members().filter(|_| self.open.is_none()) {
            let Some(length) = column_length(value, target) else { continue };
            let (other, column, rows) = first.get_or_insert((name.clone(), value, length));
            let (name, other) = (quoted(&name), quoted(other));
            if length != *rows {
                return Err(Problem::new(format!("{name} has {length} rows, but {other} has {rows}")));
            }
            if let (Value::Object(these), Value::Object(those)) = (value, column)
                && !these.iter().map(|(key, _)| key).eq(those.iter().map(|(key, _)| key))
            {
                return Err(Problem::new(format!("{name} and {other} label their rows differently")));
            }
        }
        Ok(first.map_or(1, |(_, _, rows)| rows))
    }

    fn by_name(&self, row: usize, values: &mut Vec<f64>) -> Result<(), Problem> {
        values.extend_from_slice(self.layout.defaults());
        let mut numbers = Vec::new();
        for (name, value, target) in self.members() {
            let value = match value {
                _ if self.open.is_some() || column_length(value, target).is_none() => value,
                Value::Array(rows) => &rows[row],
                Value::Object(rows) => &rows[row].1,
                _ => value,
            };
            numbers.clear();
            let shape = shape(value);
            flatten(value, &shape, &mut numbers).map_err(|problem| problem.at(quoted(&name)))?;
            if numbers.len() != target.range.len() {
                return Err(wrong_count(&name, target.range.len(), numbers.len()));
            }
            if shape.len() > 1 && shape != target.shape {
                let message = format!("{} has the shape {:?}, not {shape:?}", quoted(&name), target.shape);
                return Err(Problem::new(message));
            }
            values[target.range.clone()].copy_from_slice(&numbers);
        }
        Ok(())
    }

    /// From the key of the row in a column, or from text that the tape has no use for.
    fn label(&self, row: usize) -> Option<Label> {
        let targets = self.bound.iter().flat_map(|(_, targets)| targets);
        self.object.iter().zip(targets).find_map(|((_, value), target)| {
            let cell = match (value, target) {
                (Value::Object(rows), Some(_)) => return Label::find(str::from_utf8(&rows.get(row)?.0).ok()?),
                (_, Some(_)) => return None,
                (Value::Object(rows), None) => &rows.get(row)?.1,
                (Value::Array(rows), None) if self.rows.end > 1 => rows.get(row)?,
                (_, None) if self.rows.end > 1 => return None,
                (_, None) => value,
            };
            if let Value::Text(text) = cell { Label::find(str::from_utf8(text).ok()?) } else { None }
        })
    }

    fn by_position(&self, value: &Value, values: &mut Vec<f64>) -> Result<(), Problem> {
        let shape = shape(value);
        flatten(value, &shape, values)?;
        if shape.len() > 1 && !self.layout.has_shape(&shape) {
            return Err(self.layout.wrong_length(&format!("an array of shape {shape:?}")));
        }
        Ok(())
    }
}

impl Reader for Json<'_> {
    fn read(&mut self, values: &mut Vec<f64>) -> Result<Option<Found>, Problem> {
        loop {
            if let Some(row) = self.rows.next() {
                let place = self.place();
                self.by_name(row, values).map_err(|problem| problem.at(place))?;
                return Ok(Some(Found { place, named: true, label: self.label(row) }));
            }
            self.rows = 0..0;
            let Some(value) = self.next_value()? else { return Ok(None) };
            let place = self.place();
            let Value::Object(members) = value else {
                self.by_position(&value, values).map_err(|problem| problem.at(place))?;
                return Ok(Some(Found { place, named: false, label: None }));
            };
            self.object = members;
            let rows = self.bind().and_then(|()| self.count_rows());
            self.rows = 0..rows.map_err(|problem| problem.at(place))?;
        }
    }

    fn is_drained(&self) -> bool {
        self.rows.is_empty() && self.parser.is_drained()
    }
}

/// The extents of nested arrays, judged by the first item of each.
fn shape(mut value: &Value) -> Vec<usize> {
    let mut shape = Vec::new();
    while let Value::Array(items) = value {
        shape.push(items.len());
        let Some(first) = items.first() else { break };
        value = first;
    }
    shape
}

/// The number of rows in `value`, if it has a dimension more than its target.
fn column_length(value: &Value, target: &Target) -> Option<usize> {
    match value {
        Value::Object(rows) => Some(rows.len()),
        Value::Array(rows) if shape(value).len() > target.shape.len() => Some(rows.len()),
        _ => None,
    }
}

fn flatten(value: &Value, shape: &[usize], numbers: &mut Vec<f64>) -> Result<(), Problem> {
    match (value, shape) {
        (Value::Number(number), []) => numbers.push(*number),
        (Value::Text(text), []) => numbers.push(number::parse_with_point(&String::from_utf8_lossy(text))?),
        (Value::Array(items), [length, inner @ ..]) if items.len() == *length => {
            for (index, item) in items.iter().enumerate() {
                flatten(item, inner, numbers).map_err(|it| it.at(format!("element {}", index + 1)))?;
            }
        }
        (_, []) => return Err(Problem::new("expected a number")),
        (_, [length, ..]) => return Err(Problem::new(format!("expected an array of length {length}"))),
    }
    Ok(())
}
