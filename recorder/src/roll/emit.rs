//! Turns rows of operations into maps. Each value that outlives its row gets a slot.

use super::draft::{Draft, Input, Source, Sources};
use super::graph::Graph;
use super::shapes::Shape;
use crate::allocate::Allocator;
use crate::trace::{Operation, Reference};
use advm_ir::Result;
use advm_ir::elemental::MAX_ARITY;
use advm_ir::kernel::{MAX_STEPS, Value};
use advm_vm::internal::Builder;

/// The most steps in the kernel of a loop.
pub(super) const LONGEST_KERNEL: usize = MAX_STEPS / 2;
/// Fewer rows than this are straight code.
const FEWEST_ROWS: usize = 4;
/// A serial map ends at so many rows or operations.
const MOST_ROWS: usize = 2048;
const MOST_OPERATIONS: usize = 1 << 15;

pub(super) struct Emitter<'a> {
    pub graph: Graph,
    pub builder: Builder,
    pub allocator: Allocator,
    class_sites: &'a [u32],
    is_compact: bool,
    /// Whether operations come in the order of the program, as the ring needs.
    is_in_order: bool,
    /// Operations that wait for more to join them: those in no loop, and then trips that have one shape and so many steps.
    straight: Vec<u32>,
    serial: Vec<u32>,
    serial_shape: (Shape, usize),
    draft: Draft,
    sources: Sources<Value>,
    values: Vec<Value>,
    slots: Vec<u32>,
    constants: Vec<f64>,
    sites: Vec<u32>,
}

impl<'a> Emitter<'a> {
    pub fn new(builder: Builder, allocator: Allocator, class_sites: &'a [u32], is_compact: bool) -> Emitter<'a> {
        Emitter {
            graph: Graph::default(),
            builder,
            allocator,
            class_sites,
            is_compact,
            is_in_order: true,
            straight: Vec::new(),
            serial: Vec::new(),
            serial_shape: (0, 1),
            draft: Draft::default(),
            sources: Sources::default(),
            values: Vec::new(),
            slots: Vec::new(),
            constants: Vec::new(),
            sites: Vec::new(),
        }
    }

    pub fn may_reorder(&self) -> bool {
        !self.is_compact && !self.builder.kernels().is_crowded()
    }

    /// Emits all that waits.
    pub fn set_in_order(&mut self, is_in_order: bool) -> Result<()> {
        self.end_serial()?;
        self.end_straight()?;
        self.is_in_order = is_in_order;
        Ok(())
    }

    pub fn place_side_by_side(&mut self, values: &[u32]) {
        let first = self.allocator.run(values.len() as u32);
        values.iter().zip(first..).for_each(|(&value, slot)| self.graph.place(value, slot));
    }

    /// Operations that are in no loop. They start a kernel if they do not fit in the last, so that like pieces give like kernels.
    pub fn straight(&mut self, operations: impl ExactSizeIterator<Item = u32>) -> Result<()> {
        if operations.len() > 0 {
            self.end_serial()?;
        }
        self.push_straight(operations)
    }

    fn push_straight(&mut self, mut operations: impl ExactSizeIterator<Item = u32>) -> Result<()> {
        while operations.len() > 0 {
            let longest = self.builder.kernels().straight_steps();
            if self.straight.len() + operations.len() > longest {
                self.end_straight()?;
            }
            self.straight.extend(operations.by_ref().take(longest));
        }
        Ok(())
    }

    fn end_straight(&mut self) -> Result<()> {
        if self.straight.is_empty() {
            return Ok(());
        }
        // One row has no columns to compare, so a single pass does.
        let Emitter { graph, builder: Builder { sketch, .. }, allocator, sources, straight, .. } = self;
        sketch.start(1, false);
        sources.clear(straight.len());
        self.sites.clear();
        for &at in &*straight {
            let Operation { class, operands: given } = graph.operations[at as usize];
            let (mut operands, mut active) = ([Value::Step(0); MAX_ARITY], 0);
            for (k, operand) in given.into_iter().enumerate().take_while(|&(_, operand)| operand != Reference::UNUSED) {
                if operand.is_constant() {
                    operands[k] = Value::Column(sketch.constant(graph.constants[operand.index()]));
                    continue;
                }
                let value = operand.index() as u32;
                let slot = || graph.slot(value).expect("an operand has been emitted");
                operands[k] = sources.get(value).unwrap_or_else(|| {
                    let column = Value::Column(sketch.slots(&[slot()]));
                    sources.insert(value, column);
                    column
                });
                if graph.uses[value as usize] == 1 && matches!(operands[k], Value::Column(_)) {
                    allocator.release(slot());
                }
                graph.uses[value as usize] -= 1;
                active |= u8::from(operand.is_active()) << k;
            }
            sources.insert(at, Value::Step(sketch.step(class.op(), active, operands)));
            self.sites.push(self.class_sites[class.number()]);
        }
        for step in 0..self.straight.len() {
            let value = self.straight[step];
            if self.graph.uses[value as usize] != 0 || self.graph.slot(value).is_some() {
                let slot = self.place_alone(value, self.is_in_order);
                self.release_if_unread(value);
                self.builder.sketch.result(step as u16, &[slot]);
            }
        }
        self.straight.clear();
        self.builder.push_map(&self.sites)
    }

    /// A trip that keeps its place in the order. Consecutive ones of one shape become a map.
    #[inline]
    pub fn serial(&mut self, shape: Shape, trip: impl ExactSizeIterator<Item = u32>) -> Result<()> {
        if shape != self.serial_shape.0 || self.serial.len() >= MOST_OPERATIONS.min(MOST_ROWS * trip.len()) {
            self.end_serial()?;
        }
        self.serial_shape = (shape, trip.len());
        self.serial.extend(trip);
        Ok(())
    }

    fn end_serial(&mut self) -> Result<()> {
        let mut members = std::mem::take(&mut self.serial);
        self.matrix(&members, self.serial_shape.1)?;
        members.clear();
        self.serial = members;
        Ok(())
    }

    /// The same steps of trips that are alike.
    pub fn rows(&mut self, starts: &[u32], steps: &[u32]) -> Result<()> {
        self.end_serial()?;
        self.serial_shape.1 = steps.len();
        starts.iter().for_each(|start| self.serial.extend(steps.iter().map(|step| start + step)));
        self.end_serial()
    }

    fn matrix(&mut self, members: &[u32], steps: usize) -> Result<()> {
        if members.len() < FEWEST_ROWS * steps || self.builder.kernels().is_crowded() {
            return members.chunks(steps).try_for_each(|row| self.push_straight(row.iter().copied()));
        }
        self.end_straight()?;
        self.draft.members.clear();
        self.draft.members.extend(members);
        self.map(members.len() / steps)
    }

    /// Notes that an input has been read in some rows, and frees what is then no longer needed.
    #[inline]
    fn release(&mut self, input: usize, rows: std::ops::Range<usize>) {
        let Input { is_constant, carried, mentions, .. } = self.draft.inputs[input];
        let rows = rows.start..if is_constant {
            rows.start
        } else if carried.is_some() {
            rows.start.max(1)
        } else {
            rows.end
        };
        for &value in &self.draft.entries(input)[rows] {
            let uses = &mut self.graph.uses[value as usize];
            *uses -= mentions;
            if *uses == 0 {
                self.allocator.release(self.graph.slot(value).expect("an operand has been emitted"));
            }
        }
    }

    /// Gives a value a slot of its own, unless it has one.
    #[inline]
    fn place_alone(&mut self, value: u32, may_use_ring: bool) -> u32 {
        let slot = self.graph.slot(value).unwrap_or_else(|| {
            let lifetime = if may_use_ring { self.graph.last_use(value).saturating_sub(value) } else { u32::MAX };
            self.allocator.single(lifetime)
        });
        self.graph.place(value, slot);
        slot
    }

    fn release_if_unread(&mut self, value: u32) {
        if self.graph.uses[value as usize] == 0 {
            self.allocator.release(self.graph.slot(value).expect("a result has a slot"));
        }
    }

    /// Each row's results take the slots that it and the rows before it have freed.
    fn allocate_in_place(&mut self) {
        let steps = self.draft.steps();
        for row in 0..self.draft.rows {
            (0..self.draft.inputs.len()).for_each(|input| self.release(input, row..row + 1));
            for result in 0..self.draft.results.len() {
                if let (step, false) = self.draft.results[result] {
                    let value = self.draft.members[row * steps + step];
                    self.place_alone(value, self.is_in_order);
                    self.release_if_unread(value);
                }
            }
        }
        self.allocate_last();
    }

    fn allocate_last(&mut self) {
        let last_row = self.draft.members.len() - self.draft.steps();
        for result in 0..self.draft.results.len() {
            if let (step, true) = self.draft.results[result] {
                self.place_alone(self.draft.members[last_row + step], false);
            }
        }
    }

    /// Each result lies side by side, apart from all that the map reads.
    fn allocate_apart(&mut self) {
        let mut values = std::mem::take(&mut self.slots);
        values.clear();
        for result in 0..self.draft.results.len() {
            let ((step, is_last), first) = (self.draft.results[result], values.len());
            values.extend(self.draft.step(step).filter(|_| !is_last));
            if values[first..].iter().any(|&value| self.graph.slot(value).is_some()) {
                values[first..].iter().for_each(|&value| _ = self.place_alone(value, false));
            } else if !is_last {
                self.place_side_by_side(&values[first..]);
            }
        }
        self.allocate_last();
        values.iter().for_each(|&value| self.release_if_unread(value));
        (0..self.draft.inputs.len()).for_each(|input| self.release(input, 0..self.draft.rows));
        self.slots = values;
    }

    fn sketch_inputs(&mut self) {
        let Emitter { graph, builder: Builder { sketch, sealer, .. }, draft, values, slots, constants, .. } = self;
        let slot = |&value: &u32| graph.slot(value).expect("an operand has been emitted");
        values.clear();
        for (number, input) in draft.inputs.iter().enumerate() {
            let entries = draft.entries(number);
            values.push(if let Some(step) = input.carried {
                let start = sketch.uniform(slot(&entries[0]));
                sketch.carry(start, input.is_active, step)
            } else if input.is_constant {
                constants.clear();
                constants.extend(entries.iter().map(|&index| graph.constants[index as usize]));
                Value::Column(sketch.constants(sealer, constants))
            } else if entries.iter().all(|&value| value == entries[0]) {
                Value::Column(sketch.uniform(slot(&entries[0])))
            } else {
                slots.clear();
                slots.extend(entries.iter().map(slot));
                Value::Column(sketch.slots(slots))
            });
        }
    }

    fn sketch_steps(&mut self) {
        let Emitter { graph, builder: Builder { sketch, .. }, draft, values, slots, sites, class_sites, .. } = self;
        for (&at, sources) in draft.members.iter().zip(&draft.operands) {
            let active =
                graph.operands(at).enumerate().fold(0, |bits, (k, operand)| bits | u8::from(operand.is_active()) << k);
            let operands = sources.map(|source| match source {
                Source::Step(step) => Value::Step(step),
                Source::Input(input) => values[input],
            });
            sketch.step(graph.operations[at as usize].class.op(), active, operands);
        }
        for &(step, is_last) in &draft.results {
            slots.clear();
            slots.extend(
                draft.step(step).skip(if is_last { draft.rows - 1 } else { 0 }).filter_map(|value| graph.slot(value)),
            );
            if is_last { sketch.last(step as u16, slots[0]) } else { sketch.result(step as u16, slots) }
        }
        sites.clear();
        sites.extend(draft.members.iter().map(|&at| class_sites[graph.operations[at as usize].class.number()]));
        if sites[draft.steps()..] == sites[..sites.len() - draft.steps()] {
            sites.truncate(draft.steps());
        }
    }

    /// Emits the members of the draft.
    fn map(&mut self, rows: usize) -> Result<()> {
        self.draft.rows = rows;
        self.draft.find_operands(&self.graph);
        self.draft.find_carries(&self.graph);
        let is_in_place = self.is_compact || self.draft.is_irregular;
        self.draft.find_results(&mut self.graph, is_in_place);
        if is_in_place {
            self.allocate_in_place()
        } else {
            self.allocate_apart()
        }
        self.builder.sketch.start(rows, false);
        self.sketch_inputs();
        self.sketch_steps();
        self.builder.push_map(&self.sites)
    }
}
