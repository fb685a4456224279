//! What is kept of a trace that is in no followed loop: groups of operations, in the order in which they will run.
//!
//! A value is named by its position in the recording. What a body captures has a negative position.

use advm_ir::elemental::{MAX_ARITY, Op};
use advm_vm::Error;
use advm_vm::internal::{Extent, SpillFile};
use bytemuck::{Pod, Zeroable};
use std::ops::Range;

pub(crate) type Position = i64;

/// A constant of the window, a position near it, or one from its list of far ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Reference(pub u32);

impl Reference {
    const CONSTANT: u32 = 1 << 31;
    /// A near position is at most this far from the window's origin.
    pub const FAR: u32 = 1 << 30;

    #[inline(always)]
    pub fn constant(index: usize) -> Reference {
        Reference(index as u32 | Self::CONSTANT)
    }

    #[inline(always)]
    pub fn as_constant(self) -> Option<usize> {
        (self.0 >= Self::CONSTANT).then_some((self.0 & !Self::CONSTANT) as usize)
    }
}

/// A site's number above an opcode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Code(u32);

impl Code {
    #[inline(always)]
    pub fn new(op: Op, site: u32) -> Code {
        Code(site << 8 | op as u32)
    }

    #[inline(always)]
    pub fn op(self) -> Op {
        Op::from_code(self.0 as u8).unwrap_or(Op::Copy)
    }

    #[inline(always)]
    pub fn site(self) -> u32 {
        self.0 >> 8
    }
}

/// A step of a group.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Step {
    pub code: Code,
    /// A bit for each operand that has a derivative.
    pub active: u32,
    /// In row `r`, its result is `offset` after the position that reference `starts + r` names. In straight code, `offset`
    /// is the reference to it.
    pub starts: u32,
    pub offset: u32,
    /// An earlier step of the group or, with [`INPUT`], one of its inputs. In straight code, a place among the references.
    pub operands: [u32; MAX_ARITY],
}

pub(crate) const INPUT: u32 = 1 << 31;

/// What the rows of a group read from outside themselves.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Input {
    /// Among the references. A constant one names the first of all its constants.
    pub first: u32,
    /// One for all rows, or one for each.
    pub len: u32,
    /// If it has one reference, which is for the first row: the step of the row before that the other rows read.
    pub carried: u32,
}

pub(crate) const NOT_CARRIED: u32 = u32::MAX;

#[derive(Clone, Debug)]
pub(crate) enum Group {
    /// Steps that are in no loop.
    Straight {
        steps: Range<usize>,
        is_in_order: bool,
    },
    Rows(Rows),
    /// The next so many groups are the shapes of one batch.
    Batch(usize),
    Node(Node),
}

/// The same steps of trips that are alike.
#[derive(Clone, Debug)]
pub(crate) struct Rows {
    pub rows: usize,
    pub steps: Range<usize>,
    pub inputs: Range<usize>,
    /// Where the references hold a site for each step of each row, if the rows differ in those.
    pub sites: Option<usize>,
    /// Whether an input is a result of an earlier row that is not carried.
    pub reads_itself: bool,
    /// Whether the operations keep the order of the program, as the ring needs.
    pub is_in_order: bool,
}

/// One use of a structure.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub structure: u32,
    pub site: u32,
    /// Among the references. After them come as many that are 1 for an argument with a derivative, and otherwise 0.
    pub arguments: Range<usize>,
    pub results: Range<Position>,
}

#[derive(Default)]
pub(crate) struct Window {
    pub origin: Position,
    pub operations: u64,
    pub groups: Vec<Group>,
    pub steps: Vec<Step>,
    pub inputs: Vec<Input>,
    pub references: Vec<Reference>,
    pub constants: Vec<f64>,
    pub far: Vec<Position>,
}

impl Window {
    /// For a reference that is no constant.
    #[inline(always)]
    pub fn position(&self, Reference(index): Reference) -> Position {
        match index.checked_sub(Reference::FAR) {
            None => self.origin + Position::from(index),
            Some(far) => self.far[far as usize],
        }
    }

    /// Of a step's result in one row of its group.
    #[inline(always)]
    pub fn result(&self, step: &Step, row: usize) -> Position {
        self.origin + Position::from(self.references[step.starts as usize + row].0 + step.offset)
    }

    /// The parts that can go to a file.
    fn lists(&self) -> [&[u8]; 5] {
        use bytemuck::cast_slice as bytes;
        [bytes(&self.steps), bytes(&self.inputs), bytes(&self.references), bytes(&self.constants), bytes(&self.far)]
    }

    pub fn bytes(&self) -> usize {
        self.lists().iter().map(|list| list.len()).sum()
    }
}

/// A window, or its groups and where the rest is on disk.
pub(crate) struct StoredWindow {
    window: Window,
    extents: Vec<Extent>,
}

/// Past an allowance of memory, windows go to a temporary file.
pub(crate) struct Store {
    pub allowance: usize,
    pub spill: SpillFile,
}

impl Store {
    /// A longer list would not fit in a frame of the file.
    const MOST_SPILLED: usize = 1 << 27;

    pub fn keep(&mut self, window: Window) -> Result<StoredWindow, Error> {
        // Its lists have grown by doubling.
        self.allowance = self.allowance.saturating_sub(2 * window.bytes());
        if self.allowance > 0 || window.bytes() > Self::MOST_SPILLED {
            return Ok(StoredWindow { window, extents: Vec::new() });
        }
        let extents = window.lists().into_iter().map(|list| self.spill.append(list)).collect::<Result<_, _>>()?;
        let Window { origin, operations, groups, .. } = window;
        Ok(StoredWindow { window: Window { origin, operations, groups, ..Window::default() }, extents })
    }
}

impl StoredWindow {
    pub fn visit<T>(&self, work: impl FnOnce(&Window) -> T) -> Result<T, Error> {
        fn read<T: Pod>(extent: &Extent) -> Result<Vec<T>, Error> {
            extent.bytes().map(|bytes| bytemuck::pod_collect_to_vec(&bytes))
        }
        let [steps, inputs, references, constants, far] = &self.extents[..] else { return Ok(work(&self.window)) };
        Ok(work(&Window {
            groups: self.window.groups.clone(),
            steps: read(steps)?,
            inputs: read(inputs)?,
            references: read(references)?,
            constants: read(constants)?,
            far: read(far)?,
            ..self.window
        }))
    }
}
