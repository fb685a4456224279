//! The kernels of a program, each stored once.

use crate::derive::Form;
use crate::error::{Error, Result};
use crate::kernel::{Kernel, Tables, Target};
use hashbrown::{DefaultHashBuilder, HashTable};
use std::hash::BuildHasher;
use std::ops::Deref;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

/// The most steps in all the kernels of a program.
pub const MAX_KERNEL_STEPS: usize = 1 << 20;

/// A valid kernel, with what follows from it.
#[derive(Debug)]
pub struct StoredKernel {
    kernel: Kernel,
    tables: Tables,
    /// The first step that hands something on which is no fold.
    recurrence: Option<u16>,
    guards: u32,
    cost: u32,
    /// One by one, and in lanes. A form exists once a map uses it.
    forms: [OnceLock<Form>; 2],
}

impl Deref for StoredKernel {
    type Target = Kernel;

    #[inline]
    fn deref(&self) -> &Kernel {
        &self.kernel
    }
}

impl StoredKernel {
    fn new(kernel: Kernel) -> Result<StoredKernel> {
        kernel.validate()?;
        let carried = (0..).zip(&kernel.carries).find(|&(number, _)| kernel.fold_term(number).is_none());
        let is_carried = |step: u16| kernel.carries.iter().any(|carry| carry.next == step);
        let kept = kernel.results.iter().find(|result| result.target == Target::Last && !is_carried(result.step));
        Ok(StoredKernel {
            tables: kernel.tables(),
            recurrence: carried.map(|(_, carry)| carry.next).or(kept.map(|result| result.step)),
            guards: kernel.steps.iter().filter(|step| step.op.is_guard()).count() as u32,
            cost: kernel.steps.iter().map(|step| step.op.cost()).sum(),
            forms: Default::default(),
            kernel,
        })
    }

    #[inline]
    pub fn tables(&self) -> &Tables {
        &self.tables
    }

    /// The form, if a map uses it.
    #[inline]
    pub fn form(&self, in_lanes: bool) -> Option<&Form> {
        self.forms[usize::from(in_lanes)].get()
    }

    pub(super) fn use_form(&self, in_lanes: bool) -> &Form {
        self.forms[usize::from(in_lanes)].get_or_init(|| Form::new(&self.kernel, &self.tables, in_lanes))
    }

    pub(super) fn recurrence(&self) -> Option<u16> {
        self.recurrence
    }

    pub(super) fn guards(&self) -> u32 {
        self.guards
    }

    pub(super) fn cost(&self) -> u32 {
        self.cost
    }
}

/// A table that only grows, so a kernel keeps its number.
#[derive(Debug)]
pub struct Kernels {
    list: Vec<StoredKernel>,
    numbers: HashTable<u32>,
    hasher: DefaultHashBuilder,
    steps: usize,
    identity: u64,
}

impl Default for Kernels {
    fn default() -> Kernels {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let identity = NEXT.fetch_add(1, Ordering::Relaxed);
        Kernels { list: Vec::new(), numbers: HashTable::new(), hasher: Default::default(), steps: 0, identity }
    }
}

impl Deref for Kernels {
    type Target = [StoredKernel];

    #[inline]
    fn deref(&self) -> &[StoredKernel] {
        &self.list
    }
}

impl Kernels {
    /// Unique in the process.
    #[inline]
    pub fn identity(&self) -> u64 {
        self.identity
    }

    /// Of all kernels.
    #[inline]
    pub fn steps(&self) -> usize {
        self.steps
    }

    /// Roughly, the memory that they take.
    pub fn bytes(&self) -> usize {
        self.list.len() * size_of::<StoredKernel>() + self.steps * 2 * size_of::<crate::kernel::Step>()
    }

    /// The most steps to give a kernel of code that is in no loop. Such code may never repeat, so as the table fills it
    /// is cut into ever shorter kernels, which must.
    pub fn straight_steps(&self) -> usize {
        match self.steps {
            ..0x8000 => 128,
            0x8000..0x1_0000 => 16,
            0x1_0000..0x2_0000 => 4,
            _ => 1,
        }
    }

    /// Whether new kernels must have one step and plain columns. There are too few such kernels to pass the limit.
    pub fn is_crowded(&self) -> bool {
        self.steps >= MAX_KERNEL_STEPS / 4
    }

    fn find(&self, kernel: &Kernel) -> Option<u32> {
        self.numbers.find(self.hasher.hash_one(kernel), |&number| self.list[number as usize].kernel == *kernel).copied()
    }

    /// Validates a kernel, and gives it the next number.
    pub fn push(&mut self, kernel: Kernel) -> Result<u32> {
        crate::require!(
            self.steps + kernel.steps.len() <= MAX_KERNEL_STEPS,
            "the kernels have more than {MAX_KERNEL_STEPS} steps"
        );
        let (number, hash) = (self.list.len() as u32, self.hasher.hash_one(&kernel));
        self.steps += kernel.steps.len();
        self.list.push(StoredKernel::new(kernel)?);
        self.numbers.insert_unique(hash, number, |&number| self.hasher.hash_one(&self.list[number as usize].kernel));
        Ok(number)
    }
}

/// Where new maps find their kernels.
pub enum Table<'a> {
    Growing(&'a mut Kernels),
    /// For a block that is read again, whose kernels are all known.
    Complete(&'a Kernels),
}

impl Table<'_> {
    #[inline]
    pub fn kernels(&self) -> &Kernels {
        match self {
            Table::Growing(kernels) => kernels,
            Table::Complete(kernels) => kernels,
        }
    }

    pub(super) fn number(&mut self, kernel: &Kernel) -> Result<u32> {
        match (self.kernels().find(kernel), self) {
            (Some(number), _) => Ok(number),
            (None, Table::Growing(kernels)) => kernels.push(kernel.clone()),
            (None, Table::Complete(_)) => Err(Error::corrupt("it changed after it was loaded")),
        }
    }
}
