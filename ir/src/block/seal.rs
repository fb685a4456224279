//! Makes blocks, with the checks that the back ends rely on.

use super::frame::Frames;
use super::lanes::Prover;
use super::marks::Marks;
use super::{
    Block, Instruction, Kernels, MAX_BLOCK, MAX_SLOTS, Map, MapView, Node, NodeSummary, Operand, Pools, Sites, Slots,
    Span, span,
};
use crate::error::{Error, Result};
use crate::kernel::{Column, LANES, MAX_ROWS};
use crate::require;
use crate::room::Room;
use std::ops::Range;

const DISPATCH_CYCLES: u32 = 30;
/// What the marks and the frames may take for each slot.
const SLOT_BYTES: usize = 20;

/// Takes instructions one by one. What they refer to must be in [`pools`](Self::pools) first.
#[derive(Default)]
pub struct Sealer {
    block: Block,
    slots: u32,
    /// The slots that there is room to keep track of.
    covered: usize,
    allows_lanes: bool,
    /// The slots that the block has read or written.
    known: Marks,
    prover: Prover,
    frames: Frames,
}

/// Adds to the pools. What is there already cannot be changed, since it has been validated.
impl Sealer {
    pub fn pools(&self) -> &Pools {
        &self.block.pools
    }

    #[inline]
    pub fn add_constants(&mut self, values: impl IntoIterator<Item = f64>) -> u32 {
        append(&mut self.block.pools.constants, values)
    }

    #[inline]
    pub fn add_indices(&mut self, values: impl IntoIterator<Item = u32>) -> u32 {
        append(&mut self.block.pools.indices, values)
    }

    #[inline]
    pub fn add_sites(&mut self, values: impl IntoIterator<Item = u32>) -> u32 {
        append(&mut self.block.pools.sites, values)
    }
}

#[inline]
fn append<T>(pool: &mut Vec<T>, values: impl IntoIterator<Item = T>) -> u32 {
    let first = pool.len();
    pool.extend(values);
    first as u32
}

/// One more than the highest of some slots.
fn end_of(slots: Slots<'_>, rows: usize) -> Result<usize> {
    let highest = match slots {
        Slots::Strided { first, stride } => {
            let last = i64::from(first) + i64::from(stride) * (rows as i64 - 1);
            require!(last >= 0, "a slot is out of range");
            last.max(first.into()) as u64
        }
        Slots::Listed { list, step } => (0..rows).fold(0, |highest, row| list[row * step].max(highest)).into(),
    };
    require!(highest < MAX_SLOTS.into(), "a slot is out of range");
    Ok(highest as usize + 1)
}

/// Returns the length of a list, and one more than its highest slot.
fn measure_list(list: &[Span], pools: &Pools) -> Result<(u32, usize)> {
    let (mut total, mut end) = (0, 0);
    for &Span { operand, len, active } in list {
        require!(len > 0 && len <= MAX_SLOTS - total, "a list is empty or too long");
        require!(!(active && operand.is_constant()), "a constant is differentiated");
        let is_in_pool = match operand {
            Operand::Slots { .. } => true,
            Operand::Gather(first) => span(first, len).end <= pools.indices.len(),
            Operand::Constant(index) => (index as usize) < pools.constants.len(),
            Operand::Constants(first) => span(first, len).end <= pools.constants.len(),
        };
        require!(is_in_pool, "a constant or an index is out of range");
        end = operand.slots(&pools.indices).map_or(Ok(0), |slots| end_of(slots, len as usize))?.max(end);
        total += len;
    }
    Ok((total, end))
}

/// Checks a list that refers to slots alone, and returns its length.
pub fn validate_list(list: &[Span], slots: u32) -> Result<usize> {
    let (len, end) = measure_list(list, &Pools::default())?;
    require!(end <= slots as usize, "a slot is out of range");
    Ok(len as usize)
}

/// Returns one more than the highest slot.
fn measure_map(view: MapView<'_>) -> Result<usize> {
    let (MapView { map, kernel, pools }, rows) = (view, view.rows());
    let (tables, site_rows) = (kernel.tables(), if map.sites.per_row { rows } else { 1 });
    require!(
        map.indices as usize + usize::from(tables.bases) + rows * usize::from(tables.listed) <= pools.indices.len()
            && span(map.constants, tables.constants.into()).end <= pools.constants.len()
            && map.sites.first as usize + site_rows * kernel.steps.len() <= pools.sites.len(),
        "a constant, an index or a site is out of range"
    );
    let mut end = 0;
    for (number, &column) in kernel.columns.iter().enumerate() {
        if let Some(slots) = view.column(number) {
            end = end.max(end_of(slots, rows)?);
        } else if column == Column::Constants {
            let last = view.base(tables.columns[number]) as usize + rows;
            require!(last <= pools.constants.len(), "a constant is out of range");
        }
    }
    (0..kernel.results.len()).try_fold(end, |end, result| Ok(end.max(end_of(view.result(result), rows)?)))
}

/// Notes the slots that the block has not met yet.
fn read(known: &mut Marks, reads: &mut Vec<Range<u32>>, slots: Slots<'_>, rows: usize) {
    for &slot in known.add(slots, rows) {
        match reads.last_mut() {
            Some(last) if last.end == slot => last.end += 1,
            _ => reads.push(slot..slot + 1),
        }
    }
}

impl Sealer {
    /// Starts a block of a program that has so many slots, and drops any that was left unfinished.
    pub fn start(&mut self, kernels: &Kernels, slots: u32, allows_lanes: bool) {
        self.block = Block::empty(kernels.identity());
        (self.slots, self.allows_lanes) = (slots.min(MAX_SLOTS), allows_lanes);
        self.known.empty();
        self.frames.finish();
    }

    /// So far.
    pub fn operations(&self) -> usize {
        self.block.summary.operations as usize
    }

    /// So far, in the frame of an ordinary adjoint.
    pub fn frame_words(&self) -> usize {
        self.frames.words()[0] as usize
    }

    /// The part of that which would be the same if the block were cut.
    pub fn own_frame_words(&self) -> usize {
        self.frames.own_words() as usize
    }

    fn count(&mut self, operations: usize, end: usize) -> Result<()> {
        let summary = &mut self.block.summary;
        require!(summary.operations as usize + operations <= MAX_BLOCK, "a block has more than {MAX_BLOCK} operations");
        require!(end <= self.slots as usize, "a slot is out of range");
        summary.operations += operations as u32;
        summary.instructions += 1;
        summary.cycles += DISPATCH_CYCLES;
        summary.slots = summary.slots.max(end as u32);
        if end > self.covered {
            Room::new("load the tape").take(SLOT_BYTES * end)?;
            self.covered = end.max(2 * self.covered).min(self.slots as usize);
            self.known.cover(self.covered);
            self.frames.cover(self.covered);
        }
        Ok(())
    }

    pub fn push_map(
        &mut self,
        kernels: &Kernels,
        number: u32,
        rows: usize,
        [indices, constants]: [u32; 2],
        sites: Sites,
    ) -> Result<()> {
        assert_eq!(kernels.identity(), self.block.table, "a block keeps to one table of kernels");
        let kernel = kernels.get(number as usize).ok_or_else(|| Error::corrupt("a map has no kernel"))?;
        require!((1..=MAX_ROWS).contains(&rows), "a map has {rows} rows, not 1 to {MAX_ROWS}");
        let mut map = Map {
            kernel: number,
            rows: rows as u16,
            in_lanes: false,
            indices,
            constants,
            sites,
            frame: [0; 2],
            copies: [0; 2],
        };
        let (operations, end) =
            (rows * kernel.steps.len(), measure_map(MapView { map: &map, kernel, pools: &self.block.pools })?);
        self.count(operations, end)?;

        let Block { pools, reads, summary, instructions, .. } = &mut self.block;
        let view = MapView { map: &map, kernel, pools };
        let in_lanes = self.allows_lanes && self.prover.prove(view, end).is_ok();
        let form = kernel.use_form(in_lanes);
        let [frame, copies] = self.frames.place(view, form);
        // Where rows read each other's results, this takes some slots for read that are not.
        for slots in (0..kernel.columns.len()).filter_map(|column| view.column(column)) {
            read(&mut self.known, reads, slots, rows);
        }
        for result in 0..kernel.results.len() {
            summary.kept_slots = summary.kept_slots.min(self.frames.write(view.result(result), rows));
            self.known.set(view.result(result), rows, true);
        }
        let accesses = (kernel.columns.len() + kernel.results.len()) as u32;
        summary.cycles += (kernel.cost() + accesses) * rows as u32 / if in_lanes { 8 } else { 2 };
        summary.guards += kernel.guards() * rows as u32;
        summary.wide_operations += if in_lanes && rows >= 2 * LANES { operations as u32 } else { 0 };
        summary.has_lanes |= in_lanes;
        summary.buffers = summary.buffers.max((form.buffers.len() * rows.next_multiple_of(LANES)) as u32);
        (map.in_lanes, map.frame, map.copies) = (in_lanes, frame, copies);
        instructions.push(Instruction::Map(map));
        Ok(())
    }

    /// This visits every slot that the node names, so a reader first checks it against its structure.
    pub fn push_node(&mut self, node: Node) -> Result<()> {
        let (arguments, end) = measure_list(&node.arguments, &self.block.pools)?;
        let results = span(node.result, node.results);
        self.count(1, end.max(results.end))?;
        let Block { pools, reads, summary, instructions, .. } = &mut self.block;
        for span in &node.arguments {
            if let Some(slots) = span.operand.slots(&pools.indices) {
                read(&mut self.known, reads, slots, span.len as usize);
            }
        }
        let written = Slots::Strided { first: node.result, stride: 1 };
        summary.kept_slots = summary.kept_slots.min(self.frames.write(written, results.len()));
        self.known.set(written, results.len(), true);
        summary.nodes.push(NodeSummary {
            structure: node.structure,
            arguments,
            results: node.results,
            active: node.is_active(),
        });
        summary.bytes += (size_of::<Node>() + size_of_val(&node.arguments[..])) as u64;
        instructions.push(Instruction::Node(Box::new(node)));
        Ok(())
    }

    /// Ends the block, and starts the next of the same program.
    pub fn finish(&mut self) -> Block {
        fn trim<T>(list: &mut Vec<T>) -> usize {
            list.shrink_to_fit();
            size_of_val(&list[..])
        }
        let next = Block::empty(self.block.table);
        let mut block = std::mem::replace(&mut self.block, next);
        self.known.empty();
        let Block { instructions, pools, copies, reads, summary, .. } = &mut block;
        (summary.frames, *copies) = (self.frames.words(), self.frames.finish());
        summary.reads = reads.iter().map(|range| range.len() as u32).sum();
        // Lanes read whole vectors, also at the end of the constants.
        pools.constants.extend([0.0; LANES]);
        let lists = trim(instructions) + trim(reads) + copies.iter_mut().map(trim).sum::<usize>();
        let pools = trim(&mut pools.constants) + trim(&mut pools.indices) + trim(&mut pools.sites);
        summary.bytes += (size_of::<Block>() + lists + pools) as u64;
        block
    }
}
