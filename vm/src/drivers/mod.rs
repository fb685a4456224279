//! What users call to replay a tape: at one point, in batches, and for whole matrices.

mod batch;
mod dense;
mod linearize;
mod members;
mod sparse;
mod vm;
mod workspace;

pub use batch::{Batch, BatchResults};
pub use linearize::Linearization;
pub use sparse::{Csr, SparseHessian, SparseJacobian};
pub use vm::{Evaluation, Mode, Vm};
