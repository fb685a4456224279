//! Emits a group of rows: finds the slots of its inputs, gives its results slots, and hands the VM a draft.

use super::emit::{Generator, active};
use super::liveness::{ALWAYS, USEFUL, Uses, WANTED};
use crate::window::{Code, Group, INPUT, NOT_CARRIED, Rows, Window};
use advm_ir::Result;
use advm_vm::internal::{Carry, Emitter, Feed, Output, Source};
use rustc_hash::FxHashMap;

impl Generator {
    /// Gives what several shapes hand on slots in the order of the trips, so that an array stays one whichever computed it.
    pub fn place_arrays(&mut self, window: &Window, uses: &Uses, groups: &[Group]) {
        let (mut arrays, mut occurrences) = (Vec::<((Code, u32), usize, &Rows)>::new(), FxHashMap::default());
        for group in groups {
            let Group::Rows(group) = group else { unreachable!("a batch has rows") };
            let inputs = &window.inputs[group.inputs.clone()];
            if group.reads_itself {
                continue;
            }
            occurrences.clear();
            for at in group.steps.clone().filter(|at| uses.steps[*at] & WANTED != 0) {
                let (code, step) = (window.steps[at].code, (at - group.steps.start) as u32);
                let occurrence = occurrences.entry(code).and_modify(|count| *count += 1).or_insert(0);
                arrays.extend(inputs.iter().all(|input| input.carried != step).then_some((
                    (code, *occurrence),
                    at,
                    group,
                )));
            }
        }
        arrays.sort_by_key(|array| array.0);
        self.placed.clear();
        let mut positions = Vec::new();
        for parts in arrays.chunk_by(|a, b| a.0 == b.0).filter(|parts| parts.len() > 1) {
            positions.clear();
            for &(_, at, group) in parts {
                uses.live_rows(window, group, &self.marks, &mut self.rows);
                positions.extend(self.rows.iter().map(|&row| window.result(&window.steps[at], row as usize)));
                self.placed.push(at);
            }
            positions.sort();
            let first = self.emitter.allocator.run(positions.len() as u32);
            positions.iter().zip(first..).for_each(|(&position, slot)| self.slots.insert(position, slot));
        }
    }

    pub fn rows(&mut self, window: &Window, uses: &Uses, group: &Rows) -> Result<()> {
        let (steps, flags) = (&window.steps[group.steps.clone()], &uses.steps[group.steps.clone()]);
        if flags.iter().all(|&flags| flags == 0) {
            return Ok(());
        }
        let mut rows = std::mem::take(&mut self.rows);
        uses.live_rows(window, group, &self.marks, &mut rows);
        let is_crowded = self.emitter.builder.kernels().is_crowded();
        let is_in_place = Uses::is_in_place(group, self.is_compact);
        self.emitter.draft.start(rows.len());
        let numbers: Vec<u32> =
            flags.iter().scan(0, |next, &flags| Some(std::mem::replace(next, *next + u32::from(flags != 0)))).collect();
        let (sources, listed) = self.inputs(window, uses, group, &rows, &numbers);
        let draft = &mut self.emitter.draft;
        let live = || (0..steps.len()).filter(|&at| flags[at] != 0);
        for at in live() {
            let source = |operand: u32| match operand.checked_sub(INPUT) {
                Some(input) => sources[input as usize],
                None => Source::Step(numbers[operand as usize]),
            };
            draft.step(steps[at].code.op(), active(&steps[at], flags[at]), steps[at].operands.map(source));
        }
        match group.sites {
            None => draft.sites.extend(live().map(|at| steps[at].code.site())),
            Some(first) => rows.iter().for_each(|&row| {
                draft.sites.extend(live().map(|at| window.references[first + row as usize * steps.len() + at].0))
            }),
        }
        // Any other result of the last row alone would keep a map out of the lanes.
        let is_last = |&at: &usize| {
            (is_in_place || draft.carries.iter().any(|carry| carry.next == numbers[at]))
                && !rows[..rows.len() - 1]
                    .iter()
                    .any(|&row| self.marks.is_wanted(window.result(&steps[at], row as usize)))
        };
        let (lasts, results): (Vec<usize>, Vec<usize>) =
            live().filter(|&at| flags[at] & WANTED != 0).partition(is_last);
        let mut targets = Vec::new();
        for &at in &results {
            targets.push(draft.slots.len());
            draft.outputs.push(Output { step: numbers[at], target: Feed::Listed(draft.slots.len()) });
            draft.slots.resize(draft.slots.len() + rows.len(), 0);
        }
        if is_in_place {
            self.allocate_in_place(window, uses, group, &rows, (&listed, &results, &targets), is_crowded);
        } else {
            self.allocate_apart(window, uses, group, &rows, (&listed, &results, &targets));
        }
        for at in lasts {
            let slot = self.place_alone(window.result(&steps[at], rows[rows.len() - 1] as usize), false);
            self.emitter.draft.outputs.push(Output { step: numbers[at], target: Feed::Uniform(slot) });
        }
        self.rows = rows;
        match (is_crowded, is_in_place || self.keeps_order) {
            (true, _) => self.emitter.emit_singly(),
            (false, true) => self.emitter.emit_whole(),
            (false, false) => self.emitter.emit(),
        }?;
        self.release();
        Ok(())
    }

    /// Gives the draft its columns and carries. Returns what each input is, and those whose slots are still to be listed:
    /// their references, and their places in the draft.
    fn inputs(
        &mut self,
        window: &Window,
        uses: &Uses,
        group: &Rows,
        rows: &[u32],
        numbers: &[u32],
    ) -> (Vec<Source>, Vec<[usize; 2]>) {
        let (mut sources, mut listed) = (Vec::with_capacity(group.inputs.len()), Vec::new());
        for at in group.inputs.clone() {
            let (input, flags) = (window.inputs[at], uses.inputs[at]);
            let feed = match (window.references[input.first as usize].as_constant(), input.len) {
                _ if flags == 0 => {
                    sources.push(Source::Step(0));
                    continue;
                }
                (Some(first), 1) => Feed::Constant(window.constants[first]),
                (Some(first), _) => {
                    let constants = &mut self.emitter.draft.constants;
                    constants.extend(rows.iter().map(|&row| window.constants[first + row as usize]));
                    Feed::Constants(constants.len() - rows.len())
                }
                (None, 1) => Feed::Uniform(self.read(window, uses, input.first as usize)),
                (None, _) => {
                    let slots = &mut self.emitter.draft.slots;
                    listed.push([input.first as usize, slots.len()]);
                    slots.resize(slots.len() + rows.len(), 0);
                    Feed::Listed(slots.len() - rows.len())
                }
            };
            sources.push(match input.carried {
                NOT_CARRIED => self.emitter.draft.column(feed),
                step => {
                    let active = flags & USEFUL != 0;
                    self.emitter.draft.carry(Carry { start: feed, active, next: numbers[step as usize] })
                }
            });
        }
        (sources, listed)
    }

    /// Each row's results take the slots that it and the rows before it have freed, unless those must be kept to the end.
    fn allocate_in_place(
        &mut self,
        window: &Window,
        uses: &Uses,
        group: &Rows,
        rows: &[u32],
        lists: Lists<'_>,
        keeps: bool,
    ) {
        let (listed, results, targets) = lists;
        let Generator { emitter: Emitter { draft, allocator, .. }, slots, marks, freed, .. } = self;
        let (references, lasts, own) = (&window.references[..], &uses.last[..], &mut draft.slots[..]);
        let step = |at: usize| (window.steps[group.steps.start + at], uses.steps[group.steps.start + at] & ALWAYS != 0);
        let results: Vec<_> = results.iter().map(|&at| step(at)).zip(targets.iter().copied()).collect();
        let uses_ring = group.is_in_order && !keeps;
        if !keeps {
            freed.drain(..).for_each(|slot| allocator.release(slot));
        }
        for (number, &row) in rows.iter().enumerate() {
            for &[first, place] in listed.iter().rev() {
                let position = window.position(references[first + row as usize]);
                let slot = slots.get(position);
                own[place + number] = slot;
                if lasts[first + row as usize] {
                    slots.spend(position, true);
                    if keeps { freed.push(slot) } else { allocator.release(slot) }
                }
            }
            for &((ref step, is_always), place) in &results {
                let position = window.result(step, row as usize);
                let is_wanted = is_always || marks.is_wanted(position);
                let slot = allocator.single(uses_ring && (!is_wanted || marks.of(position).brief != 0));
                own[place + number] = slot;
                match (is_wanted, keeps) {
                    (true, _) => slots.insert(position, slot),
                    (false, true) => freed.push(slot),
                    (false, false) => allocator.release(slot),
                }
            }
        }
    }

    /// Each result lies side by side, apart from all that the group reads.
    fn allocate_apart(&mut self, window: &Window, uses: &Uses, group: &Rows, rows: &[u32], lists: Lists<'_>) {
        let (listed, results, targets) = lists;
        listed.iter().for_each(|&input| self.read_all(window, uses, rows, input));
        for (output, (&at, &place)) in results.iter().zip(targets).enumerate() {
            let (step, is_placed) =
                (&window.steps[group.steps.start + at], self.placed.contains(&(group.steps.start + at)));
            let first = if is_placed { 0 } else { self.emitter.allocator.run(rows.len() as u32) };
            let is_always = uses.steps[group.steps.start + at] & ALWAYS != 0;
            for (number, &row) in rows.iter().enumerate() {
                let position = window.result(step, row as usize);
                let (is_wanted, mut slot) = (is_always || self.marks.is_wanted(position), first + number as u32);
                if is_placed {
                    slot = self.slots.read(position, !is_wanted);
                    self.emitter.draft.slots[place + number] = slot;
                } else if is_wanted {
                    self.slots.insert(position, slot);
                }
                if !is_wanted {
                    self.freed.push(slot);
                }
            }
            if !is_placed {
                self.emitter.draft.outputs[output].target = Feed::Run(first);
            }
        }
    }
}

/// The listed inputs of a group, the steps that have a result in every row, and the places of those in the draft.
type Lists<'a> = (&'a [[usize; 2]], &'a [usize], &'a [usize]);
