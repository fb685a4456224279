//! Arrays that a `repeat` or an `ensemble` indexes by its counter. Each trip gets its own row, and need not search for it.

use advm::Var;

use super::Interpreter;
use super::bodies::split;
use crate::diagnostic::Result;
use crate::model::ast::{Callee, Expr, ExprKind, Import, Loop, Slot, Subscripts};
use crate::model::value::Value;

/// What `array[counter]` is for the trip being recorded. If the trip writes it, the array itself is only that row meanwhile.
pub struct Row {
    array: Slot,
    counter: Slot,
    read: Option<Value>,
}

/// Where the trips find their rows of one array.
enum Source {
    Data,
    Values,
    /// All rows are these constants, as in an array that is about to be filled.
    Same(Vec<Var>),
}

struct Table {
    array: Slot,
    row_shape: Vec<usize>,
    source: Source,
    /// For an array that the trips write: all of it, as it was before the loop.
    written: Option<Value>,
}

/// The arrays of one loop.
pub struct Tables {
    tables: Vec<Table>,
    start: usize,
    /// The rows of each trip, side by side.
    pub data: Vec<f64>,
    pub values: Vec<Var>,
}

impl Tables {
    pub fn writes(&self, slot: Slot) -> bool {
        self.tables.iter().any(|table| table.array == slot && table.written.is_some())
    }

    fn written(&self) -> impl Iterator<Item = (&Table, &Value)> {
        self.tables.iter().filter_map(|table| Some((table, table.written.as_ref()?)))
    }
}

impl Interpreter<'_> {
    /// Takes the arrays that the loop only reads and those of `written`, if they have a row for each trip.
    pub(super) fn tables(&mut self, body: &Loop, written: &[Slot], start: i64, count: u64) -> Result<Tables> {
        let (mut tables, mut arrays) = (Vec::new(), Vec::new());
        for &array in body.by_counter.iter().chain(written.iter().filter(|&&slot| !self.is_imported(slot))) {
            let Ok(whole @ Value::Array(_)) = self.frame.variables.get(array) else { continue };
            let (extent, row_shape) = (whole.shape()[0], whole.shape()[1..].to_vec());
            if start < 0 || start as u64 + count > extent as u64 {
                continue;
            }
            let width: usize = row_shape.iter().product();
            let rows = &whole.elements()[start as usize * width..][..count as usize * width];
            let bits = |value: &Var| value.as_constant().map(f64::to_bits);
            let source = if rows.iter().any(|value| bits(value).is_none()) {
                Source::Values
            } else if rows.iter().map(bits).zip(rows[width..].iter().map(bits)).all(|(a, b)| a == b) {
                Source::Same(rows[..width].to_vec())
            } else {
                Source::Data
            };
            arrays.push((rows, width));
            tables.push(Table { array, row_shape, source, written: written.contains(&array).then(|| whole.clone()) });
        }
        let (mut data, mut values) = (Vec::new(), Vec::new());
        for trip in (0..count as usize).take_while(|_| arrays.iter().any(|&(_, width)| width > 0)) {
            for (table, &(rows, width)) in tables.iter().zip(&arrays) {
                let row = &rows[trip * width..][..width];
                match table.source {
                    Source::Data => data.extend(row.iter().map(|value| value.unguarded_value())),
                    Source::Values => values.extend(row),
                    Source::Same(_) => {}
                }
            }
        }
        let elements = arrays.iter().map(|(rows, _)| rows.len()).sum();
        self.work.charge(elements, body.place.span)?;
        Ok(Tables { tables, start: start as usize, data, values })
    }

    /// Whether a function can see the variable, and so needs all its rows.
    fn is_imported(&self, slot: Slot) -> bool {
        let imports = |callee: &Callee| match callee {
            Callee::Function(body) => {
                body.imports.iter().any(|own| matches!(own.1, Import::Global(own) if own == slot))
            }
            Callee::Builtin(_) => false,
        };
        self.callers.is_empty() && self.program.callees.iter().any(imports)
    }

    /// Runs a trip that has these rows. Returns what it does, and the rows that it has written.
    pub(super) fn with_rows<T>(
        &mut self,
        tables: &Tables,
        counter: Slot,
        [mut data, mut values]: [&[Var]; 2],
        body: &Loop,
        run: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Vec<Var>)> {
        let before = self.frame.rows.len();
        for Table { array, row_shape, source, written } in &tables.tables {
            let width = row_shape.iter().product();
            let row = match source {
                Source::Data => data.split_off(..width),
                Source::Values => values.split_off(..width),
                Source::Same(row) => Some(&row[..]),
            };
            let row = row.expect("a trip has a row of each table").to_vec();
            let read = match written {
                Some(_) => {
                    self.frame.variables.bind(*array, Ok(Value::shaped(&[&[1], &row_shape[..]].concat(), row)));
                    None
                }
                None => Some(Value::shaped(row_shape, row)),
            };
            self.frame.rows.push(Row { array: *array, counter, read });
        }
        let outcome = run(self);
        self.frame.rows.truncate(before);
        let (result, mut written) = (outcome?, Vec::new());
        for (table, _) in tables.written() {
            written.extend(self.read(table.array, body.place.span)?.elements());
        }
        Ok((result, written))
    }

    /// Puts the rows that all trips have written into their arrays.
    pub(super) fn store_rows(&mut self, tables: &Tables, rows: &[Var], body: &Loop) -> Result<()> {
        let mut arrays = Vec::new();
        for (_, whole) in tables.written() {
            self.allocate(whole.shape(), body.place.span)?;
            arrays.push(whole.elements().to_vec());
        }
        let shapes = || tables.written().map(|(table, _)| &table.row_shape[..]);
        let width: usize = shapes().map(|shape| shape.iter().product::<usize>()).sum();
        for (trip, rows) in (tables.start..).zip(rows.chunks(width.max(1))) {
            for (row, array) in split(rows, shapes()).zip(&mut arrays) {
                array[trip * row.elements().len()..][..row.elements().len()].copy_from_slice(row.elements());
            }
        }
        for ((table, whole), array) in tables.written().zip(arrays) {
            self.frame.variables.write(table.array, Ok(Value::shaped(whole.shape(), array)), body.place.site);
        }
        Ok(())
    }

    fn row(&self, array: Slot, subscripts: Subscripts) -> Option<&Row> {
        let [(Expr { kind: ExprKind::Variable(counter), .. }, _), ..] = *subscripts.indexes else { return None };
        self.frame.rows.iter().find(|row| (row.array, row.counter) == (array, counter))
    }

    /// For an array that the trip only reads, where the first subscript is the counter.
    pub(super) fn read_row(&self, array: Slot, subscripts: Subscripts) -> Option<Value> {
        self.row(array, subscripts)?.read.clone()
    }

    /// Whether the first subscript is the counter, and the array is for now just that row.
    pub(super) fn is_own_row(&self, array: Slot, subscripts: Subscripts) -> bool {
        self.row(array, subscripts).is_some_and(|row| row.read.is_none())
    }
}
