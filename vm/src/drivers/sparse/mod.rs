//! Sparse Jacobians and Hessians.
//!
//! Columns that share no row can be computed by one product. A plan finds the pattern, groups the
//! columns into such *colours*, and notes where in the products each entry will stand. Every entry
//! is read directly, with no substitution, so it is as accurate as in the dense matrix.

mod colouring;
mod compression;
mod csr;
mod pattern;
mod set;
mod structure;
#[cfg(test)]
mod tests;

pub use csr::Csr;

use crate::drivers::Vm;
use crate::tape::Tape;
use advm_ir::Error;
use compression::Compression;

/// A plan for the Jacobian of a tape, made once and valid at every point.
///
/// It uses tangents, adjoints or both, whichever needs the fewest products, so a few dense rows
/// and columns add only a few.
///
/// ```
/// let tape = advm::record(&[1.0; 100], |x| x.windows(2).map(|x| x[0] * x[1]).collect())?;
/// let mut plan = advm::SparseJacobian::new(&tape)?;
/// assert_eq!(plan.colours(), 2);
/// let jacobian = plan.evaluate(&mut tape.vm(), &[3.0; 100])?;
/// assert_eq!(jacobian.values(), [3.0; 198]);
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct SparseJacobian {
    tape: Tape,
    matrix: Csr,
    tangents: Compression,
    adjoints: Compression,
}

impl SparseJacobian {
    /// Finds the pattern and colours it.
    pub fn new(tape: &Tape) -> Result<Self, Error> {
        let pattern = pattern::jacobian_pattern(tape)?;
        let (tangents, adjoints) = Compression::of_jacobian(&pattern);
        Ok(Self { tape: tape.clone(), matrix: Csr::zeros(pattern), tangents, adjoints })
    }

    /// The number of tangent and adjoint products in one evaluation.
    pub fn colours(&self) -> usize {
        self.tangents.colours() + self.adjoints.colours()
    }

    /// The pattern. Its values are those of the last evaluation, or zeros before the first.
    pub fn matrix(&self) -> &Csr {
        &self.matrix
    }

    /// The Jacobian at `x`, with a row for each output. `vm` must run the tape of this plan.
    pub fn evaluate(&mut self, vm: &mut Vm, x: &[f64]) -> Result<&Csr, Error> {
        require_same_tape(&self.tape, vm)?;
        if self.colours() == 0 {
            // Nothing is left to compute, but a wrong length or a failed guard is still an error.
            vm.primal(x)?;
        }
        let values = self.matrix.values_mut();
        self.tangents.recover(values, |directions| vm.tangents(x, directions))?;
        self.adjoints.recover(values, |weights| vm.adjoints(x, weights))?;
        Ok(&self.matrix)
    }
}

/// A plan for the Hessian of a weighted sum of a tape's outputs, made once and valid at every
/// point and for all weights. The matrix holds both triangles and is exactly symmetric.
///
/// ```
/// // An arrowhead: the first input meets all the others.
/// let tape = advm::record(&[1.0; 100], |x| vec![x.iter().map(|&v| x[0] * v * v).sum()])?;
/// let mut plan = advm::SparseHessian::new(&tape)?;
/// assert_eq!(plan.colours(), 2);
/// let hessian = plan.evaluate(&mut tape.vm(), &[2.0; 100], &[1.0])?;
/// assert_eq!(hessian.triplets().last(), Some((99, 99, 4.0)));
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct SparseHessian {
    tape: Tape,
    matrix: Csr,
    products: Compression,
}

impl SparseHessian {
    /// Finds the pattern and gives it a star colouring.
    pub fn new(tape: &Tape) -> Result<Self, Error> {
        let pattern = pattern::hessian_pattern(tape)?;
        let products = Compression::of_hessian(&pattern);
        Ok(Self { tape: tape.clone(), matrix: Csr::zeros(pattern), products })
    }

    /// The number of Hessian-vector products in one evaluation.
    pub fn colours(&self) -> usize {
        self.products.colours()
    }

    /// The pattern. Its values are those of the last evaluation, or zeros before the first.
    pub fn matrix(&self) -> &Csr {
        &self.matrix
    }

    /// The Hessian of `weights · outputs` at `x`. `vm` must run the tape of this plan.
    pub fn evaluate(&mut self, vm: &mut Vm, x: &[f64], weights: &[f64]) -> Result<&Csr, Error> {
        require_same_tape(&self.tape, vm)?;
        if self.colours() == 0 {
            // Nothing is left to compute, but a wrong length or a failed guard is still an error.
            vm.adjoint(x, weights)?;
        }
        let products = |directions: &[f64]| vm.hvps(x, directions, weights);
        self.products.recover(self.matrix.values_mut(), products)?;
        Ok(&self.matrix)
    }
}

fn require_same_tape(planned: &Tape, vm: &Vm) -> Result<(), Error> {
    if planned.same_as(vm.tape()) {
        return Ok(());
    }
    Err(Error::Invalid("the sparse plan was made for another tape than the one this VM runs".into()))
}
