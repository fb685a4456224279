//! The workspace that replays a tape at one point.

use super::workspace::Workspace;
use crate::plan::{Goal, Plan, Width};
use crate::runtime::{Context, InstructionSet, Monitor, Watch};
use crate::structures::engine;
use crate::tape::Tape;
use advm_ir::site::Printable;
use advm_ir::{Error, Result};
use std::fmt;
use std::ops::Range;

/// What a replay computes, for a function with Jacobian J and Hessians H.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mode {
    /// The outputs.
    Primal,
    /// Also J v.
    Tangent,
    /// Also Jᵀ w.
    Adjoint,
    /// All of these, and (w · H) v.
    TangentOverAdjoint,
}

impl Mode {
    /// Whether it takes a direction.
    #[inline]
    pub fn has_direction(self) -> bool {
        matches!(self, Mode::Tangent | Mode::TangentOverAdjoint)
    }

    /// Whether it takes weights.
    #[inline]
    pub fn has_weights(self) -> bool {
        matches!(self, Mode::Adjoint | Mode::TangentOverAdjoint)
    }

    #[inline]
    pub(crate) fn width(self, lanes: usize) -> Width {
        Width { lanes, planes: 1 + usize::from(self.has_direction()) }
    }

    /// The lengths of the four results.
    #[inline]
    pub(crate) fn lengths(self, tape: &Tape) -> [usize; 4] {
        let (inputs, outputs) = (tape.inputs().len(), tape.outputs().len());
        let (forward, reverse) = (usize::from(self.has_direction()), usize::from(self.has_weights()));
        [outputs, outputs * forward, inputs * reverse, inputs * forward * reverse]
    }
}

/// The results of a replay. What the mode does not compute is empty.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Evaluation<'a> {
    /// The function's values.
    pub outputs: &'a [f64],
    /// J v, one number for each output.
    pub tangent: &'a [f64],
    /// Jᵀ w, one number for each input.
    pub adjoint: &'a [f64],
    /// (w · H) v, one number for each input.
    pub tangent_over_adjoint: &'a [f64],
}

impl<'a> Evaluation<'a> {
    #[inline]
    pub(crate) fn new([outputs, tangent, adjoint, tangent_over_adjoint]: [&'a [f64]; 4]) -> Evaluation<'a> {
        Evaluation { outputs, tangent, adjoint, tangent_over_adjoint }
    }
}

/// A reusable workspace for one tape. After the first call in a mode, further calls allocate only
/// to compile, or if the tape streams from disk.
///
/// ```
/// let tape = advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1]])?;
/// let (mut vm, x) = (tape.vm(), [2.0, 3.0]);
/// assert_eq!(vm.primal(&x)?.outputs, [6.0]);
/// assert_eq!(vm.tangent(&x, &[1.0, 0.0])?.tangent, [3.0]);
/// assert_eq!(vm.adjoint(&x, &[1.0])?.adjoint, [3.0, 2.0]);
/// assert_eq!(vm.tangent_over_adjoint(&x, &[1.0, 0.0], &[1.0])?.tangent_over_adjoint, [0.0, 1.0]);
/// # Ok::<(), advm::Error>(())
/// ```
pub struct Vm {
    pub(crate) tape: Tape,
    pub(crate) parameters: Vec<f64>,
    pub(crate) budget: Option<u64>,
    pub(crate) members: Option<Range<u64>>,
    pub(crate) context: Context,
    pub(crate) point: Workspace,
    /// One for each thread of a batch.
    pub(crate) workspaces: Vec<Workspace>,
}

impl Tape {
    /// A workspace for replaying the tape.
    pub fn vm(&self) -> Vm {
        Vm::new(self.clone())
    }
}

impl Vm {
    fn new(tape: Tape) -> Vm {
        let (parameters, point) = (tape.parameters().values().to_vec(), Workspace::new(engine(tape.program())));
        let mut context = Context::default();
        context.settings.absorbs = crate::structures::reads_derivatives(tape.program());
        Vm { tape, parameters, budget: None, members: None, context, point, workspaces: Vec::new() }
    }

    /// The tape that it replays.
    pub fn tape(&self) -> &Tape {
        &self.tape
    }

    /// The outputs at `x`.
    pub fn primal(&mut self, x: &[f64]) -> Result<Evaluation<'_>> {
        self.run(Mode::Primal, x, &[], &[])
    }

    /// The outputs, and their derivative along the direction `v`.
    pub fn tangent(&mut self, x: &[f64], v: &[f64]) -> Result<Evaluation<'_>> {
        self.run(Mode::Tangent, x, v, &[])
    }

    /// The outputs, and the gradient of their sum with the weights `w`.
    pub fn adjoint(&mut self, x: &[f64], w: &[f64]) -> Result<Evaluation<'_>> {
        self.run(Mode::Adjoint, x, &[], w)
    }

    /// All of the above, and the derivative of that gradient along `v`.
    pub fn tangent_over_adjoint(&mut self, x: &[f64], v: &[f64], w: &[f64]) -> Result<Evaluation<'_>> {
        self.run(Mode::TangentOverAdjoint, x, v, w)
    }

    /// Replays in any mode. A vector that the mode does not take is ignored.
    pub fn run(&mut self, mode: Mode, x: &[f64], v: &[f64], w: &[f64]) -> Result<Evaluation<'_>> {
        let (inputs, outputs) = (self.tape.inputs().len(), self.tape.outputs().len());
        Error::check_length("the point", inputs, x.len())?;
        if mode.has_direction() {
            Error::check_length("the direction", inputs, v.len())?;
        }
        if mode.has_weights() {
            Error::check_length("the weights", outputs, w.len())?;
        }
        self.point.prepare(mode.width(1), Goal::new(mode.has_weights(), self.budget))?;
        if !self.point.run_short(mode, &self.context, [x, &self.parameters, v, w]) {
            self.context.watch.start(self.point.engine.planned_work());
            self.point.run_point(mode, &mut self.context, self.members.as_ref(), [x, &self.parameters, v, w])?;
            self.point.engine.find_shortcut(&self.context);
        }
        Ok(self.results(mode))
    }

    /// What `run` has just returned.
    #[doc(hidden)]
    #[inline]
    pub fn results(&self, mode: Mode) -> Evaluation<'_> {
        Evaluation::new(self.point.results(mode.lengths(&self.tape)))
    }

    /// The values of the parameters, as one flat vector.
    pub fn parameters(&self) -> &[f64] {
        &self.parameters
    }

    /// Sets all parameters for the replays that follow.
    pub fn set_parameters(&mut self, values: &[f64]) -> Result<()> {
        Error::check_length("the parameters", self.parameters.len(), values.len())?;
        self.parameters.copy_from_slice(values);
        Ok(())
    }

    /// Sets a parameter by its name, or one element of it by a label such as `curve[2]`.
    pub fn set_parameter(&mut self, name: &str, values: &[f64]) -> Result<()> {
        let Some(range) = self.tape.parameters().find(name) else {
            let known: Vec<_> =
                self.tape.parameters().ports().iter().take(20).map(|port| Printable(port.name()).to_string()).collect();
            let known =
                if known.is_empty() { "it has none".to_owned() } else { format!("it has {}", known.join(", ")) };
            return Err(Error::Invalid(format!("the tape has no parameter `{}`: {known}", Printable(name))));
        };
        Error::check_length("the parameter", range.len(), values.len())?;
        self.parameters[range].copy_from_slice(values);
        Ok(())
    }

    /// Limits the memory of the sweeps. The VM recomputes what does not fit, with the same results,
    /// and fails with [`Error::Budget`] if even that is not enough. The default is 1 GiB, or the least
    /// that the tape needs if that is more.
    pub fn set_memory(&mut self, bytes: u64) {
        if self.budget.replace(bytes) != Some(bytes) {
            self.point = Workspace::new(engine(self.tape.program()));
            self.workspaces.clear();
        }
    }

    /// Limits the threads of batches, regions and loops whose trips are independent. The default, 0, is all cores.
    /// Results have the same bits at any count.
    pub fn set_threads(&mut self, threads: usize) {
        self.context.threads = threads;
    }

    /// Chooses the back end. By default a tape is interpreted until it has run long enough to repay compiling, which for
    /// all but small tapes is at once.
    pub fn set_instruction_set(&mut self, set: InstructionSet) -> Result<()> {
        self.context.settings.native = Some(set != InstructionSet::Portable);
        Ok(())
    }

    /// Reports progress to a monitor, which can also stop the work.
    ///
    /// ```
    /// let tape = advm::record(&[1.0], |x| advm::repeat(1_000_000, x, |_, y| vec![y[0].sin()]))?;
    /// let mut vm = tape.vm();
    /// vm.set_monitor(Some(std::sync::Arc::new(|progress| progress.done < 1000)));
    /// assert!(matches!(vm.primal(&[0.5]), Err(advm::Error::Interrupted)));
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn set_monitor(&mut self, monitor: Option<Monitor>) {
        self.context.watch = Watch::new(monitor);
    }

    /// Runs only some members of the tape's ensemble; see [`Tape::members`]. The results of ranges
    /// that tile all members add up to the results of the whole tape.
    ///
    /// ```
    /// let tape = advm::record(&[1.0], |x| advm::Ensemble::new(10).sum(|member| vec![x[0] * member.index()]))?;
    /// let mut vm = tape.vm();
    /// vm.set_members(3..5)?;
    /// assert_eq!(vm.gradient(&[1.0])?, [3.0 + 4.0]);
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn set_members(&mut self, members: Range<u64>) -> Result<()> {
        let count = super::members::count(&self.tape)?;
        if members.start > members.end || members.end > count {
            return Err(Error::Invalid(format!("the members {members:?} are not within the ensemble's 0..{count}")));
        }
        self.members = (members != (0..count)).then_some(members);
        Ok(())
    }

    /// How a replay in this mode will use memory, and what that costs in recomputation.
    ///
    /// ```
    /// let tape = advm::record(&[1.0], |x| advm::repeat(100_000, x, |_, y| vec![y[0].sin()]))?;
    /// let mut vm = tape.vm();
    /// vm.set_memory(100_000);
    /// let plan = vm.plan(advm::Mode::Adjoint)?;
    /// assert!(plan.bytes <= 100_000 && plan.forward_sweeps > 1.0);
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn plan(&mut self, mode: Mode) -> Result<Plan> {
        self.point.engine.report(mode.width(1), Goal::new(mode.has_weights(), self.budget))
    }
}

impl fmt::Debug for Vm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Vm").field("tape", &self.tape).finish_non_exhaustive()
    }
}
