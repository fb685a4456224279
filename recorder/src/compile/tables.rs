//! What compiling knows about each value, by position. The tables come in pages, so a followed loop takes no room in them.
//!
//! A column of positions is first looked up and then changed, in two loops. Otherwise each load would wait for the address of
//! the store before it.

use crate::window::Position;

const MARKS: usize = 1 << 12;
const WORDS: usize = MARKS / 64;
const SLOTS: usize = 1 << 7;

/// For 64 values.
#[derive(Clone, Copy, Default)]
pub(super) struct Bits {
    /// Something reads the value from its slot.
    pub wanted: u64,
    /// Its derivative reaches an output.
    pub useful: u64,
    /// Its last use is near enough for the ring.
    pub brief: u64,
}

/// Where the bits of a value are.
#[derive(Clone, Copy, Default)]
pub(super) struct Place(usize);

pub(super) struct Marks {
    /// The lowest position.
    lowest: Position,
    /// By page: its place in the pool. The page at place 0 stays empty.
    places: Vec<u32>,
    pool: Vec<Bits>,
}

impl Marks {
    pub fn new(lowest: Position) -> Marks {
        Marks { lowest, places: Vec::new(), pool: vec![Bits::default(); WORDS] }
    }

    #[inline(always)]
    fn place(&self, page: usize) -> usize {
        self.places.get(page).map_or(0, |&place| place as usize)
    }

    #[inline(always)]
    fn word(&self, index: usize) -> Bits {
        self.pool[self.place(index / MARKS) * WORDS + index % MARKS / 64]
    }

    /// Those of one value, in the lowest bits.
    #[inline(always)]
    pub fn of(&self, position: Position) -> Bits {
        let index = (position - self.lowest) as usize;
        let (Bits { wanted, useful, brief }, bit) = (self.word(index), |bits: u64| bits >> (index % 64) & 1);
        Bits { wanted: bit(wanted), useful: bit(useful), brief: bit(brief) }
    }

    #[inline(always)]
    pub fn is_wanted(&self, position: Position) -> bool {
        self.of(position).wanted != 0
    }

    /// Which of so many values from a position on are wanted, and which useful. Higher bits mean nothing.
    #[inline(always)]
    pub fn from(&self, position: Position, count: usize) -> [u64; 2] {
        let index = (position - self.lowest) as usize;
        let (low, high) = (self.word(index), self.word(index + count - 1));
        let join = |low: u64, high: u64| low >> (index % 64) | high << 1 << (63 - index % 64);
        [join(low.wanted, high.wanted), join(low.useful, high.useful)]
    }

    /// In rising order.
    pub fn wanted_in(&self, positions: std::ops::Range<Position>) -> impl Iterator<Item = Position> {
        let [start, end] = [positions.start, positions.end].map(|position| (position - self.lowest) as usize);
        let pages = (start / MARKS..end.div_ceil(MARKS)).filter(|&page| self.place(page) > 0);
        let words =
            pages.flat_map(move |page| ((page * MARKS).max(start / 64 * 64)..end.min((page + 1) * MARKS)).step_by(64));
        let indices = words.flat_map(|first| {
            let nonzero = |bits: u64| (bits != 0).then_some(bits);
            std::iter::successors(nonzero(self.word(first).wanted), move |bits| nonzero(bits & (bits - 1)))
                .map(move |bits| first + bits.trailing_zeros() as usize)
        });
        indices.filter(move |index| (start..end).contains(index)).map(|index| index as Position + self.lowest)
    }

    #[inline(always)]
    pub fn find(&mut self, position: Position) -> Place {
        let index = (position - self.lowest) as usize;
        let place = match self.place(index / MARKS) {
            0 => self.add_page(index / MARKS),
            place => place,
        };
        Place(place * MARKS + index % MARKS)
    }

    /// Notes a use, going backwards. Returns whether it is the last.
    #[inline(always)]
    pub fn want(&mut self, Place(bit): Place, is_useful: bool, is_near: bool) -> bool {
        let (bits, shift) = (&mut self.pool[bit / 64], bit % 64);
        let is_last = bits.wanted >> shift & 1 == 0;
        bits.wanted |= 1 << shift;
        bits.useful |= u64::from(is_useful) << shift;
        if is_near {
            bits.brief |= u64::from(is_last) << shift;
        }
        is_last
    }

    #[cold]
    fn add_page(&mut self, number: usize) -> usize {
        let place = self.pool.len() / WORDS;
        self.places.resize(self.places.len().max(number + 1), 0);
        self.places[number] = place as u32;
        self.pool.resize(self.pool.len() + WORDS, Bits::default());
        place
    }
}

/// The slots of the values that are alive.
pub(super) struct Slots {
    lowest: Position,
    /// By page: its place in the pool, and how many of its values are alive. Without any it has no place.
    places: Vec<u32>,
    counts: Vec<u8>,
    pool: Vec<[u32; SLOTS]>,
    free: Vec<u32>,
}

impl Slots {
    pub fn new(positions: std::ops::Range<Position>) -> Slots {
        let pages = (positions.end - positions.start) as usize / SLOTS + 1;
        let (places, counts) = (vec![0; pages], vec![0; pages]);
        Slots { lowest: positions.start, places, counts, pool: Vec::new(), free: Vec::new() }
    }

    #[inline(always)]
    pub fn insert(&mut self, position: Position, slot: u32) {
        let index = (position - self.lowest) as usize;
        if self.counts[index / SLOTS] == 0 {
            self.add_page(index / SLOTS);
        }
        self.counts[index / SLOTS] += 1;
        self.pool[self.places[index / SLOTS] as usize][index % SLOTS] = slot;
    }

    #[inline(never)]
    fn add_page(&mut self, number: usize) {
        self.places[number] = self.free.pop().unwrap_or_else(|| {
            self.pool.push([0; SLOTS]);
            self.pool.len() as u32 - 1
        });
    }

    /// For a value that is alive.
    #[inline(always)]
    pub fn get(&self, position: Position) -> u32 {
        let index = (position - self.lowest) as usize;
        self.pool[self.places[index / SLOTS] as usize][index % SLOTS]
    }

    /// With `is_last`, the value is then no longer alive.
    #[inline(always)]
    pub fn spend(&mut self, position: Position, is_last: bool) {
        let page = (position - self.lowest) as usize / SLOTS;
        self.counts[page] -= u8::from(is_last);
        if self.counts[page] == 0 {
            self.free.push(self.places[page]);
        }
    }

    #[inline(always)]
    pub fn read(&mut self, position: Position, is_last: bool) -> u32 {
        let slot = self.get(position);
        self.spend(position, is_last);
        slot
    }
}
