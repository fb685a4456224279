//! Reading and writing parts of arrays.
//!
//! A recorded index leaves a guard. Where the recording proves nothing about it, in a branch or in
//! a body of the VM, it selects among all the elements that it could mean.

use advm::{Condition, Var};

use super::Interpreter;
use super::branches::choose;
use super::variables::Absence;
use crate::diagnostic::{Fault, Result, Span, counted};
use crate::model::ast::{Assignment, Bounds, Expr, ExprKind, Place, Slot, Subscripts};
use crate::model::value::{Value, shape_mismatch, whole};

/// A contiguous part of an array.
struct Part {
    shape: Vec<usize>,
    /// Where it starts, apart from the recorded subscripts. Nowhere, if it is out of range in code
    /// that is not reached.
    start: Option<usize>,
    choice: Option<Choice>,
}

/// What recorded subscripts may add to a start, and which of these they do add.
struct Choice {
    offsets: Vec<usize>,
    chosen: Var,
    place: Place,
}

impl Part {
    fn len(&self) -> usize {
        self.shape.iter().product()
    }
}

impl Interpreter<'_> {
    pub(super) fn index(&mut self, array: &Expr, mut subscripts: Subscripts) -> Result<Value> {
        let slot = if let ExprKind::Variable(slot) = array.kind { Some(slot) } else { None };
        let is_own_row = slot.is_some_and(|slot| self.is_own_row(slot, subscripts));
        let value = match slot.and_then(|slot| self.read_row(slot, subscripts)) {
            Some(row) => {
                subscripts.indexes = &subscripts.indexes[1..];
                row
            }
            None => self.evaluate(array)?,
        };
        let part = self.locate(&value, subscripts, is_own_row, array.span)?;
        self.gather(&value, &part, array.span)
    }

    pub(super) fn assign(&mut self, assignment: &Assignment) -> Result<()> {
        let &Assignment { slot, name, subscripts, operator, place, .. } = assignment;
        self.work.done += 1;
        let mut value = self.evaluate(&assignment.value)?;
        if subscripts.is_empty() {
            if let Some((operator, sign)) = operator {
                value = self.apply(operator, self.read(slot, name)?.clone(), value, sign)?;
            }
            self.frame.variables.write(slot, Ok(value), place.site);
            return Ok(());
        }

        let array = self.read(slot, name).cloned().map_err(|fault| match self.is_never_assigned(slot) {
            true => fault.help(format!("create the array first: `{} = zeros(n)`", self.frame.body.variables[slot])),
            false => fault,
        })?;
        let part = self.locate(&array, subscripts, self.is_own_row(slot, subscripts), name)?;
        if let Some((operator, sign)) = operator {
            let old = self.gather(&array, &part, name)?;
            value = self.apply(operator, old, value, sign)?;
        }
        let value = value.numeric(assignment.value.span)?;
        if !value.shape().is_empty() && value.shape() != part.shape {
            return Err(shape_mismatch(&part.shape, value.shape(), place.span.to(assignment.value.span)));
        }
        let Some(start) = part.start else { return Ok(()) };
        let length = part.len();
        let Some(Choice { offsets, chosen, .. }) = &part.choice else {
            // An array that is still shared would be copied by the write.
            drop(array);
            let copied = self.frame.variables.shared_elements(slot);
            if copied > 0 {
                self.allocate(&[copied], place.span)?;
            }
            for element in 0..length {
                self.frame.variables.write_element(slot, start + element, value.broadcast(element), place.site);
            }
            return self.work.charge(length, place.span);
        };
        self.work.charge(offsets.len().saturating_mul(length), place.span)?;
        self.sites.enter(place.site);
        self.allocate(array.shape(), place.span)?;
        let mut elements = array.elements().to_vec();
        for (number, offset) in offsets.iter().enumerate() {
            let is_chosen = chosen.equal(number as f64);
            for (element, old) in elements[start + offset..][..length].iter_mut().enumerate() {
                *old = choose(is_chosen, value.broadcast(element), *old);
            }
        }
        self.frame.variables.write(slot, Ok(Value::shaped(array.shape(), elements)), place.site);
        Ok(())
    }

    fn is_never_assigned(&self, slot: Slot) -> bool {
        matches!(self.frame.variables.get(slot), Err(Absence::NeverAssigned))
    }

    #[inline]
    fn locate(&mut self, array: &Value, subscripts: Subscripts, is_own_row: bool, span: Span) -> Result<Part> {
        let shape = array.shape();
        if subscripts.len() > shape.len() {
            let given = if subscripts.len() == 1 { "an index".into() } else { format!("{} indexes", subscripts.len()) };
            return Err(span.fault(format!("shape mismatch: {} cannot take {given}", array.describe())));
        }
        let mut part = Part { shape: Vec::new(), start: Some(0), choice: None };
        let stride = |axis: usize| shape[axis + 1..].iter().product();
        for (axis, (index, place)) in subscripts.indexes.iter().enumerate().skip(is_own_row.into()) {
            let index = self.number(index)?;
            if !self.advance(&mut part, index, shape[axis], stride(axis), *place)? {
                return Err(out_of_range("index", index.unguarded_value(), shape[axis], place.span));
            }
        }
        let axis = subscripts.indexes.len();
        part.shape.extend_from_slice(&shape[axis..]);
        if let Some(bounds) = subscripts.slice {
            self.slice(&mut part, bounds, stride(axis))?;
        }
        Ok(part)
    }

    /// Narrows the first axis of `part`.
    fn slice(&mut self, part: &mut Part, bounds: &Bounds, stride: usize) -> Result<()> {
        let (start, end) = self.bounds(bounds)?;
        let (extent, span) = (part.shape[0], bounds.place.span);
        let length = self.fix(end - start, "the length of a range", span)?;
        if let Some(length) = usize::try_from(length).ok().filter(|&length| length <= extent)
            && self.advance(part, start, extent - length + 1, stride, bounds.place)?
        {
            part.shape[0] = length;
            return Ok(());
        }
        let range = format!("{}..{}", start.unguarded_value(), end.unguarded_value());
        Err(out_of_range("the slice", range, extent, span))
    }

    /// Moves the start of `part` by `index` strides. Tells whether that is one of `0..count`, or
    /// need not be.
    #[inline]
    fn advance(&mut self, part: &mut Part, index: Var, count: usize, stride: usize, place: Place) -> Result<bool> {
        let known = match index.as_constant() {
            Some(constant) => constant,
            None => {
                self.sites.enter(place.site);
                if self.is_speculative() && count > 0 {
                    return self.advance_by_choice(part, index, count, stride, place);
                }
                if self.is_speculative() { index.unguarded_value() } else { index.guarded_value() }
            }
        };
        if let Some(index) = whole(known).filter(|&index| (index as u64) < count as u64) {
            part.start = part.start.map(|start| start + index as usize * stride);
            return Ok(true);
        }
        part.start = None;
        self.sites.enter(place.site);
        self.excuse(false.into(), known, place.span)
    }

    fn advance_by_choice(
        &mut self,
        part: &mut Part,
        index: Var,
        count: usize,
        stride: usize,
        place: Place,
    ) -> Result<bool> {
        let is_valid = index.max(0.0).min((count - 1) as f64).floor().equal(index);
        let (earlier, chosen) = match part.choice.take() {
            Some(choice) => (choice.offsets, choice.chosen * count as f64 + index),
            None => (vec![0], index),
        };
        let offsets = earlier.iter().flat_map(|offset| (0..count).map(move |i| offset + i * stride));
        part.choice = Some(Choice { offsets: offsets.collect(), chosen, place });
        self.excuse(is_valid, index.unguarded_value(), place.span)
    }

    /// Whether an index `is_valid` or not reached. One that is not even whole is refused as such.
    fn excuse(&self, is_valid: Condition, index: f64, span: Span) -> Result<bool> {
        if self.require(is_valid) {
            return Ok(true);
        }
        self.fix(index.into(), "an index", span).map(|_| false)
    }

    #[inline]
    fn gather(&mut self, array: &Value, part: &Part, span: Span) -> Result<Value> {
        let Some(start) = part.start else {
            return Value::filled(&part.shape, f64::NAN.into(), span);
        };
        let elements = &array.elements()[start..];
        if part.shape.is_empty() && part.choice.is_none() {
            return Ok(Value::Number(elements[0]));
        }
        let length = self.allocate(&part.shape, span)?;
        let Some(Choice { offsets, chosen, place }) = &part.choice else {
            return Ok(Value::shaped(&part.shape, elements[..length].to_vec()));
        };
        self.work.charge(offsets.len().saturating_mul(length), span)?;
        self.sites.enter(place.site);
        let levels = offsets.len().next_power_of_two().ilog2();
        let bit = |level| ((*chosen / f64::from(1u32 << level)).floor() % 2.0).equal(1.0);
        let bits: Vec<Condition> = (0..levels).map(bit).collect();
        let pick = |element| {
            let candidates = offsets.iter().map(|offset| elements[offset + element]).collect();
            bits.iter().fold(candidates, halve)[0]
        };
        Ok(Value::shaped(&part.shape, (0..length).map(pick).collect()))
    }
}

/// Keeps the candidates in odd places if `bit` is set, and otherwise those in even places.
fn halve(candidates: Vec<Var>, bit: &Condition) -> Vec<Var> {
    let winner = |pair: &[Var]| pair.get(1).map_or(pair[0], |&odd| choose(*bit, odd, pair[0]));
    candidates.chunks(2).map(winner).collect()
}

#[cold]
fn out_of_range(what: &str, index: impl std::fmt::Display, extent: usize, span: Span) -> Box<Fault> {
    let help = extent.checked_sub(1).map(|last| format!("indexes run from 0 to {last}"));
    span.fault(format!("{what} {index} is out of range for {}", counted(extent, "element"))).help(help)
}
