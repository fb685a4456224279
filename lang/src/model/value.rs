//! What an expression evaluates to.

use std::cell::Cell;
use std::rc::Rc;

use advm::{Condition, Var};

use super::limits::{MAX_ELEMENTS, MAX_RANK};
use crate::diagnostic::{Fault, Result, Span};

#[derive(Clone)]
pub enum Value {
    Number(Var),
    /// Counts as 1 or 0 wherever a number is needed.
    Truth(Condition),
    /// An unsigned 64-bit integer, which exists only while recording.
    Word(u64),
    /// Shared until someone writes to it.
    Array(Rc<Array>),
}

/// Numbers in row-major order.
pub struct Array {
    shape: Vec<usize>,
    elements: Vec<Var>,
}

thread_local! {
    /// The elements of all arrays on this thread.
    static ELEMENTS: Cell<usize> = const { Cell::new(0) };
}

impl Array {
    fn new(shape: Vec<usize>, elements: Vec<Var>) -> Self {
        ELEMENTS.set(ELEMENTS.get() + elements.len());
        Self { shape, elements }
    }

    pub fn zeros(shape: Vec<usize>) -> Self {
        let elements = vec![Var::default(); shape.iter().product()];
        Self::new(shape, elements)
    }

    /// Refuses the arrays that exist, after a step that made copies without asking for room.
    pub fn check_total(span: Span) -> Result<()> {
        Self::room_for(&[], span).map(drop)
    }

    /// The number of elements in an array of this shape, if there is room for one more.
    pub fn room_for(shape: &[usize], span: Span) -> Result<usize> {
        if shape.len() > MAX_RANK {
            return Err(span.fault(format!("an array has at most {MAX_RANK} dimensions")));
        }
        // Skipping zeros keeps every partial product of a shape in range too.
        let bound = shape.iter().fold(1usize, |bound, &extent| bound.saturating_mul(extent.max(1)));
        if bound.saturating_add(ELEMENTS.get()) > MAX_ELEMENTS {
            let message = format!("the arrays need more than {MAX_ELEMENTS} elements, the limit");
            return Err(span.fault(message));
        }
        Ok(shape.iter().product())
    }

    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    pub fn elements(&self) -> &[Var] {
        &self.elements
    }

    pub fn elements_mut(&mut self) -> &mut [Var] {
        &mut self.elements
    }
}

impl Clone for Array {
    fn clone(&self) -> Self {
        Self::new(self.shape.clone(), self.elements.clone())
    }
}

impl Drop for Array {
    fn drop(&mut self) {
        ELEMENTS.set(ELEMENTS.get() - self.elements.len());
    }
}

impl Value {
    /// An array, or a number if the shape is empty.
    pub fn shaped(shape: &[usize], elements: Vec<Var>) -> Self {
        match shape {
            [] => Value::Number(elements[0]),
            _ => Value::Array(Rc::new(Array::new(shape.to_vec(), elements))),
        }
    }

    pub fn filled(shape: &[usize], element: Var, span: Span) -> Result<Self> {
        Ok(Self::shaped(shape, vec![element; Array::room_for(shape, span)?]))
    }

    pub fn shape(&self) -> &[usize] {
        match self {
            Value::Array(array) => &array.shape,
            _ => &[],
        }
    }

    /// Turns a truth into a number, and refuses a word. What is left has [`Value::elements`].
    pub fn numeric(self, span: Span) -> Result<Self> {
        match self {
            Value::Array(_) => Ok(self),
            _ => self.number(span).map(Value::Number),
        }
    }

    pub fn elements(&self) -> &[Var] {
        match self {
            Value::Number(number) => std::slice::from_ref(number),
            Value::Array(array) => &array.elements,
            Value::Truth(_) | Value::Word(_) => &[],
        }
    }

    /// An element of an array, or the one number that stands for all of them.
    pub fn broadcast(&self, index: usize) -> Var {
        match self {
            Value::Number(number) => *number,
            _ => self.elements()[index],
        }
    }

    #[inline]
    pub fn number(&self, span: Span) -> Result<Var> {
        match self {
            Value::Number(number) => Ok(*number),
            Value::Truth(condition) => Ok(condition.indicator()),
            _ => Err(self.mismatch("a number", span)),
        }
    }

    pub fn truth(&self, span: Span) -> Result<Condition> {
        match self {
            Value::Truth(condition) => Ok(*condition),
            Value::Number(number) => Ok(number.not_equal(0.0)),
            _ => Err(self.mismatch("a condition", span)),
        }
    }

    pub fn word(&self, span: Span) -> Result<u64> {
        if let Value::Word(word) = self {
            return Ok(*word);
        }
        let Some(number) = self.number(span)?.as_constant() else {
            return Err(span
                .fault("a 64-bit word cannot be computed from a recorded value")
                .advise("words exist only while recording: use `for`, or `normal()` and `uniform()`"));
        };
        match whole(number) {
            Some(integer) => Ok(integer as u64),
            None => Err(span
                .fault(format!("a word needs a whole number, not {number}"))
                .advise("`float` turns a word into a number")),
        }
    }

    /// The value of a constant array or number.
    pub fn constants(&self) -> Option<Vec<f64>> {
        self.elements().iter().map(|element| element.as_constant()).collect()
    }

    pub fn describe(&self) -> String {
        match self {
            Value::Word(_) => "a 64-bit word".into(),
            _ => describe(self.shape()),
        }
    }

    #[cold]
    pub fn mismatch(&self, wanted: &str, span: Span) -> Box<Fault> {
        let help = matches!(self, Value::Word(_)).then(|| "`float` turns a word into a number".into());
        span.fault(format!("expected {wanted}, found {}", self.describe())).help(help)
    }
}

pub fn describe(shape: &[usize]) -> String {
    match shape {
        [] => "a number".into(),
        _ => format!("an array of shape {shape:?}"),
    }
}

pub fn shape_mismatch(left: &[usize], right: &[usize], span: Span) -> Box<Fault> {
    span.fault(format!("shape mismatch: {} and {}", describe(left), describe(right)))
}

/// The integer that a number equals, among those that `f64` holds without gaps.
#[inline]
pub fn whole(number: f64) -> Option<i64> {
    let integer = number as i64;
    (integer as f64 == number && integer.unsigned_abs() <= 1 << 53).then_some(integer)
}
