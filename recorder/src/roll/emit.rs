//! Turns rows of operations into maps. It finds their columns and carries, and gives a slot to each value that outlives its row.

use super::graph::Graph;
use super::shapes::Shape;
use crate::allocate::Allocator;
use advm_ir::Result;
use advm_ir::elemental::MAX_ARITY;
use advm_ir::kernel::{MAX_STEPS, Value};
use advm_vm::internal::Builder;
use rustc_hash::FxHashMap;
use std::collections::hash_map::Entry;

/// The most steps in the kernel of a loop.
pub(super) const LONGEST_KERNEL: usize = MAX_STEPS / 2;
/// Fewer rows than this are straight code.
const FEWEST_ROWS: usize = 4;
/// A serial map ends at so many rows or operations.
const MOST_ROWS: usize = 2048;
const MOST_OPERATIONS: usize = 1 << 15;

/// Where an operand comes from, in all rows.
#[derive(Clone, Copy)]
enum Source {
    Step(u16),
    /// By its number among the inputs of the map.
    Input(usize),
}

/// What the rows read from outside themselves.
struct Input {
    is_constant: bool,
    /// The step of the row before that it is, from the second row on.
    carried: Option<u16>,
    /// How many operands of a row it is, and whether one of them is differentiated.
    mentions: u32,
    is_active: bool,
}

/// The map in the making.
#[derive(Default)]
struct Draft {
    rows: usize,
    /// The operation of each step, row by row.
    members: Vec<u32>,
    operands: Vec<[Source; MAX_ARITY]>,
    inputs: Vec<Input>,
    /// Input by input, for each row: the value, or the number of the constant.
    entries: Vec<u32>,
    /// The steps that are needed outside their rows, each with whether only the last row's is.
    results: Vec<(usize, bool)>,
    /// By value of the first row.
    sources: FxHashMap<u32, Source>,
    /// Constants that differ from row to row, by their first and last bits.
    constant_inputs: FxHashMap<[u64; 2], usize>,
    /// By step: how often its own row reads it, and how often the next row does.
    readers: Vec<[u32; 2]>,
    /// Whether some rows read the results of others in no regular way.
    is_irregular: bool,
}

fn vary(mut numbers: impl Iterator<Item = u32>) -> bool {
    let first = numbers.next();
    numbers.any(|number| Some(number) != first)
}

impl Draft {
    fn steps(&self) -> usize {
        self.members.len() / self.rows
    }

    /// The operations of one step.
    fn step(&self, step: usize) -> impl Iterator<Item = u32> {
        self.members[step..].iter().step_by(self.steps()).copied()
    }

    fn entries(&self, input: usize) -> &[u32] {
        &self.entries[input * self.rows..][..self.rows]
    }

    /// An earlier input that equals the last entries in every row.
    fn find_twin(&mut self, graph: &Graph, is_constant: bool) -> Option<usize> {
        let (next, rows) = (self.inputs.len(), self.rows);
        let (earlier, own) = self.entries.split_at(next * rows);
        if is_constant {
            let bits = |&index: &u32| graph.constants[index as usize].to_bits();
            let ends = [bits(&own[0]), bits(&own[rows - 1])];
            // That two plain constants are equal is chance, and no part of a kernel.
            let twin = (ends[0] != ends[1])
                .then(|| *self.constant_inputs.entry(ends).or_insert(next))
                .filter(|&twin| twin < next)?;
            return earlier[twin * rows..]
                .iter()
                .map(bits)
                .zip(own.iter().map(bits))
                .all(|(a, b)| a == b)
                .then_some(twin);
        }
        match self.sources.entry(own[0]) {
            Entry::Occupied(entry) => match *entry.get() {
                Source::Input(twin) if earlier[twin * rows..][..rows] == *own => Some(twin),
                _ => None,
            },
            Entry::Vacant(entry) => {
                entry.insert(Source::Input(next));
                None
            }
        }
    }

    fn add_input(&mut self, graph: &Graph, step: usize, k: usize) -> usize {
        let (steps, first, operand) = (self.steps(), self.entries.len(), graph.operand(self.members[step], k));
        self.entries.extend(self.members[step..].iter().step_by(steps).map(|&at| graph.operand(at, k).index() as u32));
        let input = self.find_twin(graph, operand.is_constant()).unwrap_or(self.inputs.len());
        if input == self.inputs.len() {
            self.inputs.push(Input {
                is_constant: operand.is_constant(),
                carried: None,
                mentions: 0,
                is_active: false,
            });
        } else {
            self.entries.truncate(first);
        }
        self.inputs[input].mentions += 1;
        self.inputs[input].is_active |= operand.is_active();
        input
    }

    fn find_operands(&mut self, graph: &Graph) {
        let steps = self.steps();
        self.operands.clear();
        self.inputs.clear();
        self.entries.clear();
        self.sources.clear();
        self.constant_inputs.clear();
        self.readers.clear();
        self.readers.resize(steps, [0; 2]);
        for step in 0..steps {
            let mut operands = [Source::Step(0); MAX_ARITY];
            for (k, operand) in graph.operands(self.members[step]).enumerate() {
                operands[k] = match self.sources.get(&(operand.index() as u32)).filter(|_| !operand.is_outside()) {
                    Some(&Source::Step(source)) => {
                        self.readers[usize::from(source)][0] += 1;
                        Source::Step(source)
                    }
                    _ => Source::Input(self.add_input(graph, step, k)),
                };
            }
            self.operands.push(operands);
            self.sources.insert(self.members[step], Source::Step(step as u16));
        }
    }

    fn find_carries(&mut self, graph: &Graph) {
        self.is_irregular = false;
        for input in (0..self.inputs.len()).filter(|_| self.rows > 1) {
            let entries = self.entries(input);
            if self.inputs[input].is_constant || entries.iter().all(|&value| graph.slot(value).is_some()) {
                continue;
            }
            let is_carried = |&step: &u16| self.step(step.into()).zip(&entries[1..]).all(|(at, &entry)| at == entry);
            let carried = match self.sources.get(&entries[1]) {
                Some(&Source::Step(step)) => Some(step).filter(is_carried),
                _ => None,
            };
            if let Some(step) = carried {
                self.readers[usize::from(step)][1] += self.inputs[input].mentions;
            } else {
                let inner = self.step(0).zip(entries).filter(|&(_, &value)| graph.slot(value).is_none());
                self.is_irregular |= vary(inner.map(|(at, &value)| at.wrapping_sub(value)));
            }
            self.inputs[input].carried = carried;
        }
    }

    /// Takes the uses inside the map off the counts. What still has uses is a result.
    fn find_results(&mut self, graph: &mut Graph, is_in_place: bool) {
        let (steps, last_row) = (self.steps(), self.rows - 1);
        self.results.clear();
        for (step, &[own, next]) in self.readers.iter().enumerate() {
            let mut earlier = 0;
            for &at in self.members[step..].iter().step_by(steps).take(last_row) {
                graph.uses[at as usize] -= own + next;
                earlier |= graph.uses[at as usize];
            }
            let last = self.members[last_row * steps + step];
            graph.uses[last as usize] -= own;
            if earlier | graph.uses[last as usize] != 0 || graph.slot(last).is_some() {
                // Any other result of the last row alone would keep a map out of the lanes.
                self.results.push((step, earlier == 0 && last_row > 0 && (next > 0 || is_in_place)));
            }
        }
    }
}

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
        std::mem::swap(&mut self.draft.members, &mut self.straight);
        self.straight.clear();
        self.map(1)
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

    /// Gives a value a slot of its own, unless it has one. One that nothing reads is free again at once.
    #[inline]
    fn place_alone(&mut self, value: u32, may_use_ring: bool) {
        let slot = self.graph.slot(value).unwrap_or_else(|| {
            let lifetime = if may_use_ring { self.graph.last_use(value).saturating_sub(value) } else { u32::MAX };
            self.allocator.single(lifetime)
        });
        self.graph.place(value, slot);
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
                values[first..].iter().for_each(|&value| self.place_alone(value, false));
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
            } else if draft.rows > 1 && entries.iter().all(|&value| value == entries[0]) {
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
        let is_in_place = rows == 1 || self.is_compact || self.draft.is_irregular;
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
