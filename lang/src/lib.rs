//! Text front ends of advm: the `.adm` model language and AMPL `.nl` files.
//!
//! Each records its text into an ordinary [`advm::Tape`]. [`load`] takes a file of either kind, or a
//! saved tape.

mod diagnostic;
mod load;
mod model;
mod nl;
mod text;

pub use diagnostic::{Diagnostic, LoadError};
pub use load::{constants, load};
pub use model::record_model;
pub use nl::record_nl;

/// How to turn a file into a tape.
///
/// ```
/// let mut options = advm_lang::Options::default();
/// options.constants.push(("n".into(), 5.0));
/// let model = "const n = 2; input x[n] = 1; output y = sum(x)";
/// let tape = advm_lang::record_model(model, "sum.adm", &options)?;
/// assert_eq!(tape.inputs().len(), 5);
/// # Ok::<(), advm_lang::LoadError>(())
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Records a model or an `.nl` file.
    pub recorder: advm::Recorder,
    /// New values for `const` declarations of a model. A name that it lacks is an error.
    pub constants: Vec<(String, f64)>,
    /// The memory budget for a saved tape, as in [`advm::Tape::load_within`].
    pub memory: Option<u64>,
    /// Refuses a model that takes more than about this many operations to evaluate, where the
    /// default limits are too generous, as for text from strangers.
    pub max_operations: Option<u64>,
}

impl Options {
    /// Only a model has constants, and a setting must not be dropped in silence.
    fn refuse_constants(&self, kind: &str) -> Result<(), LoadError> {
        match self.constants.first() {
            Some((name, _)) => Err(LoadError::invalid(format!(
                "cannot set the constant `{name}`: only a model has constants, and this is {kind}"
            ))),
            None => Ok(()),
        }
    }
}
