//! Windows of the trace, which are kept in memory or in a temporary file.

use super::sites::Class;
use crate::value::{Id, Var};
use advm_ir::elemental::MAX_ARITY;
use advm_vm::Error;
use advm_vm::internal::{Extent, SpillFile, prefer_huge_pages};

/// An operand: an operation of the same window, a value from before it, or a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reference(pub u32);

impl Reference {
    const CONSTANT: u32 = 1 << 31;
    const IMPORT: u32 = 1 << 30;
    const ACTIVE: u32 = 1 << 29;
    /// Counts as a constant.
    pub const UNUSED: Reference = Reference(Self::CONSTANT | Self::IMPORT);

    #[inline(always)]
    pub fn local(index: u32, active: bool) -> Reference {
        Reference(index | (u32::from(active) * Self::ACTIVE))
    }

    #[inline(always)]
    pub fn import(index: u32, active: bool) -> Reference {
        Reference(Self::local(index, active).0 | Self::IMPORT)
    }

    #[inline(always)]
    pub fn constant(index: u32) -> Reference {
        Reference(index | Self::CONSTANT)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        (self.0 & (Self::ACTIVE - 1)) as usize
    }

    #[inline(always)]
    pub fn is_constant(self) -> bool {
        self.0 & Self::CONSTANT != 0
    }

    #[inline(always)]
    pub fn is_import(self) -> bool {
        self.0 & Self::IMPORT != 0
    }

    /// A constant or an import.
    #[inline(always)]
    pub fn is_outside(self) -> bool {
        self.0 >= Self::IMPORT
    }

    #[inline(always)]
    pub fn is_active(self) -> bool {
        self.0 & Self::ACTIVE != 0
    }

    #[inline(always)]
    pub fn active_if(self, active: bool) -> Reference {
        Reference(self.0 & !(u32::from(!active) * Self::ACTIVE))
    }

    #[inline(always)]
    pub fn with_index(self, index: u32) -> Reference {
        Reference(self.0 & !(Self::ACTIVE - 1) | index)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Operation {
    pub class: Class,
    pub operands: [Reference; MAX_ARITY],
}

impl Operation {
    /// Visits the operands that are no constants, with their numbers.
    #[inline(always)]
    pub fn each_recorded(&self, mut visit: impl FnMut(usize, Reference)) {
        for (k, operand) in self.operands.into_iter().enumerate() {
            if !operand.is_constant() {
                visit(k, operand);
            }
        }
    }
}

/// One use of a structure.
pub(crate) struct NodeUse {
    pub structure: u32,
    pub site: u32,
    pub arguments: Vec<Var>,
    pub first_result: Id,
    pub results: u32,
}

/// Consecutive operations, or else one node.
#[derive(Default)]
pub(crate) struct Window {
    /// The number of the first operation.
    pub first: u64,
    pub operations: Vec<Operation>,
    /// In the order of their use.
    pub constants: Vec<f64>,
    pub imports: Vec<Id>,
    pub node: Option<Box<NodeUse>>,
    /// What the backward pass found out about each value. A window that comes from the file has none.
    pub flags: Vec<u8>,
}

impl Window {
    #[inline]
    pub fn reserve(&mut self, operations: usize, constants: usize) {
        fn grow<T>(list: &mut Vec<T>, more: usize) {
            if list.capacity() - list.len() < more {
                list.reserve(more);
                prefer_huge_pages(list.as_ptr(), list.capacity());
            }
        }
        grow(&mut self.operations, operations);
        grow(&mut self.constants, constants);
    }

    /// The rarest class that recurs to the end, and the last wait for it. It belongs to the outermost loop. Of several, it
    /// is one that adds to its own last result, since a trip most often ends with that.
    pub fn seam(&self, classes: usize) -> Option<(Class, usize)> {
        let len = self.operations.len();
        // For each class: the operation where it was last met, and its shortest and its last wait.
        let mut waits = vec![(None, usize::MAX, 0); if classes < len { classes } else { return None }];
        for (at, operation) in self.operations.iter().enumerate() {
            let (last, shortest, latest) = &mut waits[operation.class.number()];
            if let Some(wait) = last.replace(at).map(|before| at - before) {
                (*shortest, *latest) = (wait.min(*shortest), wait);
            }
        }
        let recurring = waits.into_iter().filter_map(|(last, shortest, wait)| {
            let last = last.filter(|last| len - last <= wait && wait <= len / 2)?;
            let adds = self.operations[last]
                .operands
                .iter()
                .any(|operand| !operand.is_outside() && operand.index() == last - wait);
            Some((shortest.ilog2(), adds, last, wait))
        });
        recurring.max().map(|(.., last, wait)| (self.operations[last].class, wait))
    }

    fn bytes(&self) -> usize {
        let arguments = self.node.as_ref().map_or(0, |node| size_of_val(&node.arguments[..]));
        self.operations.len() * (size_of::<Operation>() + 1)
            + size_of_val(&self.constants[..])
            + size_of_val(&self.imports[..])
            + arguments
    }

    /// Operands are written relative to their operation, so that the trips of a loop look alike.
    fn encode(&mut self) -> Vec<u8> {
        let mut words: Vec<[u8; 8]> = Vec::with_capacity(self.bytes() / 8 + 4);
        let arguments = self.node.as_mut().map(|node| std::mem::take(&mut node.arguments)).unwrap_or_default();
        let lengths = [self.operations.len(), self.constants.len(), self.imports.len()];
        words.extend(lengths.map(|len| (len as u64).to_le_bytes()));
        for (at, operation) in std::mem::take(&mut self.operations).into_iter().enumerate() {
            let [a, b, c] = operation.operands.map(|operand| u64::from(relative(operand, at, 0).0));
            words.extend([u64::from(operation.class.0) | a << 32, b | c << 32].map(u64::to_le_bytes));
        }
        words.extend(std::mem::take(&mut self.constants).into_iter().map(f64::to_le_bytes));
        words.extend(std::mem::take(&mut self.imports).into_iter().map(|id| id.0.to_le_bytes()));
        words.extend(arguments.iter().flat_map(|var| [var.id.0.to_le_bytes(), var.value.to_le_bytes()]));
        words.into_flattened()
    }

    fn decode(&mut self, bytes: &[u8]) {
        let (lengths, mut words) = bytes.as_chunks::<8>().0.split_at(3);
        let mut take = |count: usize| words.split_off(..count).expect("the frame is what was written");
        let [operations, constants, imports] = [0, 1, 2].map(|k| u64::from_le_bytes(lengths[k]) as usize);
        let mut used = 0;
        let operations = take(2 * operations).as_flattened().as_chunks::<4>().0.as_chunks::<4>().0.iter().enumerate();
        self.operations.extend(operations.map(|(at, fields)| {
            let [class, operands @ ..] = fields.map(u32::from_le_bytes);
            let operands = operands.map(|operand| {
                let operand = relative(Reference(operand), at, used);
                used += u32::from(operand.is_constant() && !operand.is_import());
                operand
            });
            Operation { class: Class(class), operands }
        }));
        self.constants.extend(take(constants).iter().map(|&word| f64::from_le_bytes(word)));
        self.imports.extend(take(imports).iter().map(|&word| Id(u64::from_le_bytes(word))));
        if let Some(node) = &mut self.node {
            let arguments = words.as_chunks().0.iter();
            node.arguments = arguments
                .map(|&[id, value]| Var { id: Id(u64::from_le_bytes(id)), value: f64::from_le_bytes(value) })
                .collect();
        }
    }
}

/// Turns an index into a distance and back. A constant gets the index given.
#[inline(always)]
fn relative(operand: Reference, at: usize, constant: u32) -> Reference {
    match (operand.is_import(), operand.is_constant()) {
        (true, _) => operand,
        (false, true) => operand.with_index(constant),
        (false, false) => operand.with_index((at - operand.index()) as u32),
    }
}

/// The finished windows. Past an allowance of memory, their contents go to a temporary file.
pub(crate) struct Windows {
    windows: Vec<(Window, Option<Extent>)>,
    allowance: usize,
    spill: SpillFile,
    /// The window that was last read back.
    loaded: Window,
}

impl Windows {
    /// A node with more arguments than this would not fit in a frame of the file.
    const MOST_SPILLED: usize = 1 << 27;

    pub fn new(allowance: usize) -> Windows {
        Windows { windows: Vec::new(), allowance, spill: SpillFile::default(), loaded: Window::default() }
    }

    pub fn len(&self) -> usize {
        self.windows.len()
    }

    pub fn push(&mut self, mut window: Window) -> Result<(), Error> {
        self.allowance = self.allowance.saturating_sub(window.bytes());
        let spills = self.allowance == 0 && window.bytes() < Self::MOST_SPILLED;
        let extent = spills.then(|| self.spill.append(&window.encode())).transpose()?;
        self.windows.push((window, extent));
        Ok(())
    }

    /// Lends a window to `work`. With `again` it can be visited once more.
    pub fn visit<T>(&mut self, number: usize, again: bool, work: impl FnOnce(&mut Window) -> T) -> Result<T, Error> {
        let (window, extent) = &mut self.windows[number];
        let Some(extent) = extent else {
            return Ok(if again { work(window) } else { work(&mut std::mem::take(window)) });
        };
        let loaded = &mut self.loaded;
        (loaded.first, loaded.node) = (window.first, window.node.take());
        loaded.operations.clear();
        loaded.constants.clear();
        loaded.imports.clear();
        loaded.flags.clear();
        loaded.decode(&extent.bytes()?);
        let result = work(loaded);
        window.node = loaded.node.take().map(|node| Box::new(NodeUse { arguments: Vec::new(), ..*node }));
        Ok(result)
    }
}
