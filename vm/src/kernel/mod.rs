//! The inner loops, compiled once for each instruction set and chosen at run time.

mod buffer;
mod gather;
mod map;
mod singles;
mod tile;

pub(crate) use buffer::{Buffer, Stack};
pub(crate) use gather::Scattered;
pub(crate) use map::{Map, Stream};
pub(crate) use singles::{Files, pull_singles};
pub(crate) use tile::{Memory, Tiles};

use crate::elemental::{Elemental, MAX_ARITY, Op, Visitor};
use crate::error::{Error, Result};
use crate::real::{self, Target};
use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;
use std::sync::OnceLock;

/// A family of SIMD instructions. Primal results have the same bits on all of them.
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
        let named = std::env::var("ADVM_INSTRUCTION_SET").ok().and_then(|name| name.parse().ok());
        named.filter(|set| supported.contains(set)).or(supported.last().copied()).unwrap_or(Self::Portable)
    }

    fn is_supported(self) -> bool {
        let level = fearless_simd::Level::new();
        match self {
            Self::Portable => true,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2 => level.as_avx2().is_some(),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 => level.as_avx512().is_some(),
            #[cfg(target_arch = "aarch64")]
            Self::Neon => level.as_neon().is_some(),
            _ => false,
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

/// Asks for the memory some bytes away from an address, which need not exist. Processors are slow to
/// foresee a stream that is read in pieces, backwards, or across pages.
#[inline(always)]
pub(crate) fn prefetch<T>(near: *const T, bytes: isize) {
    let address = near.cast::<i8>().wrapping_offset(bytes);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is valid for any address, and every x86-64 processor has it.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address);
    }
    let _ = address;
}

/// Asks for the start of a list, or its end, which nothing that went before could fetch ahead.
#[inline]
pub(crate) fn prefetch_head<T>(list: &[T], forwards: bool) {
    let (ends, bytes) = (list.as_ptr_range(), size_of_val(list).min(CODE_AHEAD as usize) as isize);
    for offset in (0..bytes).step_by(64) {
        if forwards { prefetch(ends.start, offset) } else { prefetch(ends.end, -1 - offset) }
    }
}

/// How far ahead of a sweep instructions and slopes are fetched, in bytes.
pub(crate) const CODE_AHEAD: isize = 2048;
const SLOPES_AHEAD: isize = 8192;

/// The kernels of one instruction set.
pub(crate) struct Kernels {
    pub value: fn(Op, [f64; MAX_ARITY]) -> f64,
    /// By opcode, then for values and for dual numbers.
    pub maps: Vec<[map::Kernel; 2]>,
    /// For values and for dual numbers, then without and with saving slopes.
    pub singles: [[singles::Kernel; 2]; 2],
    /// For one lane and for more, then for values and for dual numbers.
    pub tiles: [[Tiles; 2]; 2],
    pub gather: gather::Kernel,
}

impl Kernels {
    #[inline]
    pub fn best() -> &'static Kernels {
        static BEST: OnceLock<&Kernels> = OnceLock::new();
        BEST.get_or_init(|| Self::of(InstructionSet::best()).expect("the best instruction set is supported"))
    }

    pub fn of(set: InstructionSet) -> Result<&'static Kernels> {
        static TABLES: [OnceLock<Kernels>; 4] = [const { OnceLock::new() }; 4];
        if !set.is_supported() {
            return Err(Error::Invalid(format!("this processor does not have {set}")));
        }
        Ok(TABLES[set as usize].get_or_init(|| match set {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2 => Self::compiled::<real::Avx2, real::Avx2>(),
            // Scalar code gains nothing from wider vectors, so it is not compiled again.
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512 => Self::compiled::<real::Avx512, real::Avx2>(),
            #[cfg(target_arch = "aarch64")]
            InstructionSet::Neon => Self::compiled::<real::Neon, real::Portable>(),
            _ => Self::compiled::<real::Portable, real::Portable>(),
        }))
    }

    fn compiled<Wide: Target, Narrow: Target>() -> Kernels {
        struct MapsOf<T>(PhantomData<T>);
        impl<T: Target> Visitor for MapsOf<T> {
            type Output = [map::Kernel; 2];
            fn visit<E: Elemental>(self) -> Self::Output {
                [map::kernel::<T, E, false>, map::kernel::<T, E, true>]
            }
        }
        assert!(Op::ALL.iter().enumerate().all(|(code, &op)| code == op as usize), "opcodes count from 0");
        Kernels {
            value: singles::value::<Narrow>,
            maps: Op::ALL.iter().map(|op| op.visit(MapsOf::<Wide>(PhantomData))).collect(),
            singles: [
                [singles::kernel::<Narrow, false, false>, singles::kernel::<Narrow, false, true>],
                [singles::kernel::<Narrow, true, false>, singles::kernel::<Narrow, true, true>],
            ],
            tiles: [
                [Tiles::of::<Wide, false, false>(), Tiles::of::<Wide, false, true>()],
                [Tiles::of::<Wide, true, false>(), Tiles::of::<Wide, true, true>()],
            ],
            gather: gather::kernel::<Wide>,
        }
    }
}
