//! Functions that the host program supplies, with their derivatives.

use crate::error::{Error, Result};
use crate::site::Printable;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, PoisonError, RwLock};

pub type Outcome = std::result::Result<(), String>;
type Function = Arc<dyn Fn(&[f64], &mut [f64]) -> Outcome + Send + Sync>;
type Curvature = Arc<dyn Fn(&[f64], &[f64], &mut [f64]) -> Outcome + Send + Sync>;

static REGISTRY: RwLock<BTreeMap<String, External>> = RwLock::new(BTreeMap::new());

/// A function that a tape calls by name, with the inputs of each replay. It must give the same
/// results for the same inputs, as it may be called more than once. What it writes to starts as zeros.
///
/// ```
/// let exp = advm::External::new(1, 1, |x, y| Ok(y[0] = x[0].exp())).central_differences();
/// advm::register("my_exp", exp);
/// let tape = advm::record(&[1.0], |x| advm::external("my_exp", x))?;
/// assert!((tape.vm().gradient(&[0.0])?[0] - 1.0).abs() < 1e-9);
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Clone)]
pub struct External(Rules);

#[derive(Clone)]
pub struct Rules {
    pub inputs: usize,
    pub outputs: usize,
    pub primal: Function,
    pub jacobian: Option<Function>,
    pub hessian: Option<Curvature>,
    pub differences: bool,
}

/// Makes a function known to recordings, and to tapes that are loaded from now on.
pub fn register(name: &str, function: External) {
    REGISTRY.write().unwrap_or_else(PoisonError::into_inner).insert(name.to_owned(), function);
}

impl External {
    /// A function that writes its outputs, or says why it cannot.
    pub fn new(
        inputs: usize,
        outputs: usize,
        primal: impl Fn(&[f64], &mut [f64]) -> Outcome + Send + Sync + 'static,
    ) -> External {
        External(Rules { inputs, outputs, primal: Arc::new(primal), jacobian: None, hessian: None, differences: false })
    }

    /// The first-order rule, which writes the Jacobian with a row for each output.
    pub fn jacobian(self, rule: impl Fn(&[f64], &mut [f64]) -> Outcome + Send + Sync + 'static) -> External {
        External(Rules { jacobian: Some(Arc::new(rule)), ..self.0 })
    }

    /// The second-order rule, which takes the inputs and a weight for each output, and writes the
    /// whole Hessian of the weighted sum.
    pub fn hessian(self, rule: impl Fn(&[f64], &[f64], &mut [f64]) -> Outcome + Send + Sync + 'static) -> External {
        External(Rules { hessian: Some(Arc::new(rule)), ..self.0 })
    }

    /// Takes central differences for the rules that are missing, which is otherwise an error. They
    /// give about ten digits for a first derivative and six for a second, for inputs of order one.
    pub fn central_differences(self) -> External {
        External(Rules { differences: true, ..self.0 })
    }

    #[doc(hidden)]
    pub fn find(name: &str) -> Result<External> {
        let found = REGISTRY.read().unwrap_or_else(PoisonError::into_inner).get(name).cloned();
        found.ok_or_else(|| Error::Invalid(format!("the external function `{}` is not registered", Printable(name))))
    }

    #[doc(hidden)]
    pub fn shape(&self) -> (usize, usize) {
        (self.0.inputs, self.0.outputs)
    }

    #[doc(hidden)]
    pub fn rules(&self) -> &Rules {
        &self.0
    }
}

impl fmt::Debug for External {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("External")
            .field("inputs", &self.0.inputs)
            .field("outputs", &self.0.outputs)
            .finish_non_exhaustive()
    }
}
