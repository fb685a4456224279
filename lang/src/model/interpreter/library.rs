//! The built-in functions.

use std::cmp::Ordering;

use advm::frontend::{Function, split_ties};
use advm::{Table, Var};

use super::Interpreter;
use super::branches::choose;
use crate::diagnostic::{Result, Span};
use crate::model::ast::{Call, Expr, Place};
use crate::model::builtins::Builtin;
use crate::model::value::{Value, shape_mismatch};

impl Interpreter<'_> {
    /// The linker has checked the number of arguments.
    pub(super) fn call_builtin(&mut self, builtin: Builtin, call: &Call) -> Result<Value> {
        let &Call { arguments, place, .. } = call;
        let span = place.span;
        match builtin {
            Builtin::Elemental(function) => {
                let mut values = self.numerics(call)?;
                self.elementwise(&mut values, place, |x| function.apply(x))
            }
            Builtin::Extremum(function) => self.extremum(function, call),
            Builtin::Select => self.select(arguments, place),
            Builtin::Solver(solver) => self.solve_for(solver, call),
            Builtin::Len => {
                let array = self.evaluate(&arguments[0])?;
                let length = array.shape().first().ok_or_else(|| array.mismatch("an array", span))?;
                Ok(Value::Number((*length as f64).into()))
            }
            Builtin::Zeros => {
                self.sites.enter(place.site);
                let shape = self.shape(arguments)?;
                self.allocate(&shape, span)?;
                Value::filled(&shape, Var::default(), span)
            }
            Builtin::Sum => {
                let terms = self.numerics(call)?[0].elements().iter().copied().reduce(|a, b| a + b);
                Ok(Value::Number(terms.unwrap_or_default()))
            }
            Builtin::Dot => {
                let values = self.numerics(call)?;
                if values[0].shape() != values[1].shape() {
                    return Err(shape_mismatch(values[0].shape(), values[1].shape(), span));
                }
                Ok(Value::Number(advm::dot(values[0].elements(), values[1].elements())))
            }
            Builtin::Matmul => self.matmul(call),
            Builtin::Solve => self.solve(call),
            Builtin::SolveTridiagonal => self.solve_tridiagonal(call),
            Builtin::Interpolate => self.look_up(call, Table::linear),
            Builtin::InterpolateCubic => self.look_up(call, Table::cubic),
            Builtin::Uniform => self.random_number(advm::uniform, place),
            Builtin::Normal => self.random_number(advm::normal, place),
            Builtin::Xor => Ok(Value::Word(self.word(&arguments[0])? ^ self.word(&arguments[1])?)),
            Builtin::Float => match self.evaluate(&arguments[0])? {
                Value::Word(word) => Ok(Value::Number((word as f64).into())),
                value => value.numeric(span),
            },
        }
    }

    /// Evaluates the arguments to numbers and arrays, then enters the site of the call.
    fn numerics(&mut self, call: &Call) -> Result<Vec<Value>> {
        let mut values = Vec::with_capacity(call.arguments.len());
        for argument in call.arguments {
            let value = self.evaluate(argument)?.numeric(argument.span)?;
            self.work.charge(value.elements().len(), argument.span)?;
            values.push(value);
        }
        self.sites.enter(call.place.site);
        Ok(values)
    }

    fn word(&mut self, expression: &Expr) -> Result<u64> {
        self.evaluate(expression)?.word(expression.span)
    }

    fn random_number(&mut self, generator: fn(Var, Var, Var) -> Var, place: Place) -> Result<Value> {
        self.sites.enter(place.site);
        self.draw(generator, place.span).map(Value::Number)
    }

    fn extremum(&mut self, function: &Function, call: &Call) -> Result<Value> {
        let mut values = self.numerics(call)?;
        let first = values.remove(0);
        if values.is_empty() {
            let best = first.elements().iter().copied().reduce(|a, b| function.apply(&[a, b]));
            let empty = || call.place.span.fault(format!("`{}` of an empty array has no value", function.name));
            let side = if function.name == "min" { Ordering::Less } else { Ordering::Greater };
            return best.map(|best| Value::Number(split_ties(best, first.elements(), side))).ok_or_else(empty);
        }
        values
            .into_iter()
            .try_fold(first, |best, next| self.elementwise(&mut [best, next], call.place, |x| function.apply(x)))
    }

    /// Like the arms of an `if`, each side is reached only when it is taken.
    fn select(&mut self, arguments: &[Expr], place: Place) -> Result<Value> {
        let (test, yes, no) = (self.evaluate(&arguments[0])?, &arguments[1], &arguments[2]);
        if let Value::Array(_) = test {
            let mut values = [test, self.evaluate(yes)?, self.evaluate(no)?];
            return self.elementwise(&mut values, place, |x| choose(x[0].not_equal(0.0), x[1], x[2]));
        }
        self.sites.enter(place.site);
        let condition = test.truth(arguments[0].span)?;
        if let Some(holds) = condition.as_constant() {
            return self.evaluate(if holds { yes } else { no });
        }
        let otherwise = !condition;
        let mut values = [self.evaluate_if(condition, yes)?, self.evaluate_if(otherwise, no)?];
        self.elementwise(&mut values, place, |x| choose(condition, x[0], x[1]))
    }

    fn matmul(&mut self, call: &Call) -> Result<Value> {
        let (values, span) = (self.numerics(call)?, call.place.span);
        let (a, b) = (&values[0], &values[1]);
        let (shape, sizes) = match (a.shape(), b.shape()) {
            (&[m, k], &[rows]) if k == rows => (vec![m], [m, k, 1]),
            (&[k], &[rows, n]) if k == rows => (vec![n], [1, k, n]),
            (&[m, k], &[rows, n]) if k == rows => (vec![m, n], [m, k, n]),
            (left, right) => {
                let fault = shape_mismatch(left, right, span);
                return Err(fault.advise("`matmul` takes [m, k] and [k, n], or a matrix and a vector"));
            }
        };
        let length = self.allocate(&shape, span)?;
        self.charge_dense(length, sizes[1], span)?;
        Ok(Value::shaped(&shape, advm::matmul(a.elements(), b.elements(), sizes)))
    }

    /// Dense kernels do many multiplications in the time of one recorded operation.
    fn charge_dense(&mut self, entries: usize, depth: usize, span: Span) -> Result<()> {
        self.work.charge(entries.saturating_mul(depth) / 64, span)
    }

    /// `elements` where this code is reached, and elsewhere those of a system that has a solution.
    fn masked(&self, elements: &[Var], is_one: impl Fn(usize) -> bool) -> Vec<Var> {
        let live = self.live();
        let mask = |(index, &element)| choose(live, element, f64::from(is_one(index)).into());
        elements.iter().enumerate().map(mask).collect()
    }

    fn solve(&mut self, call: &Call) -> Result<Value> {
        let (values, span) = (self.numerics(call)?, call.place.span);
        let (matrix, rhs) = (&values[0], &values[1]);
        let n = rhs.elements().len();
        if matrix.shape() != [n, n] || rhs.shape() != [n] {
            let fault = shape_mismatch(matrix.shape(), rhs.shape(), span);
            return Err(fault.advise("`solve` takes a matrix [n, n] and a vector [n]"));
        }
        self.charge_dense(n * n, n, span)?;
        let matrix = self.masked(matrix.elements(), |index| index % (n + 1) == 0);
        let solution = advm::solve(&matrix, &self.masked(rhs.elements(), |_| false));
        self.poll(span)?;
        Ok(Value::shaped(&[n], solution))
    }

    fn solve_tridiagonal(&mut self, call: &Call) -> Result<Value> {
        let (values, span) = (self.numerics(call)?, call.place.span);
        let n = values[3].elements().len();
        let lengths = [n.saturating_sub(1), n, n.saturating_sub(1), n];
        for ((value, length), argument) in values.iter().zip(lengths).zip(call.arguments) {
            if value.shape() != [length] {
                return Err(shape_mismatch(&[length], value.shape(), argument.span)
                    .advise("the arguments are lower [n - 1], diagonal [n], upper [n - 1] and right side [n]"));
            }
        }
        let [lower, diagonal, upper, rhs] = [0, 1, 2, 3].map(|k| self.masked(values[k].elements(), |_| k == 1));
        let solution = advm::solve_tridiagonal(&lower, &diagonal, &upper, &rhs);
        self.poll(span)?;
        Ok(Value::shaped(&[n], solution))
    }

    fn look_up(&mut self, call: &Call, table: fn(&[f64], &[Var]) -> Table) -> Result<Value> {
        let (mut values, span) = (self.numerics(call)?, call.place.span);
        let (knots, heights) = (&values[1], &values[2]);
        if knots.shape().len() != 1 || knots.shape() != heights.shape() {
            let fault = shape_mismatch(knots.shape(), heights.shape(), span);
            return Err(fault.advise("a table takes the argument, a vector of knots, and a value for each knot"));
        }
        let recorded = || call.arguments[1].span.fault("the knots of a table must be constants");
        self.reserve(knots.elements().len(), span)?;
        let table = table(&knots.constants().ok_or_else(recorded)?, heights.elements());
        self.poll(span)?;
        self.elementwise(&mut values[..1], call.place, |x| table.at(x[0]))
    }
}
