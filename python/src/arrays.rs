//! Loops over whole arrays: elementwise operations, reductions and running totals.

use std::cmp::Ordering;
use std::sync::Arc;

use advm::frontend::split_ties;
use numpy::ndarray::{ArrayViewD, Axis};
use numpy::{PyArray1, PyArrayDyn, PyArrayMethods, PyUntypedArrayMethods};
use pyo3::prelude::*;

use crate::error::{InputError, ensure_room, shielded};
use crate::fusion::{self, Operand, Step};
use crate::operation::Operation;
use crate::scalar::Scalar;
use crate::site;
use crate::value::{self, Item, NewObjects, Objects, Value};

/// Rows reduced side by side from this many on; fewer are each split into partial results.
const ROWS_SIDE_BY_SIDE: usize = 16;
/// Partial results of a long reduction are folded in halves down to this many.
const SHORT_ROW: usize = 32;

/// Applies `name` to operands broadcast to `shape`: scalars, or arrays of floats or objects.
#[pyfunction]
pub fn elementwise<'py>(
    py: Python<'py>,
    name: &str,
    operands: Vec<Bound<'py, PyAny>>,
    shape: Vec<usize>,
) -> PyResult<NewObjects<'py>> {
    shielded(|| {
        let operation = Operation::find(name, operands.len())?;
        ensure_room::<[Value; 4]>(&shape, "")?;
        site::mark(py)?;
        let operands = operands.iter().map(|each| operand(each, &shape));
        let step = Step { operation, operands: operands.collect::<PyResult<_>>()? };
        let length = shape.iter().product();
        if !fusion::is_worth_deferring(length) {
            return value::objects(py, step.record_now(length));
        }
        let column = fusion::defer(step, length);
        value::wrap(py, (0..length).map(|index| Value::Deferred(column.clone(), index)))
    })
}

fn operand(object: &Bound<'_, PyAny>, shape: &[usize]) -> PyResult<Operand> {
    let mismatch = || InputError::new_err(format!("an operand does not broadcast to {shape:?}"));
    if let Ok(array) = object.cast::<PyArrayDyn<Py<PyAny>>>() {
        let array = array.try_readonly()?;
        recorded_operand(object.py(), array.as_array().broadcast(shape).ok_or_else(mismatch)?)
    } else if let Ok(array) = object.cast::<PyArrayDyn<f64>>() {
        let array = array.try_readonly()?;
        let view = array.as_array();
        let constants = view.broadcast(shape).ok_or_else(mismatch)?;
        Ok(Operand::Constants(constants.iter().copied().collect()))
    } else {
        Ok(Operand::Uniform(value::item(object)?))
    }
}

fn recorded_operand(py: Python<'_>, elements: ArrayViewD<'_, Py<PyAny>>) -> PyResult<Operand> {
    fn promise<'a>(py: Python<'a>, object: &'a Py<PyAny>) -> Option<(&'a Arc<fusion::Column>, usize)> {
        match &object.bind(py).cast_exact::<Scalar>().ok()?.get().0 {
            Value::Deferred(column, index) => Some((column, *index)),
            _ => None,
        }
    }
    if let Some((column, _)) = elements.first().and_then(|first| promise(py, first))
        && fusion::is_queued(column, elements.len())
        && elements.iter().enumerate().all(|(position, element)| {
            promise(py, element).is_some_and(|(c, i)| i == position && Arc::ptr_eq(c, column))
        })
    {
        return Ok(Operand::Column(column.clone()));
    }
    value::items_of(py, elements).map(Operand::Items)
}

/// The number and the length of the rows of a matrix whose rows are not empty.
fn rows_of(matrix: &Objects<'_>) -> PyResult<(usize, usize)> {
    match *matrix.shape() {
        [rows, length] if length > 0 => Ok((rows, length)),
        _ => Err(InputError::new_err("expected a matrix with at least one column")),
    }
}

/// Reduces each row of `matrix` with `name`, in an order that vectorises if `reorder` allows.
#[pyfunction]
pub fn reduce<'py>(name: &str, matrix: Objects<'py>, reorder: bool) -> PyResult<NewObjects<'py>> {
    let py = matrix.py();
    shielded(|| {
        let operation = Operation::find(name, 2)?;
        let (rows, length) = rows_of(&matrix)?;
        site::mark(py)?;
        let totals: Vec<Item> = if !reorder || rows >= ROWS_SIDE_BY_SIDE || length <= SHORT_ROW {
            running_totals(operation, value::items(&matrix)?, length)
                .chunks(length)
                .map(|row| row[length - 1])
                .collect()
        } else {
            let (view, total) =
                (matrix.as_array(), |row| Ok(reduce_long_row(operation, &recorded_operand(py, row)?, length)));
            view.axis_iter(Axis(0)).map(total).collect::<PyResult<_>>()?
        };
        let side = match name {
            "min" | "minimum" => Ordering::Less,
            "max" | "maximum" => Ordering::Greater,
            _ => return value::objects(py, totals),
        };
        let values = value::numbers(&matrix)?;
        value::objects(
            py,
            totals.iter().zip(values.chunks(length)).map(|(best, row)| split_ties(best.number(), row, side)),
        )
    })
}

fn reduce_long_row(operation: Operation, row: &Operand, length: usize) -> Item {
    let combine = |totals: &mut [Item], items: &[Item]| {
        for (total, &item) in totals.iter_mut().zip(items) {
            *total = operation.apply(&[*total, item]);
        }
    };
    let mut totals = Vec::new();
    fusion::for_each_chunk(row, length, |chunk| {
        if totals.is_empty() { totals.extend(chunk) } else { combine(&mut totals, chunk) }
    });
    while totals.len() > SHORT_ROW {
        let upper = totals.split_off(totals.len().div_ceil(2));
        combine(&mut totals, &upper);
    }
    totals[1..].iter().fold(totals[0], |total, &item| operation.apply(&[total, item]))
}

/// The running totals of each row of `matrix` under `name`, from left to right.
#[pyfunction]
pub fn accumulate<'py>(name: &str, matrix: Objects<'py>) -> PyResult<NewObjects<'py>> {
    shielded(|| {
        let operation = Operation::find(name, 2)?;
        let (_, length) = rows_of(&matrix)?;
        site::mark(matrix.py())?;
        value::objects(matrix.py(), running_totals(operation, value::items(&matrix)?, length))
    })
}

/// Takes a column of many rows at a time, so that neighbours on the tape are independent.
fn running_totals(operation: Operation, mut items: Vec<Item>, length: usize) -> Vec<Item> {
    for rows in items.chunks_mut(length * fusion::CHUNK) {
        for column in 1..length {
            for row in rows.chunks_mut(length) {
                row[column] = operation.apply(&row[column - 1..=column]);
            }
        }
    }
    items
}

/// Whether `array` has elements, and all of them are truth values.
#[pyfunction]
pub fn is_mask(array: Objects<'_>) -> PyResult<bool> {
    shielded(|| {
        for element in array.as_array() {
            if !value::try_item(element.bind(array.py()))?.is_some_and(Item::is_truth) {
                return Ok(false);
            }
        }
        Ok(!array.is_empty())
    })
}

/// The values of the elements at the recording point, each behind a guard if `guarded`.
#[pyfunction]
pub fn read(array: Objects<'_>, guarded: bool) -> PyResult<Bound<'_, PyArray1<f64>>> {
    shielded(|| {
        site::mark(array.py())?;
        let values = value::items(&array)?.into_iter().map(|item| match item {
            Item::Truth(truth) if guarded => f64::from(truth.holds()),
            Item::Number(number) | Item::Root(number, _) if guarded => number.guarded_value(),
            _ => item.number().unguarded_value(),
        });
        Ok(PyArray1::from_iter(array.py(), values))
    })
}
