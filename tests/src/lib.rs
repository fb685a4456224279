//! What the test suite and the checker of expected results share. The manual's examples run as
//! this crate's doctests.

pub mod edge_cases;

use advm::{Evaluation, InstructionSet, Mode, Recorder, Schedule, Tape, Vm};

/// Every mode.
pub const MODES: [Mode; 4] = [Mode::Primal, Mode::Tangent, Mode::Adjoint, Mode::TangentOverAdjoint];

/// A recorder for each schedule.
pub fn recorders() -> [Recorder; 2] {
    [Schedule::Fast, Schedule::Compact].map(|schedule| Recorder::new().schedule(schedule))
}

/// A workspace for each instruction set of this machine.
pub fn vms(tape: &Tape) -> impl Iterator<Item = Vm> {
    InstructionSet::supported().into_iter().map(|set| {
        let mut vm = tape.vm();
        vm.set_instruction_set(set).expect("a supported instruction set");
        vm
    })
}

/// The tape after a trip through the file format.
pub fn reloaded(tape: &Tape) -> Tape {
    Tape::from_bytes(&tape.to_bytes().expect("a tape can be saved")).expect("a saved tape loads")
}

/// How far a result may lie from a finite expected value. Others must be met exactly.
#[derive(Clone, Copy, Debug)]
pub enum Tolerance {
    /// The same bits, but for those of a NaN.
    Bits,
    /// A fraction of the value itself.
    Relative(f64),
    /// A fraction of the vector's largest entry.
    OfLargest(f64),
    /// A fraction of the vector's largest entry, or of one if that is more.
    Mixed(f64),
}

impl Tolerance {
    /// Describes the first entry that is out of tolerance.
    pub fn compare(self, found: &[f64], expected: &[f64]) -> Result<(), String> {
        if found.len() != expected.len() {
            return Err(format!("{} entries in place of {}", found.len(), expected.len()));
        }
        let finite = expected.iter().filter(|x| x.is_finite());
        let largest = finite.fold(0.0, |largest, x| x.abs().max(largest));
        for (k, (&found, &expected)) in found.iter().zip(expected).enumerate() {
            let error = (found - expected).abs();
            let holds = match self {
                _ if expected.is_nan() => found.is_nan(),
                _ if expected.is_infinite() => found == expected,
                Self::Bits => found.to_bits() == expected.to_bits(),
                // Subnormal numbers have fewer digits, so two units of the last are allowed.
                Self::Relative(fraction) => error <= (fraction * expected.abs()).max(1e-323),
                Self::OfLargest(fraction) => error <= fraction * largest,
                Self::Mixed(fraction) => error <= fraction * largest.max(1.0),
            };
            if !holds {
                return Err(format!("entry {k} is {found:?} in place of {expected:?}"));
            }
        }
        Ok(())
    }

    /// Panics unless every entry is within tolerance.
    #[track_caller]
    pub fn assert(self, found: &[f64], expected: &[f64]) {
        if let Err(difference) = self.compare(found, expected) {
            panic!("{difference}");
        }
    }
}

/// The arguments of a replay.
#[derive(Clone, Debug)]
pub struct Query {
    /// The point.
    pub x: Vec<f64>,
    /// The direction.
    pub v: Vec<f64>,
    /// The weights.
    pub w: Vec<f64>,
}

impl Query {
    /// Replays in one mode.
    pub fn run(&self, vm: &mut Vm, mode: Mode) -> Result<Results, advm::Error> {
        vm.run(mode, &self.x, &self.v, &self.w).map(Results::from)
    }

    /// Replays in every mode and compares.
    pub fn check(&self, vm: &mut Vm, expected: &Results, tolerance: Tolerance) -> Result<(), String> {
        MODES.into_iter().try_for_each(|mode| {
            let found = self.run(vm, mode).map_err(|error| format!("{mode:?}: {error}"))?;
            expected.compare(&found, mode, tolerance)
        })
    }
}

/// The vectors of an evaluation. As an expectation, an empty vector is not specified.
#[derive(Clone, Debug, Default)]
pub struct Results {
    /// The values.
    pub outputs: Vec<f64>,
    /// `J v`.
    pub tangent: Vec<f64>,
    /// `Jᵀ w`.
    pub adjoint: Vec<f64>,
    /// `(w · H) v`.
    pub tangent_over_adjoint: Vec<f64>,
}

impl From<Evaluation<'_>> for Results {
    fn from(evaluation: Evaluation) -> Self {
        Self {
            outputs: evaluation.outputs.to_vec(),
            tangent: evaluation.tangent.to_vec(),
            adjoint: evaluation.adjoint.to_vec(),
            tangent_over_adjoint: evaluation.tangent_over_adjoint.to_vec(),
        }
    }
}

impl Results {
    /// Checks the vectors that the mode yields, and that `found` has no others.
    pub fn compare(&self, found: &Results, mode: Mode, tolerance: Tolerance) -> Result<(), String> {
        let second = matches!(mode, Mode::TangentOverAdjoint);
        let vectors = [
            ("outputs", true, &found.outputs, &self.outputs),
            ("tangent", second || matches!(mode, Mode::Tangent), &found.tangent, &self.tangent),
            ("adjoint", second || matches!(mode, Mode::Adjoint), &found.adjoint, &self.adjoint),
            ("tangent over adjoint", second, &found.tangent_over_adjoint, &self.tangent_over_adjoint),
        ];
        for (name, yielded, found, expected) in vectors {
            if !yielded || !expected.is_empty() {
                let outcome = tolerance.compare(found, if yielded { expected } else { &[] });
                outcome.map_err(|difference| format!("{mode:?} mode, {name}: {difference}"))?;
            }
        }
        Ok(())
    }
}

/// Runs the Rust blocks of each page, and each example program, as doctests.
macro_rules! doctests {
    ($($name:ident: $($fence:literal)? ($path:literal);)*) => {$(
        #[cfg(doctest)]
        #[doc = concat!($($fence, "\n",)? include_str!(concat!("../../", $path)), $($fence)?)]
        mod $name {}
    )*};
}

doctests! {
    readme: ("README.md");
    derivatives: ("docs/derivatives.md");
    ecosystem: ("docs/ecosystem.md");
    memory: ("docs/memory.md");
    solvers: ("docs/solvers.md");
    structure: ("docs/structure.md");
    from_adolc_and_cppad: ("docs/from-adolc-and-cppad.md");
    greeks: "```" ("recorder/examples/greeks.rs");
    monte_carlo: "```" ("recorder/examples/monte_carlo.rs");
}
