//! Chooses the back end for a program, and keeps its compiled code.

use advm_backend::{Compiled, Variant, has_native_code};
use advm_ir::program::Program;
use advm_ir::{Error, Result};
use std::fmt;
use std::str::FromStr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

/// Compiling pays once a program has run this many operations, and so many more for each step of its kernels.
const COMPILING_WORK: u64 = 2048;
const WORK_FOR_EACH_STEP: u64 = 16;

/// A family of SIMD instructions. Results have the same bits on all of them.
///
/// `Portable` is the interpreter. `Avx2` is native code, and a set that has no back end of its own uses the best there is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InstructionSet {
    /// Plain code for any processor.
    Portable,
    /// x86-64 with AVX2 and FMA.
    Avx2,
    /// x86-64 with AVX-512.
    Avx512,
    /// 64-bit Arm.
    Neon,
}

impl InstructionSet {
    const NAMES: [(InstructionSet, &str); 4] =
        [(Self::Portable, "portable"), (Self::Avx2, "avx2"), (Self::Avx512, "avx512"), (Self::Neon, "neon")];

    /// Those that this processor has, slowest first.
    pub fn supported() -> Vec<InstructionSet> {
        Self::NAMES.iter().map(|&(set, _)| set).filter(|set| set.is_supported()).collect()
    }

    /// The default: the one that `ADVM_INSTRUCTION_SET` names if this processor has it, else the fastest.
    pub fn best() -> InstructionSet {
        let supported = Self::supported();
        Self::named().filter(|set| supported.contains(set)).or(supported.last().copied()).unwrap_or(Self::Portable)
    }

    fn named() -> Option<InstructionSet> {
        std::env::var("ADVM_INSTRUCTION_SET").ok()?.parse().ok()
    }

    fn is_supported(self) -> bool {
        match self {
            Self::Portable => true,
            Self::Avx2 => has_native_code(),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 => has_native_code() && is_x86_feature_detected!("avx512f"),
            _ => self == Self::Neon && cfg!(target_arch = "aarch64"),
        }
    }
}

impl fmt::Display for InstructionSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES[*self as usize].1)
    }
}

impl FromStr for InstructionSet {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = Self::NAMES.iter().find(|(_, known)| known.eq_ignore_ascii_case(name));
        found.map(|&(set, _)| set).ok_or_else(|| {
            Error::Invalid(format!("{name:?} is not an instruction set: use portable, avx2, avx512 or neon"))
        })
    }
}

/// How kernels are run. Neither setting changes a result that is a number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Settings {
    /// Whether to use native code. If nobody has said, a program gets it once that pays.
    pub native: Option<bool>,
    /// As in [`Recipe`](advm_ir::derive::Recipe).
    pub absorbs: bool,
}

impl Default for Settings {
    fn default() -> Settings {
        static NATIVE: OnceLock<Option<bool>> = OnceLock::new();
        let native = *NATIVE.get_or_init(|| InstructionSet::named().map(|set| set != InstructionSet::Portable));
        Settings { native, absorbs: true }
    }
}

/// Each with whether native code was asked for.
type Variants = Vec<(Variant, bool, Arc<Compiled>)>;

/// What all workspaces of a program share.
#[derive(Default)]
struct Shared {
    /// The operations that have been interpreted.
    work: AtomicU64,
    variants: Mutex<Variants>,
}

/// One workspace's view of the code of a program.
pub(crate) struct Code {
    shared: Arc<Shared>,
    variants: Variants,
    /// The work from which compiling pays, or 0 once that has been reached.
    threshold: u64,
    operations: u64,
}

impl Code {
    pub fn new(program: &Program) -> Code {
        Code {
            shared: program.attachment(Shared::default),
            variants: Vec::new(),
            threshold: COMPILING_WORK + WORK_FOR_EACH_STEP * program.kernels.steps() as u64,
            operations: program.summaries().map(|block| u64::from(block.operations)).sum(),
        }
    }

    /// Notes that the program is about to run at some points.
    #[inline]
    pub fn count_runs(&mut self, points: usize) {
        if self.threshold != 0 {
            let work = self.operations.saturating_mul(points as u64);
            if self.shared.work.fetch_add(work, Ordering::Relaxed).saturating_add(work) >= self.threshold {
                self.threshold = 0;
            }
        }
    }

    /// Notes that it will run so often, which may be reason enough to compile at once.
    pub fn expect_runs(&mut self, runs: usize) {
        if self.operations.saturating_mul(runs as u64) >= self.threshold {
            self.threshold = 0;
        }
    }

    /// Whether native code would be asked for after some more work.
    pub fn wants_native_after(&self, settings: Settings, work: u64) -> bool {
        settings.native.unwrap_or(self.shared.work.load(Ordering::Relaxed).saturating_add(work) >= self.threshold)
    }

    /// Compiles at the first use.
    #[inline]
    pub fn get(&mut self, program: &Program, variant: Variant, native: Option<bool>) -> Result<&Compiled> {
        let native = native.unwrap_or(self.threshold == 0);
        let known = match self.variants.iter().position(|known| (known.0, known.1) == (variant, native)) {
            Some(known) => known,
            None => self.fetch(program, variant, native)?,
        };
        Ok(&self.variants[known].2)
    }

    /// Code that has run, and that no other will replace.
    pub fn settled(&self, variant: Variant, native: Option<bool>) -> Option<Arc<Compiled>> {
        let native = native.or((self.threshold == 0).then_some(true))?;
        self.variants.iter().find(|known| (known.0, known.1) == (variant, native)).map(|known| known.2.clone())
    }

    #[cold]
    fn fetch(&mut self, program: &Program, variant: Variant, native: bool) -> Result<usize> {
        let mut shared = self.shared.variants.lock().unwrap_or_else(PoisonError::into_inner);
        let known = shared.iter().position(|known| (known.0, known.1) == (variant, native)).unwrap_or(shared.len());
        if known == shared.len() {
            shared.push((variant, native, Arc::new(Compiled::new(&program.kernels, variant, native)?)));
        }
        self.variants.retain(|other| other.0 != variant);
        self.variants.push(shared[known].clone());
        Ok(self.variants.len() - 1)
    }
}
