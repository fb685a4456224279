//! Tells which loops a tape has, and how they run.

use crate::build::Pack;
use crate::drivers::{Mode, Vm};
use crate::runtime::{Code, Settings};
use advm_backend::Variant;
use advm_ir::Result;
use advm_ir::block::{Instruction, MapView, Obstacle, Place, Prover, Sealer};
use advm_ir::derive::{Keep, Recipe, Sweep};
use advm_ir::kernel::Value;
use advm_ir::program::{Layout, Program, Structure};
use advm_ir::site::Site;
use serde::Serialize;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// A tape that spells its loops out can have one for every few operations.
const MOST_LOOPS: usize = 10_000;

/// How a replay will run its kernels.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Execution {
    /// That of the code which does most of the work: `"avx2"` or `"interpreter"`.
    pub back_end: &'static str,
    /// The compiled code of all its sweeps.
    pub code_bytes: u64,
    /// The scratch memory of a thread, in which kernels keep their temporaries. It is no part of the budget.
    pub spill_bytes: u64,
    /// The loops, found or declared, in the order in which they first run. One that runs partly in lanes has an entry for each part.
    pub loops: Vec<Loop>,
}

/// The loops that start at one place in the source, and run in the same way.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Loop {
    /// Where the first operation of its body was recorded.
    pub site: Option<Site>,
    /// How many times the tape enters it.
    pub maps: u64,
    /// Its trips, in all.
    pub rows: u64,
    /// Its operations, in all, without those of the loops that are listed inside it.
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

/// Where a body first reads its state.
fn state_reader(body: &Program, layout: Layout) -> Result<Option<u32>> {
    let (first, mut sealer) = (1 + layout.data + layout.values, Sealer::default());
    for number in 0..body.blocks.len() {
        let block = body.block(number, &mut sealer)?;
        for instruction in block.instructions() {
            let Instruction::Map(map) = instruction else { continue };
            let view = body.view(&block, map);
            let is_state = |&column: &usize| matches!(view.place(column, 0), Place::Slot(slot) if (first..first + layout.state).contains(&slot));
            if let Some(column) = (0..view.kernel.columns.len()).find(is_state) {
                return Ok(Some(view.site(view.kernel.first_reader(Value::Column(column as u16)).unwrap_or(0), 0)));
            }
        }
    }
    Ok(None)
}

struct Survey {
    settings: Settings,
    mode: Mode,
    execution: Execution,
    numbers: HashMap<(Option<Site>, Option<String>), usize>,
    /// The programs that have been met, each with its back end.
    back_ends: HashMap<*const Program, &'static str>,
    most_work: u64,
}

impl Survey {
    /// Compiles a program that will run so many times.
    fn compile(&mut self, program: &Program, runs: u64) -> Result<&'static str> {
        let sweeps: &[Sweep] = match self.mode.has_weights() {
            true => &[Sweep::Forward(Keep::Values), Sweep::Reverse(Keep::Values)],
            false => &[Sweep::Primal],
        };
        let (mut code, execution, mut back_end) = (Code::new(program), &mut self.execution, "");
        let work = program.summaries().map(|block| u64::from(block.operations)).sum::<u64>().saturating_mul(runs);
        let (native, buffers) =
            (code.wants_native_after(self.settings, work), program.summaries().map(|block| block.buffers).max());
        for &sweep in sweeps {
            let recipe = Recipe { sweep, dual: self.mode.has_direction(), absorbs: self.settings.absorbs };
            let compiled = code.get(program, Variant::new(recipe, false), Some(native))?;
            let spill_bytes = compiled.scratch_words(buffers.unwrap_or(0)) * size_of::<f64>();
            back_end = if compiled.is_native() { "avx2" } else { "interpreter" };
            execution.code_bytes += compiled.code_bytes() as u64;
            execution.spill_bytes = execution.spill_bytes.max(spill_bytes as u64);
        }
        if work >= self.most_work {
            (self.most_work, execution.back_end) = (work, back_end);
        }
        self.back_ends.insert(program, back_end);
        Ok(back_end)
    }

    /// Adds maps, rows and operations to a loop.
    fn count(&mut self, site: Option<&Site>, reason: Option<String>, back_end: &'static str, counts: [u64; 3]) {
        let (loops, key) = (&mut self.execution.loops, (site.cloned(), reason));
        if loops.len() < MOST_LOOPS && !self.numbers.contains_key(&key) {
            let (site, reason) = key.clone();
            self.numbers.insert(key.clone(), loops.len());
            loops.push(Loop { site, maps: 0, rows: 0, operations: 0, back_end, in_lanes: reason.is_none(), reason });
        }
        if let Some(&number) = self.numbers.get(&key) {
            let Loop { maps, rows, operations, .. } = &mut loops[number];
            [maps, rows, operations]
                .into_iter()
                .zip(counts)
                .for_each(|(total, own)| *total = total.saturating_add(own));
        }
    }

    /// Returns the operations that are in no loop. A program is listed where it is first met.
    fn program(&mut self, program: &Program, runs: u64) -> Result<u64> {
        if self.back_ends.contains_key(&std::ptr::from_ref(program)) {
            return Ok(0);
        }
        let (back_end, mut straight) = (self.compile(program, runs)?, 0);
        let (mut sealer, mut prover) = (Sealer::default(), Prover::default());
        for number in 0..program.blocks.len() {
            let block = program.block(number, &mut sealer)?;
            for instruction in block.instructions() {
                match instruction {
                    Instruction::Map(map) => {
                        let view = program.view(&block, map);
                        let counts = [1, view.rows(), view.rows() * view.kernel.steps.len()].map(|own| own as u64);
                        if map.rows == 1 {
                            straight += counts[2];
                            continue;
                        }
                        let reason = if map.in_lanes { None } else { reason(program, view, &mut prover) };
                        self.count(
                            program.site(view.site(0, 0)),
                            reason,
                            back_end,
                            counts.map(|own| own.saturating_mul(runs)),
                        );
                    }
                    Instruction::Node(node) => {
                        self.structure(program.site(node.site), &program.structures[node.structure as usize], runs)?
                    }
                }
            }
        }
        Ok(straight)
    }

    fn structure(&mut self, site: Option<&Site>, structure: &Structure, runs: u64) -> Result<()> {
        let Some(layout) = structure.layout() else {
            return structure.bodies.iter().try_for_each(|body| self.program(body, runs).map(drop));
        };
        let (body, trips) = (&structure.bodies[0], runs.saturating_mul(layout.trips as u64));
        let counts = |steps: u64| [runs, trips, trips.saturating_mul(steps)];
        let Some(Pack { program, rows, .. }) = Pack::wide(body, None, layout) else {
            let at = state_reader(body, layout)?.and_then(|site| body.site(site)).map(|site| format!(" at {site}"));
            let reason = match layout.state {
                0 => body.is_wide().then(|| "the loops inside it have the lanes".into()),
                _ => Some(format!("a trip reads the one before{}", at.unwrap_or_default())),
            };
            // It is listed before the loops inside it.
            self.count(site, reason.clone(), "", [0; 3]);
            let straight = self.program(body, trips)?;
            let back_end = self.back_ends[&Arc::as_ptr(body)];
            self.execution
                .loops
                .iter_mut()
                .filter(|own| own.back_end.is_empty())
                .for_each(|own| own.back_end = back_end);
            self.count(site, reason, back_end, counts(straight + layout.sums as u64));
            return Ok(());
        };
        let known = self.back_ends.get(&Arc::as_ptr(&program)).copied();
        let back_end = known.map_or_else(|| self.compile(&program, trips.div_ceil(rows as u64)), Ok)?;
        let (mut sealer, mut prover, mut parts) = (Sealer::default(), Prover::default(), BTreeMap::new());
        parts.extend((layout.sums > 0).then_some((None, layout.sums as u64)));
        for number in 0..program.blocks.len() {
            let block = program.block(number, &mut sealer)?;
            for instruction in block.instructions() {
                if let Instruction::Map(map) = instruction
                    && map.rows > 1
                {
                    let view = program.view(&block, map);
                    let reason = if map.in_lanes { None } else { reason(&program, view, &mut prover) };
                    *parts.entry(reason).or_default() += view.kernel.steps.len() as u64;
                }
            }
        }
        parts.into_iter().for_each(|(reason, steps)| self.count(site, reason, back_end, counts(steps)));
        Ok(())
    }
}

impl Vm {
    /// The loops of the tape, and the code that a replay in this mode runs them with. It compiles that code.
    ///
    /// ```
    /// let tape = advm::record(&[1.0; 100], |x| x.iter().map(|x| x.sin()).collect())?;
    /// let execution = tape.vm().execution(advm::Mode::Adjoint)?;
    /// assert!(execution.loops[0].in_lanes && execution.loops[0].rows == 100);
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn execution(&mut self, mode: Mode) -> Result<Execution> {
        let mut survey = Survey {
            settings: self.context.settings,
            mode,
            execution: Execution { back_end: "", code_bytes: 0, spill_bytes: 0, loops: Vec::new() },
            numbers: HashMap::new(),
            back_ends: HashMap::new(),
            most_work: 0,
        };
        survey.program(self.tape.program(), 1)?;
        Ok(survey.execution)
    }
}
