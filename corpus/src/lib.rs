//! Case studies and benchmark models for advm.
//!
//! Most are plain scalar loops, generic over [`Number`], so one source runs on `f64`, on
//! [`advm::Var`] and on other tools. [`Model::record_structured`] tells advm the model's shape
//! and gives the same result from a much smaller tape.
//!
//! ```
//! let model = advm_corpus::find("naumann").expect("a model of the corpus");
//! let tape = model.record(model.default_size, &advm::Recorder::new())?;
//! assert!((tape.vm().gradient(&[1.0])?[0] - 0.482355).abs() < 1e-6);
//! # Ok::<(), advm::Error>(())
//! ```

pub mod assimilation;
pub mod burgers;
pub mod cameras;
pub mod cholesky;
pub mod determinant;
pub mod diffusion;
mod digital;
pub mod gmm;
pub mod huber;
pub mod lattice;
pub mod libor;
pub mod logsumexp;
pub mod lorenz;
pub mod mc;
pub mod mesh;
pub mod mlp;
pub mod naumann;
pub mod nearest;
mod number;
pub mod particles;
pub mod pde;
pub mod recurrent;
mod root;
pub mod sde;
pub mod spmv;
pub mod stencil;
pub mod tiny;
mod tridiagonal;
pub mod warping;

pub use number::{Number, noise};

use advm::{Error, Recorder, Tape, Var};

/// A model as a function of its inputs and its size.
type Function<T> = fn(&[T], usize) -> T;
/// Names and their values at the recording point. A single value is a scalar.
type Inputs = Vec<(&'static str, Vec<f64>)>;

/// A function from some inputs to one number, at any size.
#[derive(Debug)]
pub struct Model {
    /// What the command line calls it.
    pub name: &'static str,
    /// What it computes, in a line.
    pub about: &'static str,
    /// What the size counts. `None` if the model has only one size.
    pub size_unit: Option<&'static str>,
    /// The size at which it is benchmarked.
    pub default_size: usize,
    inputs: fn(usize) -> Inputs,
    output: &'static str,
    plain: Function<f64>,
    flat: Function<Var>,
    structured: Option<Function<Var>>,
}

/// Every model of the corpus.
pub fn models() -> &'static [Model] {
    &[
        pde::MODEL,
        mc::MODEL,
        libor::MODEL,
        burgers::MODEL,
        mlp::MODEL,
        sde::MODEL,
        mesh::MODEL,
        particles::MODEL,
        stencil::MODEL,
        gmm::MODEL,
        determinant::MODEL,
        huber::MODEL,
        cameras::MODEL,
        nearest::MODEL,
        logsumexp::MODEL,
        recurrent::MODEL,
        lorenz::MODEL,
        spmv::MODEL,
        lattice::MODEL,
        cholesky::MODEL,
        warping::MODEL,
        tiny::MODEL,
        naumann::MODEL,
        root::MODEL,
        diffusion::MODEL,
        digital::MODEL,
    ]
}

/// The model of that name.
pub fn find(name: &str) -> Option<&'static Model> {
    models().iter().find(|model| model.name == name)
}

impl Model {
    /// The point at which the model is recorded.
    pub fn point(&self, size: usize) -> Vec<f64> {
        (self.inputs)(size).into_iter().flat_map(|(_, values)| values).collect()
    }

    /// A point within 0.2% of [`point`](Self::point), where every branch goes the same way.
    pub fn nearby_point(&self, size: usize) -> Vec<f64> {
        let moved = |(k, x): (usize, f64)| x * (1.0 + 1e-3 * noise(k));
        self.point(size).into_iter().enumerate().map(moved).collect()
    }

    /// The value at `x`, with no tape.
    ///
    /// # Panics
    ///
    /// May panic unless `x` is as long as [`point`](Self::point).
    pub fn value(&self, size: usize, x: &[f64]) -> f64 {
        (self.plain)(x, size)
    }

    /// Records the model from its plain loops.
    pub fn record(&self, size: usize, recorder: &Recorder) -> Result<Tape, Error> {
        self.record_as(self.flat, size, recorder)
    }

    /// Whether [`record_structured`](Self::record_structured) has anything to record.
    pub fn has_structure(&self) -> bool {
        self.structured.is_some()
    }

    /// Records the model on ensembles, loops or matrix products, if it has such a version.
    pub fn record_structured(&self, size: usize, recorder: &Recorder) -> Option<Result<Tape, Error>> {
        Some(self.record_as(self.structured?, size, recorder))
    }

    fn record_as(&self, function: Function<Var>, size: usize, recorder: &Recorder) -> Result<Tape, Error> {
        if size == 0 {
            return Err(Error::Invalid(format!("the size of {} must be at least 1", self.name)));
        }
        recorder.record_named(|ports| {
            let mut x = Vec::new();
            for (name, values) in (self.inputs)(size) {
                match values[..] {
                    [value] => x.push(ports.input(name, value)),
                    _ => x.extend(ports.inputs(name, &values)),
                }
            }
            ports.output(self.output, function(&x, size));
        })
    }
}
