//! Tells which loops a tape has, and how they run.

use crate::drivers::{Mode, Vm};
use crate::runtime::Code;
use advm_backend::Variant;
use advm_ir::Result;
use advm_ir::block::{Instruction, MapView, Obstacle, Prover, Sealer};
use advm_ir::derive::{Keep, Recipe, Sweep};
use advm_ir::kernel::Value;
use advm_ir::program::Program;
use advm_ir::site::Site;
use serde::Serialize;
use std::collections::HashMap;

/// A tape that spells its loops out can have one for every few operations.
const MOST_LOOPS: usize = 10_000;

/// How a replay will run its kernels.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Execution {
    /// That of the top level: `"avx2"` or `"interpreter"`.
    pub back_end: &'static str,
    /// The compiled code of all its sweeps.
    pub code_bytes: u64,
    /// The scratch memory of a thread, in which kernels keep their temporaries. It is no part of the budget.
    pub spill_bytes: u64,
    /// The loops that the recorder found, in the order in which they first run.
    pub loops: Vec<Loop>,
}

/// The maps that start at one place in the source, and run in the same way.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Loop {
    /// Where the first operation of its body was recorded.
    pub site: Option<Site>,
    /// How many times the tape enters it.
    pub maps: u64,
    /// Its trips, in all.
    pub rows: u64,
    /// Its operations, in all.
    pub operations: u64,
    /// `"avx2"` or `"interpreter"`.
    pub back_end: &'static str,
    /// Whether its rows run side by side in SIMD lanes.
    pub in_lanes: bool,
    /// Why they do not.
    pub reason: Option<String>,
}

fn reason(program: &Program, view: MapView<'_>, prover: &mut Prover) -> Option<String> {
    let at = |step: usize| program.site(view.site(step, 0)).map(|site| format!(" at {site}")).unwrap_or_default();
    Some(match prover.prove(view, program.slots()) {
        _ if !program.schedule().allows_lanes() => "the compact schedule uses no lanes".into(),
        Ok(()) => return None,
        Err(Obstacle::Recurrence { step }) => format!("a trip reads the one before{}", at(step.into())),
        Err(Obstacle::Dependence { step }) => format!("a trip reads what another writes{}", at(step.into())),
        Err(Obstacle::SharedResult { step }) => format!("trips write to the same place{}", at(step.into())),
        Err(Obstacle::FewRows) => "it has too few trips".into(),
        Err(Obstacle::OnlyFold) => {
            format!(
                "a trip only adds to the sum of the one before{}",
                at(view.kernel.first_reader(Value::Carry(0)).unwrap_or(0))
            )
        }
        Err(Obstacle::Columns) => "its operands overlap or are too scattered".into(),
    })
}

fn list_loops(program: &Program, back_end: &'static str, loops: &mut Vec<Loop>) -> Result<()> {
    let (mut sealer, mut prover, mut numbers) = (Sealer::default(), Prover::default(), HashMap::new());
    for number in 0..program.blocks.len() {
        let block = program.block(number, &mut sealer)?;
        for instruction in block.instructions() {
            let Instruction::Map(map) = instruction else { continue };
            if map.rows == 1 {
                continue;
            }
            let view = program.view(&block, map);
            let (site, reason) =
                (view.site(0, 0), if map.in_lanes { None } else { reason(program, view, &mut prover) });
            let number = match numbers.get(&(site, reason.clone())) {
                Some(&number) => number,
                None if loops.len() == MOST_LOOPS => continue,
                None => {
                    numbers.insert((site, reason.clone()), loops.len());
                    let (site, in_lanes) = (program.site(site).cloned(), map.in_lanes);
                    loops.push(Loop { site, maps: 0, rows: 0, operations: 0, back_end, in_lanes, reason });
                    loops.len() - 1
                }
            };
            let found = &mut loops[number];
            found.maps += 1;
            found.rows += u64::from(map.rows);
            found.operations += (view.rows() * view.kernel.steps.len()) as u64;
        }
    }
    Ok(())
}

impl Vm {
    /// The loops that were found in the tape, and the code that a replay in this mode runs them with. It compiles that code.
    ///
    /// ```
    /// let tape = advm::record(&[1.0; 100], |x| x.iter().map(|x| x.sin()).collect())?;
    /// let execution = tape.vm().execution(advm::Mode::Adjoint)?;
    /// assert!(execution.loops[0].in_lanes && execution.loops[0].rows == 100);
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn execution(&mut self, mode: Mode) -> Result<Execution> {
        let (root, settings) = (self.tape.program(), self.context.settings);
        let sweeps: &[Sweep] = if mode.has_weights() {
            &[Sweep::Forward(Keep::Values), Sweep::Reverse(Keep::Values)]
        } else {
            &[Sweep::Primal]
        };
        let mut execution = Execution { back_end: "", code_bytes: 0, spill_bytes: 0, loops: Vec::new() };
        for program in root.family() {
            let mut code = Code::new(program);
            let work = if std::ptr::eq(program, &**root) {
                program.summaries().map(|block| u64::from(block.operations)).sum()
            } else {
                root.work
            };
            let (native, buffers) =
                (code.wants_native_after(settings, work), program.summaries().map(|block| block.buffers).max());
            for &sweep in sweeps {
                let recipe = Recipe { sweep, dual: mode.has_direction(), absorbs: settings.absorbs };
                let compiled = code.get(program, Variant::new(recipe, false), Some(native))?;
                let spill_bytes = compiled.scratch_words(buffers.unwrap_or(0)) * size_of::<f64>();
                execution.back_end = if compiled.is_native() { "avx2" } else { "interpreter" };
                execution.code_bytes += compiled.code_bytes() as u64;
                execution.spill_bytes = execution.spill_bytes.max(spill_bytes as u64);
            }
            list_loops(program, execution.back_end, &mut execution.loops)?;
        }
        Ok(execution)
    }
}
