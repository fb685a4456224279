//! Joins trips of a serial loop whose body fills its own lanes: the maps of one trip follow those of the one before in one block.
//!
//! Trips take turns to write two copies of the body's slots, so each reads the state where the one before has left it. The
//! block's frame has what they all read only once.
//!
//! ```text
//! slots   index, data, values by trip | state | shared | even trips | odd trips | collected and terms by trip
//! ```

use advm_ir::Result;
use advm_ir::block::{Block, Instruction, Kernels, MAX_SLOTS, MapView, Operand, Sealer, Sketch, Slots, Span, Table};
use advm_ir::elemental::{MAX_ARITY, Op};
use advm_ir::kernel::{Column, LANES, Target, Value};
use advm_ir::program::{Layout, Outline, Program, Stored};

const MOST_TRIPS: usize = 16;
/// The most numbers in the frames of the trips, were they apart, and the most instructions and slots in one trip.
const FRAME_WORDS: usize = 1 << 14;
const MOST_INSTRUCTIONS: usize = 1 << 8;
const MOST_SLOTS: usize = 1 << 14;
/// Each collected value or term takes a copy, which must cost little beside the trip.
const MOST_COPIES: usize = 64;

pub(super) struct Joined {
    pub program: Program,
    pub trips: usize,
    /// The state after an even trip, and after an odd one.
    pub states: [Vec<Span>; 2],
}

struct Renaming {
    /// By slot of the body: where the trip at hand has it.
    slots: Vec<u32>,
}

impl Renaming {
    /// Nothing unless slots that were evenly spaced still are, as the kernel expects.
    fn base(&self, slots: Slots<'_>, rows: usize) -> Option<u32> {
        let Slots::Strided { stride, .. } = slots else { return None };
        let first = self.slots[slots.get(0)];
        let renamed = Slots::Strided { first, stride };
        (0..rows).all(|row| self.slots[slots.get(row)] as usize == renamed.get(row)).then_some(first)
    }

    /// A map's bases and listed slots.
    fn indices(&self, view: MapView<'_>) -> Option<Vec<u32>> {
        let (tables, rows) = (view.kernel.tables(), view.rows());
        let mut indices: Vec<u32> = (0..tables.bases).map(|at| view.base(at)).collect();
        for (number, &column) in view.kernel.columns.iter().enumerate() {
            let base = |number: usize| self.base(view.column(number)?, rows);
            match column {
                Column::Uniform | Column::Strided(_) => indices[usize::from(tables.columns[number])] = base(number)?,
                Column::Shifted { of, by } if base(number)? != base(of.into())? + u32::from(by) => return None,
                _ => {}
            }
        }
        for (number, _) in view.kernel.results.iter().enumerate().filter(|(_, own)| own.target != Target::Listed) {
            indices[usize::from(tables.results[number])] = self.base(view.result(number), rows)?;
        }
        let listed = &view.pools.indices[view.map.indices as usize + indices.len()..];
        indices.extend(listed[..rows * usize::from(tables.listed)].iter().map(|&slot| self.slots[slot as usize]));
        Some(indices)
    }

    /// Appends one trip. Returns whether its maps could keep their kernels.
    fn append(&self, body: &Program, block: &Block, kernels: &Kernels, sealer: &mut Sealer) -> Result<bool> {
        for instruction in block.instructions() {
            let Instruction::Map(map) = instruction else { return Ok(false) };
            let Some(indices) = self.indices(body.view(block, map)) else { return Ok(false) };
            let indices = sealer.add_indices(indices);
            sealer.push_map(kernels, map.kernel, map.rows.into(), [indices, map.constants], map.sites)?;
        }
        Ok(true)
    }
}

fn run(first: usize, len: usize, active: bool) -> Span {
    Span { operand: Operand::Slots { first: first as u32, stride: 1 }, len: len as u32, active }
}

/// Nothing where joining is not possible, or would not pay.
pub(super) fn join(body: &Program, layout: Layout) -> Result<Option<Joined>> {
    let [Stored::Resident(block)] = &body.blocks[..] else { return Ok(None) };
    let trips = (FRAME_WORDS / (block.summary().frames[0] as usize + 1)).min(MOST_TRIPS).min(layout.trips / 4);
    let is_small = block.instructions().len() <= MOST_INSTRUCTIONS
        && body.slots().max(layout.state) <= MOST_SLOTS
        && body.work <= 1 << 16
        && layout.collected + layout.sums <= MOST_COPIES;
    if trips < 2 || !is_small || !body.keeps_inputs() || !body.schedule().allows_lanes() {
        return Ok(None);
    }
    let each_output = |&Span { operand, len, active }: &Span| {
        (0..len as usize).filter_map(move |at| Some((operand.slots(&[])?.get(at), active)))
    };
    let outputs: Vec<(usize, bool)> = body.outputs.iter().flat_map(each_output).collect();
    let (state, others) = outputs.split_at(layout.state);
    // The next trip would add to the adjoint of a passive value, and an input that is handed on would be overwritten.
    if !state.iter().all(|&(slot, active)| active && slot >= body.inputs) {
        return Ok(None);
    }

    let per_trip = 1 + layout.data + layout.values;
    let inputs = body.inputs + per_trip * (trips - 1);
    // The copies keep the alignment that the body's slots have.
    let shift = (inputs - body.inputs).next_multiple_of(LANES);
    let area = (body.slots() - body.inputs).next_multiple_of(LANES);
    let (own, first_column) =
        (|slot: usize, trip: usize| slot + shift + trip % 2 * area, body.inputs + shift + 2 * area);
    let (mut kernels, mut sealer, mut sketch) = (Kernels::default(), Sealer::default(), Sketch::default());
    body.kernels.iter().try_for_each(|kernel| kernels.push((**kernel).clone()).map(drop))?;
    sealer.start(&kernels, MAX_SLOTS, true);
    sealer.add_constants(block.pools().constants.iter().copied());
    sealer.add_sites(block.pools().sites.iter().copied());
    for trip in 0..trips {
        let rename = |slot: usize| match slot.checked_sub(per_trip) {
            None => slot * trips + trip,
            Some(at) if at < layout.state && trip > 0 => own(state[at].0, trip - 1),
            Some(at) if slot < body.inputs => per_trip * trips + at,
            Some(_) => own(slot, trip),
        };
        let renaming = Renaming { slots: (0..body.slots()).map(|slot| rename(slot) as u32).collect() };
        if !renaming.append(body, block, &kernels, &mut sealer)? {
            return Ok(None);
        }
        sketch.start(1, false);
        for (column, &(slot, active)) in others.iter().enumerate() {
            let source = Value::Column(sketch.slots(&[renaming.slots[slot]]));
            let step = sketch.step(Op::Copy, active.into(), [source; MAX_ARITY]);
            sketch.result(step, &[(first_column + column * trips + trip) as u32]);
        }
        if !others.is_empty() {
            sketch.finish(&mut Table::Growing(&mut kernels), &mut sealer, &vec![u32::MAX - 1; others.len()])?;
        }
    }

    let states = [0, 1].map(|trip| {
        let stretches = state.chunk_by(|a, b| a.0 + 1 == b.0);
        stretches.map(|stretch| run(own(stretch[0].0, trip), stretch.len(), true)).collect::<Vec<_>>()
    });
    let columns = (first_column..).step_by(trips).zip(others).map(|(first, &(_, active))| run(first, trips, active));
    let outputs = states[(trips - 1) % 2].iter().copied().chain(columns).collect();
    let outline = Outline { inputs, slots: (first_column + others.len() * trips) as u32, ..Outline::default() };
    let blocks = vec![Stored::Resident(sealer.finish())];
    let program = Program::new(outline, kernels, blocks, outputs, Vec::new(), body.sites.clone())?;
    Ok(Some(Joined { program, trips, states }))
}
