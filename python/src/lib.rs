//! `advm._core`: the native half of the Python package.
//!
//! It deals in flat arrays. Shapes, names, docstrings and NumPy's protocols are in `advm/*.py`.

mod arrays;
mod error;
mod external;
mod fusion;
mod linalg;
mod operation;
mod recording;
mod scalar;
mod site;
mod tape;
mod value;

#[pyo3::pymodule(gil_used = true)]
mod _core {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::arrays::{accumulate, elementwise, is_mask, read, reduce};
    #[pymodule_export]
    use crate::external::{external, register};
    #[pymodule_export]
    use crate::linalg::{interpolate, matmul, solve, solve_tridiagonal, sparse_matvec};
    #[pymodule_export]
    use crate::recording::{call, ensemble, implicit, preaccumulate, record, repeat, scan};
    #[pymodule_export]
    use crate::scalar::Scalar;
    #[pymodule_export]
    use crate::site::is_recording;
    #[pymodule_export]
    use crate::tape::{Tape, after_fork};

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        crate::error::keep_panic_messages();
        module.add("__version__", env!("CARGO_PKG_VERSION"))?;
        module.add("OPERATIONS", crate::operation::names())
    }
}
