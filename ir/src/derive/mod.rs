//! Differentiation, as a transformation of kernels.
//!
//! A kernel goes in, with a [`Recipe`] that names a sweep. Out comes [`Code`]: a loop over the rows in which every
//! access to memory is spelled out, and which has passed the verifier. A back end runs it and knows nothing of modes.
//!
//! ```text
//! kernel            forward                     reverse
//! t0 = exp k0       a = load k0                 w = load result;  store result, 0
//! result t0         b = exp a                   b = load saved 0
//!                   store saved 0, b            store k0, mul_add(w, b, load k0)
//!                   store result, b
//! ```
//!
//! The reverse code reads no value from the slots, which may have been overwritten by then. It reads the *frame* that
//! the forward code filled, and computes cheap steps again.

mod builder;
mod code;
mod form;
mod row;
mod sweeps;
mod tangent;
mod verify;

pub use code::{Code, Extents, Place, Statement, Temp};
pub use form::{Buffered, Form, Kept, Reach};
pub use row::Keep;

use crate::error::Result;
use crate::kernel::{Kernel, Tables};

/// What a pass over a map computes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sweep {
    /// The results.
    Primal,
    /// The results and the frame.
    Forward(Keep),
    /// From the frame and the adjoints of the results, those of the columns.
    Reverse(Keep),
    /// From a frame of slopes and the tangents of the columns, those of the results.
    Push,
}

impl Sweep {
    /// What its frame holds, if it has one.
    #[inline]
    pub fn keep(self) -> Option<Keep> {
        match self {
            Sweep::Primal => None,
            Sweep::Forward(keep) | Sweep::Reverse(keep) => Some(keep),
            Sweep::Push => Some(Keep::Slopes),
        }
    }

    #[inline]
    pub fn is_reverse(self) -> bool {
        matches!(self, Sweep::Reverse(_))
    }
}

/// Which code to derive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Recipe {
    pub sweep: Sweep,
    /// Every number has its tangent in a second plane.
    pub dual: bool,
    /// In the products of the chain rule, zero absorbs infinity and NaN. Code without this is quicker, and gives the
    /// same derivative wherever it gives a number.
    pub absorbs: bool,
}

/// For a valid kernel, with its tables and one of its forms.
pub fn derive(kernel: &Kernel, tables: &Tables, form: &Form, recipe: Recipe) -> Result<Code> {
    let mut builder = sweeps::build(kernel, tables, form, recipe.sweep);
    if recipe.dual {
        builder = tangent::dual(&builder);
    }
    let code = builder.finish(recipe, form.extents(tables, recipe));
    verify::verify(&code, kernel, tables, form, recipe.sweep)?;
    Ok(code)
}
