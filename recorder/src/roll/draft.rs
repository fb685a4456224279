//! Finds the columns, the carries and the results of rows that are alike.

use super::graph::Graph;
use advm_ir::elemental::MAX_ARITY;
use rustc_hash::FxHashMap;

/// What the values that one row mentions are to its kernel. They have close numbers, which need no hashing.
pub(super) struct Sources<T>(Vec<Option<(u32, T)>>);

impl<T> Default for Sources<T> {
    fn default() -> Sources<T> {
        Sources(Vec::new())
    }
}

impl<T: Copy> Sources<T> {
    /// Makes room for the results and the operands of so many steps.
    pub fn clear(&mut self, steps: usize) {
        self.0.clear();
        self.0.resize(((MAX_ARITY + 1) * steps + 1).next_power_of_two(), None);
    }

    #[inline]
    fn find(&self, value: u32) -> usize {
        let mask = self.0.len() - 1;
        let mut at = value as usize & mask;
        while self.0[at].is_some_and(|entry| entry.0 != value) {
            at = (5 * at + 1) & mask;
        }
        at
    }

    #[inline]
    pub fn get(&self, value: u32) -> Option<T> {
        self.0[self.find(value)].map(|entry| entry.1)
    }

    #[inline]
    pub fn insert(&mut self, value: u32, source: T) {
        let at = self.find(value);
        self.0[at] = Some((value, source));
    }
}

/// Where an operand comes from, in all rows.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Step(u16),
    /// By its number among the inputs of the map.
    Input(usize),
}

/// What the rows read from outside themselves.
pub(super) struct Input {
    pub is_constant: bool,
    /// The step of the row before that it is, from the second row on.
    pub carried: Option<u16>,
    /// How many operands of a row it is, and whether one of them is differentiated.
    pub mentions: u32,
    pub is_active: bool,
}

/// The map in the making.
#[derive(Default)]
pub(super) struct Draft {
    pub rows: usize,
    /// The operation of each step, row by row.
    pub members: Vec<u32>,
    pub operands: Vec<[Source; MAX_ARITY]>,
    pub inputs: Vec<Input>,
    /// Input by input, for each row: the value, or the number of the constant.
    entries: Vec<u32>,
    /// The steps that are needed outside their rows, each with whether only the last row's is.
    pub results: Vec<(usize, bool)>,
    /// By value of the first row.
    sources: Sources<Source>,
    /// Constants that differ from row to row, by their first and last bits.
    constant_inputs: FxHashMap<[u64; 2], usize>,
    /// By step: how often its own row reads it, and how often the next row does.
    readers: Vec<[u32; 2]>,
    /// Whether some rows read the results of others in no regular way.
    pub is_irregular: bool,
}

fn vary(mut numbers: impl Iterator<Item = u32>) -> bool {
    let first = numbers.next();
    numbers.any(|number| Some(number) != first)
}

impl Draft {
    pub fn steps(&self) -> usize {
        self.members.len() / self.rows
    }

    /// The operations of one step.
    pub fn step(&self, step: usize) -> impl Iterator<Item = u32> {
        self.members[step..].iter().step_by(self.steps()).copied()
    }

    pub fn entries(&self, input: usize) -> &[u32] {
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
        match self.sources.get(own[0]) {
            Some(Source::Input(twin)) if earlier[twin * rows..][..rows] == *own => Some(twin),
            Some(_) => None,
            None => {
                self.sources.insert(own[0], Source::Input(next));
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

    pub fn find_operands(&mut self, graph: &Graph) {
        let steps = self.steps();
        self.operands.clear();
        self.inputs.clear();
        self.entries.clear();
        self.sources.clear(steps);
        self.constant_inputs.clear();
        self.readers.clear();
        self.readers.resize(steps, [0; 2]);
        for step in 0..steps {
            let mut operands = [Source::Step(0); MAX_ARITY];
            for (k, operand) in graph.operands(self.members[step]).enumerate() {
                operands[k] = match self.sources.get(operand.index() as u32).filter(|_| !operand.is_outside()) {
                    Some(Source::Step(source)) => {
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

    pub fn find_carries(&mut self, graph: &Graph) {
        self.is_irregular = false;
        for input in 0..self.inputs.len() {
            let entries = self.entries(input);
            if self.inputs[input].is_constant || entries.iter().all(|&value| graph.slot(value).is_some()) {
                continue;
            }
            let is_carried = |&step: &u16| self.step(step.into()).zip(&entries[1..]).all(|(at, &entry)| at == entry);
            let carried = match self.sources.get(entries[1]) {
                Some(Source::Step(step)) => Some(step).filter(is_carried),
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
    pub fn find_results(&mut self, graph: &mut Graph, is_in_place: bool) {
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
                self.results.push((step, earlier == 0 && (next > 0 || is_in_place)));
            }
        }
    }
}
