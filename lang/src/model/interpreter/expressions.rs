//! Expressions and operators.

use advm::{Condition, Var};

use super::Interpreter;
use crate::diagnostic::{Result, Span};
use crate::model::ast::{Callee, Comparison, Expr, ExprKind, Operation, Operator, Place, Range};
use crate::model::limits::Forecast;
use crate::model::value::{Array, Value, shape_mismatch, whole};

impl<'a> Interpreter<'a> {
    /// Leaves are inlined into their callers, as they are half of all nodes.
    #[inline]
    pub(super) fn evaluate(&mut self, expression: &Expr) -> Result<Value> {
        match expression.kind {
            ExprKind::Number(number) => Ok(Value::Number(Var::constant(number))),
            ExprKind::Variable(slot) => self.read(slot, expression.span).cloned(),
            _ => self.compound(expression),
        }
    }

    fn compound(&mut self, expression: &Expr) -> Result<Value> {
        let span = expression.span;
        self.work.done += 1;
        match expression.kind {
            ExprKind::Chain(first, operations) => {
                let mut value = self.evaluate(first)?;
                self.work.done += operations.len() as u64 - 1;
                for operation in operations {
                    value = self.operation(value, operation)?;
                }
                Ok(value)
            }
            ExprKind::Index(array, subscripts) => self.index(array, *subscripts),
            ExprKind::Call(call) => match &self.program.callees[call.callee] {
                Callee::Function(body) => self.call_function(call, body),
                Callee::Builtin(builtin) => self.call_builtin(*builtin, call),
            },
            ExprKind::Negate(operand, site) => {
                let operand = self.evaluate(operand)?;
                self.elementwise(&mut [operand], Place { span, site }, |x| -x[0])
            }
            ExprKind::Not(operand, site) => match self.evaluate(operand)? {
                array @ Value::Array(_) => {
                    self.elementwise(&mut [array], Place { span, site }, |x| x[0].equal(0.0).indicator())
                }
                value => {
                    self.sites.enter(site);
                    Ok(Value::Truth(!value.truth(operand.span)?))
                }
            },
            ExprKind::List(items) => {
                self.stack(items.len(), span, |this, i| Ok((this.evaluate(&items[i])?, items[i].span)))
            }
            ExprKind::Comprehension(element, range) => self.comprehension(element, range, span),
            ExprKind::Word(word) => Ok(Value::Word(word)),
            ExprKind::Number(_) | ExprKind::Variable(_) => self.evaluate(expression),
            ExprKind::Lambda(..) => unreachable!("the linker keeps `=>` inside solvers"),
        }
    }

    #[inline]
    pub(super) fn number(&mut self, expression: &Expr) -> Result<Var> {
        self.evaluate(expression)?.number(expression.span)
    }

    pub(super) fn condition(&mut self, expression: &Expr, site: u32) -> Result<Condition> {
        let value = self.evaluate(expression)?;
        self.sites.enter(site);
        value.truth(expression.span)
    }

    /// A whole number that shapes the tape. If it is recorded, a guard keeps it so at replay.
    pub(super) fn fix(&self, value: Var, what: &str, span: Span) -> Result<i64> {
        let number = if self.is_speculative() {
            let number = value.unguarded_value();
            self.require(value.equal(number));
            number
        } else {
            value.guarded_value()
        };
        whole(number).ok_or_else(|| match number.fract() == 0.0 {
            true => span.fault(format!("{number:e} is too large for {what}")),
            false => span
                .fault(format!("{what} must be a whole number, and this is {number}"))
                .advise("`floor` and `round` give whole numbers"),
        })
    }

    pub(super) fn shape(&mut self, extents: &[Expr]) -> Result<Vec<usize>> {
        let extent = |extent: &Expr| {
            let size = self.number(extent)?;
            let size = self.fix(size, "a size", extent.span)?;
            usize::try_from(size).map_err(|_| extent.span.fault(format!("a size cannot be {size}")))
        };
        extents.iter().map(extent).collect()
    }

    #[inline]
    fn operation(&mut self, left: Value, operation: &Operation) -> Result<Value> {
        let &Operation { operator, place, .. } = operation;
        let is_lazy = matches!(operator, Operator::And | Operator::Or) && left.shape().is_empty();
        if !is_lazy {
            let right = self.evaluate(&operation.operand)?;
            return self.apply(operator, left, right, place);
        }
        self.sites.enter(place.site);
        let left = left.truth(place.span)?;
        let is_needed = if operator == Operator::And { left } else { !left };
        if is_needed.as_constant() == Some(false) {
            return Ok(Value::Truth(left));
        }
        let right = self.evaluate_if(is_needed, &operation.operand)?;
        self.sites.enter(place.site);
        let right = right.truth(operation.operand.span)?;
        Ok(Value::Truth(if operator == Operator::And { left & right } else { left | right }))
    }

    #[inline]
    pub(super) fn apply(&mut self, operator: Operator, left: Value, right: Value, place: Place) -> Result<Value> {
        self.sites.enter(place.site);
        match (operator, &left, &right) {
            (Operator::ShiftLeft | Operator::ShiftRight, ..) | (_, Value::Word(_), _) | (.., Value::Word(_)) => {
                on_words(operator, left.word(place.span)?, right.word(place.span)?, place.span)
            }
            (Operator::Compare(comparison), &Value::Number(a), &Value::Number(b)) => {
                Ok(Value::Truth(compare(comparison, a, b)))
            }
            (_, &Value::Number(a), &Value::Number(b)) => Ok(Value::Number(on_numbers(operator, a, b))),
            _ => self.elementwise(&mut [left, right], place, |x| on_numbers(operator, x[0], x[1])),
        }
    }

    /// Applies a function of numbers to numbers, or to each element of arrays of one shape.
    pub(super) fn elementwise(
        &mut self,
        arguments: &mut [Value],
        place: Place,
        function: impl Fn(&[Var]) -> Var,
    ) -> Result<Value> {
        const MAX_ARITY: usize = 4;
        self.sites.enter(place.site);
        for argument in arguments.iter_mut().filter(|a| matches!(a, Value::Truth(_) | Value::Word(_))) {
            *argument = Value::Number(argument.number(place.span)?);
        }
        let at = |index| {
            let mut numbers = [Var::default(); MAX_ARITY];
            for (number, argument) in numbers.iter_mut().zip(&*arguments) {
                *number = argument.broadcast(index);
            }
            function(&numbers[..arguments.len()])
        };
        let mut shapes = arguments.iter().map(Value::shape).filter(|shape| !shape.is_empty());
        let Some(shape) = shapes.next() else { return Ok(Value::Number(at(0))) };
        if let Some(other) = shapes.find(|&other| other != shape) {
            return Err(shape_mismatch(shape, other, place.span));
        }
        let length = self.allocate(shape, place.span)?;
        Ok(Value::shaped(shape, (0..length).map(at).collect()))
    }

    /// Accounts for a new array, and gives its number of elements.
    pub(super) fn allocate(&mut self, shape: &[usize], span: Span) -> Result<usize> {
        let length = Array::room_for(shape, span)?;
        self.work.charge(length, span)?;
        self.reserve(length, span)?;
        Ok(length)
    }

    fn comprehension(&mut self, element: &Expr, range: &Range, span: Span) -> Result<Value> {
        let (start, end) = self.bounds(&range.bounds)?;
        let (start, count) = self.fixed_range(&range.bounds, start, end)?;
        self.stack(count as usize, span, |this, step| {
            this.set_counter(range.counter, ((start + step as i64) as f64).into());
            Ok((this.evaluate(element)?, element.span))
        })
    }

    /// An array of `count` rows of one shape.
    fn stack(
        &mut self,
        count: usize,
        span: Span,
        mut row: impl FnMut(&mut Self, usize) -> Result<(Value, Span)>,
    ) -> Result<Value> {
        let mut array = Array::zeros(vec![0]);
        let mut forecast = Forecast::new(&self.work);
        for position in 0..count {
            let (row, row_span) = row(self, position)?;
            let row = row.numeric(row_span)?;
            if position == 0 {
                // Made whole at once, so that it counts against the limit while later rows are evaluated.
                let shape = [&[count], row.shape()].concat();
                self.allocate(&shape, span)?;
                array = Array::zeros(shape);
            } else if row.shape() != &array.shape()[1..] {
                return Err(shape_mismatch(&array.shape()[1..], row.shape(), row_span));
            }
            let width = row.elements().len();
            array.elements_mut()[position * width..][..width].copy_from_slice(row.elements());
            forecast.after_iteration(&mut self.work, (count - position - 1) as u64, span)?;
        }
        Ok(Value::Array(array.into()))
    }
}

fn compare(comparison: Comparison, a: Var, b: Var) -> Condition {
    match comparison {
        Comparison::Less => a.less(b),
        Comparison::LessEqual => a.less_equal(b),
        Comparison::Greater => a.greater(b),
        Comparison::GreaterEqual => a.greater_equal(b),
        Comparison::Equal => a.equal(b),
        Comparison::NotEqual => a.not_equal(b),
    }
}

#[inline]
fn on_numbers(operator: Operator, a: Var, b: Var) -> Var {
    match operator {
        Operator::Add => a + b,
        Operator::Subtract => a - b,
        Operator::Multiply => a * b,
        Operator::Divide => a / b,
        Operator::Remainder => a % b,
        Operator::Power => a.powf(b),
        Operator::Compare(comparison) => compare(comparison, a, b).indicator(),
        Operator::And => (a.not_equal(0.0) & b.not_equal(0.0)).indicator(),
        Operator::Or => (a.not_equal(0.0) | b.not_equal(0.0)).indicator(),
        Operator::ShiftLeft | Operator::ShiftRight => unreachable!("shifts work on words"),
    }
}

fn on_words(operator: Operator, a: u64, b: u64, span: Span) -> Result<Value> {
    let bits = u32::try_from(b).unwrap_or(u32::MAX);
    Ok(Value::Word(match operator {
        Operator::Add => a.wrapping_add(b),
        Operator::Subtract => a.wrapping_sub(b),
        Operator::Multiply => a.wrapping_mul(b),
        Operator::Remainder => a.checked_rem(b).ok_or_else(|| span.fault("this divides a word by 0"))?,
        Operator::ShiftLeft => a.unbounded_shl(bits),
        Operator::ShiftRight => a.unbounded_shr(bits),
        Operator::Compare(comparison) => {
            let order = Var::constant(f64::from(a.cmp(&b) as i8));
            return Ok(Value::Truth(compare(comparison, order, Var::default())));
        }
        Operator::Divide | Operator::Power | Operator::And | Operator::Or => {
            return Err(Value::Word(a).mismatch("a number", span));
        }
    }))
}
