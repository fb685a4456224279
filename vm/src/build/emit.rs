//! Turns a draft into maps. What passes from one part to another gets slots for the time between them.

use super::allocate::Allocator;
use super::builder::Builder;
use super::draft::{Draft, Feed, Source};
use super::parts::Parts;
use super::stretches::{Rows, stretches};
use advm_ir::Result;
use advm_ir::kernel::{MAX_STEPS, Value};
use std::ops::Range;

pub struct Emitter {
    pub builder: Builder,
    pub allocator: Allocator,
    pub draft: Draft,
    pub(super) parts: Parts,
    /// By step: where later parts find it.
    homes: Vec<Home>,
    /// The temporaries that the map at hand reads for the last time.
    finished: Vec<u32>,
    /// Whether rows may read what earlier ones wrote.
    is_in_place: bool,
    /// By column, then by carry, then by step: the last map that had it, and what it was there.
    values: Vec<(u32, Value)>,
    maps: u32,
    /// Each with its step, in the order of the steps.
    outputs: Vec<(u32, Feed)>,
    carried: Vec<(u32, u32)>,
    slots: Vec<u32>,
    constants: Vec<f64>,
    sites: Vec<u32>,
}

#[derive(Clone, Copy)]
enum Home {
    None,
    Output(Feed),
    /// A register, for a step that no row changes.
    Hoisted(u32),
    /// A run with a slot for each row of the stretch at hand.
    Temporary(u32),
}

/// The entries of a sorted list that have a key.
fn with_key<T>(list: &[(u32, T)], key: u32) -> impl Iterator<Item = &T> {
    list[list.partition_point(|entry| entry.0 < key)..]
        .iter()
        .take_while(move |entry| entry.0 == key)
        .map(|entry| &entry.1)
}

impl Emitter {
    pub fn new(builder: Builder, allocator: Allocator) -> Emitter {
        Emitter {
            builder,
            allocator,
            draft: Draft::default(),
            parts: Parts::default(),
            homes: Vec::new(),
            finished: Vec::new(),
            is_in_place: false,
            values: Vec::new(),
            maps: 0,
            outputs: Vec::new(),
            carried: Vec::new(),
            slots: Vec::new(),
            constants: Vec::new(),
            sites: Vec::new(),
        }
    }

    /// As one map. Its rows may read what earlier ones wrote.
    pub fn emit_whole(&mut self) -> Result<()> {
        self.parts.keep_whole(&self.draft);
        self.emit_parts(&[Rows::Stretch(0..self.draft.rows)], true)
    }

    /// As the maps that run fastest. No output may share a slot with a column.
    pub fn emit(&mut self) -> Result<()> {
        let stretches = stretches(&self.draft);
        if self.draft.steps.len() + 2 * self.draft.carries.len() > MAX_STEPS {
            self.parts.keep_whole(&self.draft);
        } else {
            self.parts.distribute(&mut self.draft);
        }
        self.emit_parts(&stretches, false)
    }

    /// Each step of each row as a map of its own, for when the table of kernels has no room for longer ones. No output may
    /// share a slot with a column, unless that column reads it from an earlier row.
    pub fn emit_singly(&mut self) -> Result<()> {
        let Emitter { draft, allocator, builder, .. } = self;
        let slot = |feed: Feed, row: usize| match feed {
            Feed::Constant(value) => Err(value),
            Feed::Constants(first) => Err(draft.constants[first + row]),
            Feed::Uniform(slot) => Ok(slot),
            Feed::Run(first) => Ok(first + row as u32),
            Feed::Listed(first) => Ok(draft.slots[first + row]),
        };
        // A row's steps are still there when the next row reads them.
        let registers: Vec<u32> = (0..2 * draft.steps.len()).map(|_| allocator.register()).collect();
        let register = |step: u32, row: usize| registers[2 * step as usize + row % 2];
        for (row, (number, step)) in (0..draft.rows).flat_map(|row| (0..).zip(&draft.steps).map(move |own| (row, own)))
        {
            builder.sketch.start(1, true);
            let mut operands = [Value::Step(0); 3];
            for (operand, &source) in operands.iter_mut().zip(step.used_operands()) {
                let place = match source {
                    Source::Column(column) => slot(draft.columns[column as usize], row),
                    Source::Carry(carry) if row == 0 => slot(draft.carries[carry as usize].start, row),
                    Source::Carry(carry) => Ok(register(draft.carries[carry as usize].next, row - 1)),
                    Source::Step(source) => Ok(register(source, row)),
                };
                *operand = Value::Column(match place {
                    Ok(slot) => builder.sketch.slots(&[slot]),
                    Err(value) => builder.sketch.constant(value),
                });
            }
            let own = builder.sketch.step(step.op, step.active, operands);
            let is_due = |target: Feed| row + 1 == draft.rows || !matches!(target, Feed::Uniform(_));
            let outputs = draft.outputs.iter().filter(|output| output.step == number && is_due(output.target));
            let targets = outputs.filter_map(|output| slot(output.target, row).ok()).chain([register(number, row)]);
            targets.filter(|_| !step.op.is_guard()).for_each(|slot| builder.sketch.result(own, &[slot]));
            builder.push_map(&[draft.sites[(row * draft.steps.len() + number as usize) % draft.sites.len()]])?;
        }
        registers.into_iter().for_each(|slot| allocator.release(slot));
        Ok(())
    }

    /// For a draft that has been distributed.
    pub(super) fn emit_distributed(&mut self) -> Result<()> {
        self.emit_parts(&[Rows::Stretch(0..self.draft.rows)], false)
    }

    fn emit_parts(&mut self, stretches: &[Rows], is_in_place: bool) -> Result<()> {
        let Draft { steps, columns, carries, .. } = &self.draft;
        self.values.clear();
        self.values.resize(columns.len() + carries.len() + steps.len(), (0, Value::Step(0)));
        self.homes.clear();
        self.homes.resize(steps.len(), Home::None);
        (self.maps, self.is_in_place) = (0, is_in_place);
        self.carried.clear();
        self.carried.extend((0..).zip(carries).map(|(number, carry)| (carry.next, number)));
        self.carried.sort_unstable();
        // Between stretches, a carry waits in a register.
        let waiting: Vec<u32> =
            (0..if stretches.len() > 1 { carries.len() } else { 0 }).map(|_| self.allocator.register()).collect();
        let prologue = self.parts.ranges.partition_point(|range| range.end <= self.parts.prologue);
        for (number, rows) in stretches.iter().enumerate() {
            let (draft, is_last) = (&mut self.draft, number + 1 == stretches.len());
            let outputs = draft.outputs.iter().filter(|output| is_last || !matches!(output.target, Feed::Uniform(_)));
            self.outputs.clear();
            self.outputs.extend(outputs.map(|output| (output.step, output.target)));
            let handed_on = draft.carries.iter().zip(&waiting).filter(|_| !is_last);
            self.outputs.extend(handed_on.map(|(carry, &slot)| (carry.next, Feed::Uniform(slot))));
            self.outputs.sort_by_key(|output| output.0);
            for part in if number == 0 { 0 } else { prologue }..self.parts.ranges.len() {
                self.map(self.parts.ranges[part].clone(), if part < prologue { &Rows::Stretch(0..1) } else { rows })?;
            }
            for (carry, &slot) in self.draft.carries.iter_mut().zip(&waiting) {
                (carry.start, carry.active) = (Feed::Uniform(slot), self.draft.steps[carry.next as usize].active != 0);
            }
        }
        let hoisted = self.parts.order[..self.parts.prologue].iter().map(|&step| self.homes[step as usize]);
        let hoisted = hoisted.filter_map(|home| if let Home::Hoisted(slot) = home { Some(slot) } else { None });
        hoisted.chain(waiting).for_each(|slot| self.allocator.release(slot));
        Ok(())
    }

    fn column(&mut self, feed: Feed, rows: &Rows) -> u16 {
        let Builder { sketch, sealer, .. } = &mut self.builder;
        match feed {
            Feed::Constant(value) => sketch.constant(value),
            Feed::Constants(first) => {
                sketch.constants(sealer, rows.pick(&self.draft.constants[first..], &mut self.constants))
            }
            // Straight code lists its slots, so that none is loaded long before its use.
            Feed::Uniform(slot) if rows.len() == 1 && self.draft.carries.is_empty() => sketch.slots(&[slot]),
            Feed::Uniform(slot) => sketch.uniform(slot),
            _ => match rows.slots(&self.draft, feed, &mut self.slots) {
                Ok(first) => sketch.strided(first, 1),
                Err(slots @ [first, _, ..]) if !self.is_in_place && slots.iter().all(|slot| slot == first) => {
                    sketch.uniform(*first)
                }
                Err(slots) => sketch.slots(slots),
            },
        }
    }

    fn entry(&self, source: Source) -> usize {
        let (columns, carries) = (self.draft.columns.len(), self.draft.carries.len());
        match source {
            Source::Column(column) => column as usize,
            Source::Carry(carry) => columns + carry as usize,
            Source::Step(step) => columns + carries + step as usize,
        }
    }

    #[inline]
    fn value(&mut self, source: Source, part: &Range<usize>, rows: &Rows) -> Value {
        let entry = self.entry(source);
        if self.values[entry].0 != self.maps {
            let column = match source {
                Source::Column(column) => self.column(self.draft.columns[column as usize], rows),
                Source::Carry(_) => unreachable!("a carry is in the part of its readers"),
                Source::Step(step) => match self.homes[step as usize] {
                    Home::None => unreachable!("an earlier part has left it"),
                    Home::Output(feed) => self.column(feed, rows),
                    Home::Hoisted(slot) => self.column(Feed::Uniform(slot), rows),
                    Home::Temporary(first) => {
                        let is_last_read = (self.parts.last_reads[step as usize] as usize) < part.end;
                        self.finished.extend(is_last_read.then_some(first));
                        self.builder.sketch.strided(first, 1)
                    }
                },
            };
            self.values[entry] = (self.maps, Value::Column(column));
        }
        self.values[entry].1
    }

    fn map(&mut self, part: Range<usize>, rows: &Rows) -> Result<()> {
        self.maps += 1;
        self.builder.sketch.start(rows.len(), false);
        let carried = std::mem::take(&mut self.carried);
        for (next, place) in (0..).zip(part.clone()).filter(|_| !carried.is_empty()) {
            for &number in with_key(&carried, self.parts.order[place]) {
                let carry = self.draft.carries[number as usize];
                let (start, entry) = (self.column(carry.start, rows), self.entry(Source::Carry(number)));
                self.values[entry] = (self.maps, self.builder.sketch.carry(start, carry.active, next));
            }
        }
        self.carried = carried;
        for place in part.clone() {
            let number = self.parts.order[place];
            let (step, mut operands) = (self.draft.steps[number as usize], [Value::Step(0); 3]);
            for (operand, &source) in operands.iter_mut().zip(step.used_operands()) {
                *operand = self.value(source, &part, rows);
            }
            let entry = self.entry(Source::Step(number));
            self.values[entry] = (self.maps, Value::Step(self.builder.sketch.step(step.op, step.active, operands)));
        }
        for (own, place) in (0..).zip(part.clone()) {
            self.results(own, place, part.end, rows);
        }
        self.finished.drain(..).for_each(|first| self.allocator.release_run(first, rows.len() as u32));
        let Emitter { draft, parts, sites, .. } = self;
        let written = draft.steps.len() - parts.originals.len();
        let original = |step: u32| (step as usize).checked_sub(written).map_or(step, |copy| parts.originals[copy]);
        sites.clear();
        for row in 0..if draft.sites.len() > written { rows.len() } else { 1 } {
            let own = &draft.sites[if draft.sites.len() > written { rows.row(row) * written } else { 0 }..];
            sites.extend(parts.order[part.clone()].iter().map(|&step| own[original(step) as usize]));
        }
        self.builder.push_map(&self.sites)
    }

    /// For the step at a place of the order, which is step `own` of a kernel that ends at `end`.
    #[inline]
    fn results(&mut self, own: u16, place: usize, end: usize, rows: &Rows) {
        let (step, sketch) = (self.parts.order[place], &mut self.builder.sketch);
        let mut home = Home::None;
        for &target in with_key(&self.outputs, step) {
            match target {
                Feed::Uniform(slot) if rows.len() == 1 && self.draft.carries.is_empty() => sketch.result(own, &[slot]),
                Feed::Uniform(slot) => sketch.last(own, slot),
                _ => {
                    home = Home::Output(target);
                    match rows.slots(&self.draft, target, &mut self.slots) {
                        Ok(first) => sketch.consecutive(own, first),
                        Err(slots) => sketch.result(own, slots),
                    }
                }
            }
        }
        if matches!(home, Home::None) && self.parts.last_reads[step as usize] as usize >= end {
            let is_hoisted = place < self.parts.prologue;
            let first = if is_hoisted { self.allocator.register() } else { self.allocator.run(rows.len() as u32) };
            sketch.consecutive(own, first);
            home = if is_hoisted { Home::Hoisted(first) } else { Home::Temporary(first) };
        }
        self.homes[step as usize] = home;
    }
}
