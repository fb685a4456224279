//! What compiling knows about each value, by position. The tables come in pages, so a followed loop takes no room in them.

use crate::window::Position;

const MARKS: usize = 1 << 12;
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

pub(super) struct Marks {
    /// The lowest position.
    lowest: Position,
    pages: Vec<Option<Box<[Bits; MARKS / 64]>>>,
}

impl Marks {
    pub fn new(lowest: Position) -> Marks {
        Marks { lowest, pages: Vec::new() }
    }

    #[inline(always)]
    fn word(&self, index: usize) -> Bits {
        self.pages.get(index / MARKS).and_then(Option::as_ref).map_or(Bits::default(), |page| page[index % MARKS / 64])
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

    /// Which of the 64 values from a position on are wanted, and which useful.
    #[inline(always)]
    pub fn from(&self, position: Position) -> [u64; 2] {
        let index = (position - self.lowest) as usize;
        let (low, high) = (self.word(index), self.word(index + 64));
        let join = |low: u64, high: u64| ((u128::from(high) << 64 | u128::from(low)) >> (index % 64)) as u64;
        [join(low.wanted, high.wanted), join(low.useful, high.useful)]
    }

    /// In rising order.
    pub fn wanted_in(&self, positions: std::ops::Range<Position>) -> impl Iterator<Item = Position> {
        let [start, end] = [positions.start, positions.end].map(|position| (position - self.lowest) as usize);
        let pages = (start / MARKS..end.div_ceil(MARKS)).filter(|&page| matches!(self.pages.get(page), Some(Some(_))));
        let words =
            pages.flat_map(move |page| ((page * MARKS).max(start / 64 * 64)..end.min((page + 1) * MARKS)).step_by(64));
        let indices = words.flat_map(|first| {
            let nonzero = |bits: u64| (bits != 0).then_some(bits);
            std::iter::successors(nonzero(self.word(first).wanted), move |bits| nonzero(bits & (bits - 1)))
                .map(move |bits| first + bits.trailing_zeros() as usize)
        });
        indices.filter(move |index| (start..end).contains(index)).map(|index| index as Position + self.lowest)
    }

    /// Notes a use, going backwards. Returns whether it is the last.
    #[inline(always)]
    pub fn want(&mut self, position: Position, is_useful: bool, is_near: bool) -> bool {
        let index = (position - self.lowest) as usize;
        let page = match self.pages.get_mut(index / MARKS) {
            Some(Some(page)) => page,
            _ => self.add_page(index / MARKS),
        };
        let (bits, shift) = (&mut page[index % MARKS / 64], index % 64);
        let is_last = bits.wanted >> shift & 1 == 0;
        bits.wanted |= 1 << shift;
        bits.useful |= u64::from(is_useful) << shift;
        bits.brief |= u64::from(is_near && is_last) << shift;
        is_last
    }

    #[cold]
    fn add_page(&mut self, number: usize) -> &mut Box<[Bits; MARKS / 64]> {
        self.pages.resize_with(self.pages.len().max(number + 1), || None);
        self.pages[number].insert(Box::new([Bits::default(); MARKS / 64]))
    }
}

/// The slots of the values that are alive.
pub(super) struct Slots {
    lowest: Position,
    /// By page: one more than its place in the pool, or 0.
    places: Vec<u32>,
    /// With how many of its values are alive.
    pool: Vec<(u32, [u32; SLOTS])>,
    free: Vec<u32>,
}

impl Slots {
    pub fn new(positions: std::ops::Range<Position>) -> Slots {
        let places = vec![0; (positions.end - positions.start) as usize / SLOTS + 1];
        Slots { lowest: positions.start, places, pool: Vec::new(), free: Vec::new() }
    }

    #[inline(always)]
    pub fn insert(&mut self, position: Position, slot: u32) {
        let index = (position - self.lowest) as usize;
        if self.places[index / SLOTS] == 0 {
            self.places[index / SLOTS] = self.free.pop().unwrap_or_else(|| {
                self.pool.push((0, [0; SLOTS]));
                self.pool.len() as u32
            });
        }
        let (count, slots) = &mut self.pool[self.places[index / SLOTS] as usize - 1];
        (*count, slots[index % SLOTS]) = (*count + 1, slot);
    }

    /// For a value that is alive. With `is_last`, it then no longer is.
    #[inline(always)]
    pub fn read(&mut self, position: Position, is_last: bool) -> u32 {
        let index = (position - self.lowest) as usize;
        let (count, slots) = &mut self.pool[self.places[index / SLOTS] as usize - 1];
        *count -= u32::from(is_last);
        if *count == 0 {
            self.free.push(std::mem::take(&mut self.places[index / SLOTS]));
        }
        slots[index % SLOTS]
    }
}
