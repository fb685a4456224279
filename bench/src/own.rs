//! advm as an entrant.

use std::path::PathBuf;

use advm::{InstructionSet, Recorder, Schedule, Tape, Vm};
use advm_corpus::Model;

use crate::Result;
use crate::entrant::{Entrant, Replay};

#[derive(clap::Args)]
pub struct Settings {
    #[arg(long)]
    compact: bool,
    #[arg(long)]
    structured: bool,
    /// Interpret the kernels
    #[arg(long)]
    interpreter: bool,
    #[arg(long, default_value_t = 1)]
    threads: usize,
    /// Record this model file instead of the Rust model, with the size as its constant `n`
    #[arg(long)]
    source: Option<PathBuf>,
    #[arg(long)]
    gradient_only: bool,
}

pub struct Advm {
    model: &'static Model,
    size: usize,
    settings: Settings,
}

impl Advm {
    pub fn new(model: &'static Model, size: usize, settings: Settings) -> Self {
        Self { model, size, settings }
    }

    fn tape(&self) -> Result<Tape> {
        let Self { model, size, settings } = self;
        let schedule = if settings.compact { Schedule::Compact } else { Schedule::Fast };
        let recorder = Recorder::new().schedule(schedule);
        if let Some(source) = &settings.source {
            let mut options = advm_lang::Options::default();
            options.recorder = recorder;
            options.constants.push(("n".into(), *size as f64));
            Ok(advm_lang::load(source, &options)?)
        } else if settings.structured {
            Ok(model.record_structured(*size, &recorder).ok_or("no structured version")??)
        } else {
            Ok(model.record(*size, &recorder)?)
        }
    }
}

impl Entrant for Advm {
    type Replay = Vm;

    /// A model knows its own recording point.
    fn record(&self, _: &[f64]) -> Result<Vm> {
        // Each recording is timed as the first of its process.
        advm::internal::clear_kernel_cache();
        let mut vm = self.tape()?.vm();
        vm.set_threads(self.settings.threads);
        if self.settings.interpreter {
            vm.set_instruction_set(InstructionSet::Portable)?;
        }
        Ok(vm)
    }

    fn gradient_only(&self) -> bool {
        self.settings.gradient_only
    }
}

impl Replay for Vm {
    fn primal(&mut self, x: &[f64]) -> Result<f64> {
        Ok(Vm::primal(self, x)?.outputs[0])
    }

    fn gradient(&mut self, x: &[f64]) -> Result<(f64, &[f64])> {
        let result = self.adjoint(x, &[1.0])?;
        Ok((result.outputs[0], result.adjoint))
    }

    fn hessian_product(&mut self, x: &[f64], v: &[f64]) -> Result<&[f64]> {
        Ok(self.tangent_over_adjoint(x, v, &[1.0])?.tangent_over_adjoint)
    }
}
