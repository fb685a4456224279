//! A loop that is being followed: its first trip, and a row for each.

use crate::operation::{Demand, Operation, Pattern, WORDS, words};
use crate::value::Id;
use advm_vm::internal::{LONGEST_KERNEL, Vectors};
use rustc_hash::FxHashMap;

/// The most earlier values that a trip may read and no other does, together with those that it hands to later code. Each is
/// copied several times in a replay, so with more the trips are quicker as the rows of plain maps, if they can be rows.
pub(crate) fn most_values(period: usize, is_serial: bool) -> usize {
    period / if period > LONGEST_KERNEL || is_serial { 8 } else { 32 }
}

/// What an operand was before it got a column of its own.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Earlier {
    Fixed(u64),
    Column(usize),
}

struct Column {
    /// The word of a trip that it is read from.
    word: usize,
    earlier: Earlier,
    /// The first trip whose row has it.
    since: usize,
}

/// What an operand is in every trip.
#[derive(Clone, Copy)]
pub(crate) enum Operand {
    Constant(f64),
    Shared(Id),
    Column(usize),
    /// A step of the trip so many before.
    Step {
        step: u32,
        lag: u8,
    },
}

pub(crate) struct Run {
    /// The number of its first operation.
    pub first: u64,
    pub trips: usize,
    /// Whether much of a trip waits for the one before.
    pub is_serial: bool,
    pattern: Pattern,
    columns: Vec<Column>,
    /// The words of those columns that are values, not constants.
    value_words: Vec<usize>,
    /// Words that have always been equal to a column: each with that column's word, and its number.
    twins: Vec<[u32; 3]>,
    /// A row has the columns that there were at its time.
    rows: Vec<u64>,
}

impl Run {
    /// From its first two trips, neither of which it takes yet. Nothing if they read too many values.
    pub fn new(trips: &[Operation], first: u64, is_moved: impl Fn(usize, usize) -> bool) -> Option<Run> {
        let (zeroth, next) = trips.split_at(trips.len() / 2);
        let mut pattern = Pattern::new(zeroth);
        for (at, operation) in zeroth.iter().enumerate() {
            let moved = operation.ids().filter(|&(k, _)| is_moved(at, k));
            moved.for_each(|(k, _)| pattern.set_demand(WORDS * at + 1 + k, Demand::Moved));
        }
        // A trip that only adds to some sums reads the one before in a few steps, whose results it does not use.
        let mut waits = vec![false; zeroth.len()];
        for (at, operation) in zeroth.iter().enumerate() {
            let mut moved = operation.ids().filter(|&(k, _)| is_moved(at, k));
            waits[at] = moved.any(|(_, id)| {
                id.number().checked_sub(first).is_none_or(|step| waits.get(step as usize) == Some(&true))
            });
        }
        let mut run = Run {
            first,
            is_serial: 2 * waits.iter().filter(|&&waits| waits).count() > zeroth.len(),
            trips: 0,
            pattern,
            columns: Vec::new(),
            value_words: Vec::new(),
            twins: Vec::new(),
            rows: Vec::new(),
        };
        run.adapt(next, 1).then_some(run)
    }

    pub fn period(&self) -> usize {
        self.pattern.operations.len()
    }

    pub fn len(&self) -> u64 {
        self.trips as u64 * self.period() as u64
    }

    /// The operations of the first trip.
    pub fn template(&self) -> &[Operation] {
        &self.pattern.operations
    }

    /// Takes whole trips for as long as they fit, and returns how many operations they have.
    pub fn follow(&mut self, operations: &[Operation]) -> usize {
        let (period, before) = (self.period(), self.trips);
        Vectors::detect().run(
            #[inline(always)]
            || {
                for trip in operations.chunks_exact(period) {
                    let ((keys, mut operands), own) = (self.pattern.difference(trip, self.len()), words(trip));
                    for &[word, twin, _] in &self.twins {
                        operands |= own[word as usize] ^ own[twin as usize];
                    }
                    let fits = keys == 0 && (operands == 0 || self.adapt(trip, self.trips));
                    if !fits || !self.value_words.iter().all(|&word| self.is_older(own[word])) {
                        break;
                    }
                    for column in &self.columns {
                        self.rows.push(own[column.word]);
                    }
                    self.trips += 1;
                }
            },
        );
        (self.trips - before) * period
    }

    fn is_older(&self, id: u64) -> bool {
        Id(id).number().wrapping_sub(self.first) >= self.len() + 2 * self.period() as u64
    }

    /// Gives columns to the operands in which trip `number` differs. If that does not make it fit, nothing changes.
    #[cold]
    fn adapt(&mut self, trip: &[Operation], number: usize) -> bool {
        let (own, expected, step) = (words(trip), words(self.template()), 2 * (number * trip.len()) as u64);
        let is_value = |word: usize| !trip[word / WORDS].key.is_constant(word % WORDS - 1);
        let mut changes = Vec::new();
        let differs = |&at: &usize| self.pattern.differs(at, &trip[at], step);
        for word in (0..trip.len()).filter(differs).flat_map(|at| WORDS * at + 1..WORDS * (at + 1)) {
            match self.pattern.demand(word) {
                Demand::Moved if own[word] != expected[word] + step => return false,
                _ if is_value(word) && (own[word] ^ expected[word]) & 1 != 0 => return false,
                Demand::Same if own[word] != expected[word] => changes.push((word, Earlier::Fixed(expected[word]))),
                _ => {}
            }
        }
        let has_parted = |&[word, twin, _]: &[u32; 3]| own[word as usize] != own[twin as usize];
        let parted = self.twins.iter().filter(|twin| has_parted(twin));
        changes.extend(parted.map(|&[word, _, column]| (word as usize, Earlier::Column(column as usize))));
        // Operands that have always been equal share a column.
        let (mut numbers, mut columns, mut twins) = (FxHashMap::default(), Vec::<Column>::new(), Vec::new());
        for &(word, earlier) in &changes {
            let new = *numbers.entry((earlier, own[word], is_value(word))).or_insert(columns.len());
            match columns.get(new) {
                Some(column) => twins.push([word, column.word, self.columns.len() + new].map(|number| number as u32)),
                None => columns.push(Column { word, earlier, since: self.trips }),
            }
        }
        let values: Vec<usize> = columns.iter().map(|column| column.word).filter(|&word| is_value(word)).collect();
        if self.value_words.len() + values.len() > most_values(trip.len(), self.is_serial) {
            return false;
        }
        for (word, _) in changes {
            self.pattern.set_demand(word, if is_value(word) { Demand::Activity } else { Demand::Nothing });
        }
        self.twins.retain(|twin| !has_parted(twin));
        self.twins.append(&mut twins);
        self.columns.append(&mut columns);
        self.value_words.extend(values);
        true
    }

    /// For each step of a trip. Unused operands are constants.
    pub fn operands(&self) -> Vec<[Operand; WORDS - 1]> {
        let period = self.period() as i64;
        let fixed = |(at, operation): (usize, &Operation)| {
            std::array::from_fn(|k| match operation.id(k) {
                None => Operand::Constant(f64::from_bits(operation.operands[k])),
                Some(id) if self.pattern.demand(WORDS * at + 1 + k) != Demand::Moved => Operand::Shared(id),
                Some(id) => {
                    let place = id.number() as i64 - self.first as i64;
                    let lag = if place >= 0 { 0 } else { -place.div_euclid(period) };
                    Operand::Step { step: (place + lag * period) as u32, lag: lag as u8 }
                }
            })
        };
        let mut operands: Vec<[Operand; WORDS - 1]> = self.template().iter().enumerate().map(fixed).collect();
        self.each_varying(|word, column| operands[word / WORDS][word % WORDS - 1] = Operand::Column(column));
        operands
    }

    fn each_varying(&self, mut visit: impl FnMut(usize, usize)) {
        self.columns.iter().enumerate().for_each(|(number, column)| visit(column.word, number));
        self.twins.iter().for_each(|&[word, _, column]| visit(word as usize, column as usize));
    }

    /// The columns that are values, not constants.
    pub fn values(&self) -> usize {
        self.value_words.len()
    }

    pub fn column_count(&self) -> usize {
        self.columns.len()
    }

    /// Gives every row every column, and returns the rows.
    pub fn full_rows(&mut self) -> &mut Vec<u64> {
        if self.columns.iter().any(|column| column.since > 0) {
            let (mut full, mut rest) = (Vec::with_capacity(self.trips * self.columns.len()), &self.rows[..]);
            for trip in 0..self.trips {
                let (first, stored) = (full.len(), self.columns.partition_point(|column| column.since <= trip));
                full.extend(rest.split_off(..stored).expect("each trip has left a row"));
                for column in &self.columns[stored..] {
                    full.push(match column.earlier {
                        Earlier::Fixed(word) => word,
                        Earlier::Column(other) => full[first + other],
                    });
                }
            }
            self.rows = full;
            self.columns.iter_mut().for_each(|column| column.since = 0);
        }
        &mut self.rows
    }

    /// Appends the operations of some trips, as they were recorded.
    pub fn expand(&mut self, trips: std::ops::Range<usize>, operations: &mut Vec<Operation>) {
        self.full_rows();
        let moved: Vec<usize> = (0..WORDS * self.period())
            .filter(|&word| word % WORDS > 0 && self.pattern.demand(word) == Demand::Moved)
            .collect();
        for trip in trips {
            let first = operations.len();
            operations.extend_from_slice(self.template());
            let own: &mut [u64] = bytemuck::cast_slice_mut(&mut operations[first..]);
            moved.iter().for_each(|&word| own[word] += 2 * (trip * self.period()) as u64);
            self.each_varying(|word, column| own[word] = self.rows[trip * self.columns.len() + column]);
        }
    }
}
