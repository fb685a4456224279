//! Gradients, dense Jacobians and Hessians, and products with many vectors at one point.

use super::{Batch, Mode, Vm};
use crate::plan::{DEFAULT_BUDGET, Goal};
use crate::runtime::zeros;
use crate::structures::needs;
use advm_ir::{Error, Result};

/// How many unit vectors are made at a time.
const CHUNK: usize = 256;

impl Vm {
    /// The gradient of a tape that has one output.
    ///
    /// ```
    /// let tape = advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1]])?;
    /// assert_eq!(tape.vm().gradient(&[2.0, 3.0])?, [3.0, 2.0]);
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn gradient(&mut self, x: &[f64]) -> Result<&[f64]> {
        match self.tape.outputs().len() {
            1 => Ok(self.adjoint(x, &[1.0])?.adjoint),
            outputs => Err(Error::Invalid(format!(
                "a gradient needs one output, but the tape has {outputs}: use the Jacobian, or the adjoint with weights"
            ))),
        }
    }

    /// The Jacobian, a row for each output, by whichever of the two modes is cheaper.
    ///
    /// ```
    /// let tape = advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1], x[0] - x[1]])?;
    /// assert_eq!(tape.vm().jacobian(&[2.0, 3.0])?, [3.0, 2.0, 1.0, -1.0]);
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn jacobian(&mut self, x: &[f64]) -> Result<Vec<f64>> {
        let (inputs, outputs) = (self.tape.inputs().len(), self.tape.outputs().len());
        if outputs <= inputs {
            return self.by_unit_vectors(x, outputs, inputs, |vm, units| vm.adjoints(x, units));
        }
        let columns = self.by_unit_vectors(x, inputs, outputs, |vm, units| vm.tangents(x, units))?;
        let mut rows = zeros(columns.len())?;
        rows.iter_mut().enumerate().for_each(|(at, entry)| *entry = columns[at % inputs * outputs + at / inputs]);
        Ok(rows)
    }

    /// The Hessian of the sum of the outputs with the weights `w`. It is exactly symmetric.
    ///
    /// ```
    /// let tape = advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1]])?;
    /// assert_eq!(tape.vm().hessian(&[2.0, 3.0], &[5.0])?, [0.0, 5.0, 5.0, 0.0]);
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn hessian(&mut self, x: &[f64], w: &[f64]) -> Result<Vec<f64>> {
        let inputs = self.tape.inputs().len();
        Error::check_length("the weights", self.tape.outputs().len(), w.len())?;
        let mut matrix = self.by_unit_vectors(x, inputs, inputs, |vm, units| vm.hvps(x, units, w))?;
        for (row, column) in (0..inputs).flat_map(|row| (0..row).map(move |column| (row, column))) {
            let (lower, upper) = (row * inputs + column, column * inputs + row);
            let mean = matrix[lower].midpoint(matrix[upper]);
            (matrix[lower], matrix[upper]) = (mean, mean);
        }
        Ok(matrix)
    }

    /// J v for each row of `directions`, many in one sweep. The result has a row for each.
    ///
    /// ```
    /// let tape = advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1]])?;
    /// assert_eq!(tape.vm().tangents(&[2.0, 3.0], &[1.0, 0.0, 1.0, 1.0])?, [3.0, 5.0]);
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn tangents(&mut self, x: &[f64], directions: &[f64]) -> Result<Vec<f64>> {
        let count = self.count_rows(x, "a direction", self.tape.inputs().len(), directions)?;
        self.products(Mode::Tangent, &Batch::new(count, x).directions(directions), 1)
    }

    /// Jᵀ w for each row of `weights`, many in one sweep. The result has a row for each.
    ///
    /// ```
    /// let tape = advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1]])?;
    /// assert_eq!(tape.vm().adjoints(&[2.0, 3.0], &[1.0, 10.0])?, [3.0, 2.0, 30.0, 20.0]);
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn adjoints(&mut self, x: &[f64], weights: &[f64]) -> Result<Vec<f64>> {
        let (inputs, outputs) = (self.tape.inputs().len(), self.tape.outputs().len());
        let count = self.count_rows(x, "a row of weights", outputs, weights)?;
        let fits = |words: u64| words <= self.budget.unwrap_or(DEFAULT_BUDGET) / size_of::<f64>() as u64;
        if count < 2
            || self.members.is_some()
            || !self.tape.program().is_wide()
            || !fits(needs(self.tape.program()).repeatable)
        {
            return self.products(Mode::Adjoint, &Batch::new(count, x).weights(weights), 2);
        }
        // The maps fill the vectors already, so all rows share one forward sweep instead.
        let mut rows = zeros(count.saturating_mul(inputs))?;
        self.point.prepare(Mode::Adjoint.width(1), Goal::REPEATABLE)?;
        self.context.watch.start(self.tape.program().work.saturating_mul(count as u64 + 1));
        self.point.linearize(&mut self.context, x, &self.parameters)?;
        for (row, w) in weights.chunks_exact(outputs).enumerate() {
            self.point.pull(&mut self.context, w)?;
            rows[row * inputs..][..inputs].copy_from_slice(self.point.results([0, 0, inputs, 0])[2]);
        }
        Ok(rows)
    }

    /// The Hessian-vector product (w · H) v for each row of `directions`, many in one sweep. The result
    /// has a row for each.
    ///
    /// ```
    /// let tape = advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1]])?;
    /// assert_eq!(tape.vm().hvps(&[2.0, 3.0], &[4.0, 5.0], &[1.0])?, [5.0, 4.0]);
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn hvps(&mut self, x: &[f64], directions: &[f64], w: &[f64]) -> Result<Vec<f64>> {
        let count = self.count_rows(x, "a direction", self.tape.inputs().len(), directions)?;
        Error::check_length("the weights", self.tape.outputs().len(), w.len())?;
        self.products(Mode::TangentOverAdjoint, &Batch::new(count, x).directions(directions).weights(w), 3)
    }

    fn count_rows(&self, x: &[f64], what: &str, len: usize, rows: &[f64]) -> Result<usize> {
        Error::check_length("the point", self.tape.inputs().len(), x.len())?;
        if !rows.len().is_multiple_of(len) {
            return Err(Error::Invalid(format!("{} numbers are not whole rows: {what} has {len}", rows.len())));
        }
        Ok(rows.len() / len.max(1))
    }

    fn products(&mut self, mode: Mode, batch: &Batch<'_>, result: usize) -> Result<Vec<f64>> {
        let mut lengths = [0; 4];
        lengths[result] = mode.lengths(&self.tape)[result];
        let mut results = self.batch_keeping(mode, batch, lengths)?;
        match results.failures.drain(..).next() {
            Some((_, error)) => Err(error),
            None => Ok(std::mem::take(&mut results.arrays[result])),
        }
    }

    /// The products with all `count` unit vectors, each `len` long.
    fn by_unit_vectors(
        &mut self,
        x: &[f64],
        count: usize,
        len: usize,
        product: impl Fn(&mut Vm, &[f64]) -> Result<Vec<f64>>,
    ) -> Result<Vec<f64>> {
        let mut matrix = zeros(count.saturating_mul(len))?;
        if matrix.is_empty() {
            return self.primal(x).map(|_| matrix);
        }
        for (number, rows) in matrix.chunks_mut(CHUNK * len).enumerate() {
            let mut units = zeros(rows.len() / len * count)?;
            units.chunks_exact_mut(count).enumerate().for_each(|(row, unit)| unit[number * CHUNK + row] = 1.0);
            rows.copy_from_slice(&product(self, &units)?);
        }
        Ok(matrix)
    }
}
