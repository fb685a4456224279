//! Tapes: immutable programs with named inputs and outputs.

use crate::format::{self, AtomicFile, Contents, Source};
use crate::plan::DEFAULT_BUDGET;
use crate::signature::Signature;
use advm_ir::program::{Program, Schedule};
use advm_ir::{Error, Result, require};
use serde::Serialize;
use std::collections::HashSet;
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

/// A recorded function. It is immutable, cheap to clone, and can be shared between threads.
///
/// ```
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("product.bin");
/// advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1]])?.save(&path)?;
/// let tape = advm::Tape::load(&path)?;
/// assert_eq!(tape.vm().gradient(&[2.0, 3.0])?, [3.0, 2.0]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Tape(Arc<Contents>);

/// The size of a tape. The bodies of declared structures count once each.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// Operations on the tape, after simplification: the rows of each map times the steps of its kernel.
    pub operations: u64,
    /// The maps and the uses of structures that they were rolled into.
    pub instructions: u64,
    /// The distinct kernels of the maps.
    pub kernels: u64,
    /// How many of the operations are guards.
    pub guards: u64,
    /// Blocks of instructions: the unit of checkpointing and of streaming.
    pub blocks: u64,
    /// Slots that are dedicated to a value until its last use.
    pub registers: u64,
    /// Slots in the ring, which short-lived values take in turn.
    pub ring: u64,
    /// What the VM allocates for the adjoints of one point.
    pub adjoint_ram_bytes: u64,
    /// What adjoints would take with a slot for every recorded value.
    pub flat_ram_bytes: u64,
    /// What they would take with a ring as long as the longest edge, and no registers.
    pub bandwidth_ram_bytes: u64,
    /// The memory of the instructions and data, if all are resident.
    pub tape_bytes: u64,
    /// The order of the operations.
    pub schedule: Schedule,
}

impl Tape {
    #[doc(hidden)]
    pub fn new(program: Arc<Program>, inputs: Signature, parameters: Signature, outputs: Signature) -> Result<Tape> {
        Tape::of(Contents { program, inputs, parameters, outputs })
    }

    fn of(contents: Contents) -> Result<Tape> {
        let Contents { program, inputs, parameters, outputs } = &contents;
        let fits = program.inputs == inputs.len() + parameters.len() && program.output_count == outputs.len();
        require!(fits, "the ports do not fit the program");
        Ok(Tape(Arc::new(contents)))
    }

    #[doc(hidden)]
    #[inline]
    pub fn program(&self) -> &Arc<Program> {
        &self.0.program
    }

    /// Reads and validates a tape file, as [`load_within`](Self::load_within) does with 1 GiB.
    pub fn load(path: impl AsRef<Path>) -> Result<Tape> {
        Tape::load_within(path, DEFAULT_BUDGET)
    }

    /// Reads and validates a tape file. Instructions that do not fit in half of `memory_bytes` stay
    /// in the file, which is kept open, and stream in during each replay.
    pub fn load_within(path: impl AsRef<Path>, memory_bytes: u64) -> Result<Tape> {
        let failed = |error| Error::io(format!("read {}", path.as_ref().display()), error);
        let mut file = File::open(&path).map_err(failed)?;
        let metadata = file.metadata().map_err(failed)?;
        if metadata.is_file() {
            return format::read_tape(Source::File(&Arc::new(file), metadata.len()), memory_bytes / 2)
                .and_then(Tape::of);
        }
        let mut bytes = Vec::new();
        (&mut file).take(format::PREAMBLE as u64).read_to_end(&mut bytes).map_err(failed)?;
        if Tape::is_tape(&bytes) {
            file.read_to_end(&mut bytes).map_err(failed)?;
        }
        Tape::from_bytes(&bytes)
    }

    /// Reads and validates the bytes of a tape file.
    ///
    /// ```
    /// let tape = advm::record(&[1.0, 1.0], |x| vec![x[0] * x[1]])?;
    /// let bytes = tape.to_bytes()?;
    /// assert_eq!(advm::Tape::from_bytes(&bytes)?.inputs().len(), 2);
    /// assert!(matches!(advm::Tape::from_bytes(&bytes[..20]), Err(advm::Error::File(_))));
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn from_bytes(bytes: &[u8]) -> Result<Tape> {
        format::read_tape(Source::Memory(bytes), DEFAULT_BUDGET / 2).and_then(Tape::of)
    }

    /// Whether a file that starts with these bytes claims to be a tape. Eight are enough.
    pub fn is_tape(first_bytes: &[u8]) -> bool {
        first_bytes.starts_with(&format::MAGIC)
    }

    /// Writes the tape file, whole or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let failed = |error| Error::io(format!("write {}", path.as_ref().display()), error);
        let mut out = AtomicFile::create(&path).map_err(failed)?;
        format::write_tape(&self.0, &mut out, failed)?;
        out.commit().map_err(failed)
    }

    /// The bytes of the tape file.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        format::write_tape(&self.0, &mut bytes, |error| Error::io("encode the tape", error))?;
        Ok(bytes)
    }

    /// What derivatives are taken with respect to.
    #[inline]
    pub fn inputs(&self) -> &Signature {
        &self.0.inputs
    }

    /// What can change at replay but gets no derivative.
    #[inline]
    pub fn parameters(&self) -> &Signature {
        &self.0.parameters
    }

    /// What the function returns.
    #[inline]
    pub fn outputs(&self) -> &Signature {
        &self.0.outputs
    }

    pub(crate) fn same_as(&self, other: &Tape) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Counts operations, instructions and memory.
    ///
    /// ```
    /// let tape = advm::record(&[1.0], |x| vec![if x[0] > 0.0 { x[0].sqrt() } else { x[0] }])?;
    /// assert_eq!(tape.inspect().guards, 1);
    /// # Ok::<(), advm::Error>(())
    /// ```
    pub fn inspect(&self) -> Inspection {
        let family = self.program().family();
        let total =
            |of: &dyn Fn(&Program) -> u64| family.iter().fold(0, |total, program| of(program).saturating_add(total));
        let structures = family.iter().flat_map(|program| &program.structures);
        let found: HashSet<_> =
            structures.filter(|own| own.is_found()).map(|own| Arc::as_ptr(&own.bodies[0])).collect();
        let declared = |of: fn(&Program) -> u64| {
            total(&|program| if found.contains(&std::ptr::from_ref(program)) { 0 } else { of(program) })
        };
        let bytes = |of: &dyn Fn(&Program) -> u64| total(of).saturating_mul(size_of::<f64>() as u64);
        let data = bytes(&|program| program.structures.iter().map(|structure| structure.data.len() as u64).sum());
        Inspection {
            operations: declared(Program::operations),
            instructions: total(&|program| program.summaries().map(|block| u64::from(block.instructions)).sum()),
            kernels: total(&|program| program.kernels.len() as u64),
            guards: declared(Program::guards),
            blocks: total(&|program| program.blocks.len() as u64),
            registers: total(&|program| (program.outline.slots - program.outline.ring).into()),
            ring: total(&|program| program.outline.ring.into()),
            adjoint_ram_bytes: bytes(&|program| program.plane_words(1) as u64),
            flat_ram_bytes: bytes(&|program| program.outline.recorded),
            bandwidth_ram_bytes: bytes(&|program| {
                program.outline.longest_edge.max(program.inputs.max(program.output_count) as u64)
            }),
            tape_bytes: data
                + total(&|program| {
                    program.summaries().map(|block| block.bytes).sum::<u64>() + program.kernels.bytes() as u64
                }),
            schedule: self.program().schedule(),
        }
    }
}

impl fmt::Debug for Tape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tape")
            .field("inputs", &self.inputs().len())
            .field("parameters", &self.parameters().len())
            .field("outputs", &self.outputs().len())
            .field("operations", &self.inspect().operations)
            .finish()
    }
}
