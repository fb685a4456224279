//! The kernel of a chain: it takes a tile of `N` vectors through all the steps, and then the next tile.
//!
//! Each step is straight code with no loop, and a result that only the next step needs never leaves the registers.

use super::map::{last_lanes, load, store, store_own};
use super::{SLOPES_AHEAD, prefetch};
use crate::code::script::{Address, Space, Step};
use crate::real::{Real, Target, Vector, WIDTH};
use fearless_simd::Simd;

/// What the steps of a chain address. Each address must be valid for the chain's length rounded up to
/// whole vectors, in each plane, but for those in the frame that are not below `saved_below`.
pub struct Memory {
    /// By plane, then by space.
    pub bases: [[*mut f64; 4]; 2],
    pub lanes: usize,
    /// 0 when no slopes are saved, and else `UNSAVED`.
    pub saved_below: u32,
}

impl Memory {
    #[inline(always)]
    pub fn pointer(&self, address: Address, plane: usize) -> *mut f64 {
        let lanes = if address.space() == Space::Constants { 1 } else { self.lanes };
        self.bases[plane & 1][address.space() as usize].wrapping_add(address.at() as usize * lanes)
    }
}

/// Takes the words from one position to another, which must end in the last vector of a tile.
type Kernel = unsafe fn(&Memory, &[Step], usize, usize);

/// The kernels for one kind of number.
pub struct Tiles {
    /// By the number of vectors, less one.
    kernels: [Kernel; 8],
    /// The vectors in a whole tile, which is a power of two.
    most: usize,
}

impl Tiles {
    pub(super) fn of<T: Target, const LANES: bool, const DUAL: bool>() -> Tiles {
        macro_rules! kernels {
            ($($vectors:literal)*) => { [$(kernel::<T, $vectors, LANES, DUAL>),*] };
        }
        Tiles { kernels: kernels!(1 2 3 4 5 6 7 8), most: most_vectors::<T>(LANES, DUAL) }
    }

    /// # Safety
    /// The promise of [`Memory`], for a length in words that is above zero.
    #[inline(always)]
    pub unsafe fn run(&self, memory: &Memory, steps: &[Step], len: usize) {
        let whole = len & !(self.most * WIDTH - 1);
        // SAFETY: the caller's promise, and no tile has more than `most` vectors.
        unsafe {
            if whole > 0 {
                self.kernels.get_unchecked(self.most - 1)(memory, steps, 0, whole);
            }
            if whole < len {
                self.kernels.get_unchecked((len - whole - 1) / WIDTH)(memory, steps, whole, len);
            }
        }
    }
}

/// Lanes have smaller tiles only to keep the build short.
const fn most_vectors<T: Target>(lanes: bool, dual: bool) -> usize {
    if dual || (lanes && T::TILE > 4) { T::TILE / 2 } else { T::TILE }
}

unsafe fn kernel<T: Target, const N: usize, const LANES: bool, const DUAL: bool>(
    memory: &Memory,
    steps: &[Step],
    start: usize,
    end: usize,
) {
    if const { N > most_vectors::<T>(LANES, DUAL) } {
        unreachable!("no tile is this large");
    } else {
        T::token().vectorize(
            #[inline(always)]
            move || {
                let own = last_lanes::<T>(end);
                let mut cursor = Cursor::<T, N, LANES, DUAL> { memory, at: start, own };
                while cursor.at < end {
                    // SAFETY: the promise of `Tiles::run`.
                    unsafe { cursor.run(steps) };
                    cursor.at += N * WIDTH;
                }
            },
        );
    }
}

/// Values, then tangents.
type Tile<T, const N: usize> = [[Vector<T>; N]; 2];

/// One tile's place in a chain. Its methods rely on the promise of [`Memory`].
struct Cursor<'a, T: Target, const N: usize, const LANES: bool, const DUAL: bool> {
    memory: &'a Memory,
    at: usize,
    /// The lanes of the last vector that belong to the chain.
    own: <Vector<T> as Real>::Mask,
}

/// Repeats a statement for each plane and each vector of a tile. A closure would not get the instruction set.
macro_rules! each {
    ($plane:ident, $j:ident => $body:expr) => {{
        each!($j => { let $plane = 0; $body });
        if DUAL {
            each!($j => { let $plane = 1; $body });
        }
    }};
    ($j:ident => $body:expr) => {{
        let mut $j = 0;
        while $j < N {
            $body;
            $j += 1;
        }
    }};
}

/// Has the code that uses an operand once for each kind, so that its loads fold into the arithmetic.
macro_rules! reading {
    ($cursor:ident, $address:expr => |$tile:ident| $body:expr) => {
        if !LANES && $address.is_uniform() {
            let $tile = $cursor.read::<true>($address);
            $body
        } else {
            let $tile = $cursor.read::<false>($address);
            $body
        }
    };
}

/// The same for the products of the chain rule. With one slope that is finite and not zero, nothing is absorbed.
macro_rules! times {
    ($cursor:ident, $weights:ident, $address:expr => |$products:ident| $body:expr) => {
        if !LANES && $address.is_uniform() && (!DUAL || !$address.is_active()) && (*$cursor.start($address, 0)).is_normal() {
            let (slope, mut $products) = (Vector::splat(*$cursor.start($address, 0)), $weights);
            each!(p, j => $products[p][j] = $products[p][j] * slope);
            $body
        } else {
            let $products = reading!($cursor, $address => |slopes| $cursor.times($weights, slopes, $address));
            $body
        }
    };
}

impl<T: Target, const N: usize, const LANES: bool, const DUAL: bool> Cursor<'_, T, N, LANES, DUAL> {
    #[inline(always)]
    unsafe fn run(&self, steps: &[Step]) {
        let mut held = Self::zeros();
        // SAFETY: the promise of `Memory`.
        unsafe {
            for step in steps {
                match *step {
                    Step::Load(from) => reading!(self, from => |tile| held = tile),
                    Step::Store(to) => self.write(to, held),
                    Step::Clear(to) => self.write(to, Self::zeros()),
                    Step::Neg => held = Self::negated(held),
                    Step::Add(from) => reading!(self, from => |x| each!(p, j => held[p][j] = held[p][j] + x[p][j])),
                    Step::Sub(from) => reading!(self, from => |x| each!(p, j => held[p][j] = held[p][j] - x[p][j])),
                    Step::SubFrom(from) => reading!(self, from => |x| each!(p, j => held[p][j] = x[p][j] - held[p][j])),
                    Step::Square { slope } => {
                        let mut twice = held;
                        each!(p, j => twice[p][j] = held[p][j] + held[p][j]);
                        self.save(slope, twice);
                        if DUAL {
                            held[1] = Self::chain(twice[0], held[1]);
                        }
                        each!(j => held[0][j] = held[0][j] * held[0][j]);
                    }
                    Step::Mul { operand, save_held, save_operand } => {
                        self.save(save_held, held);
                        reading!(self, operand => |other| {
                            self.save(save_operand, other);
                            if DUAL {
                                held[1] = Self::product_tangent(held, other, operand);
                            }
                            each!(j => held[0][j] = held[0][j] * other[0][j]);
                        });
                    }
                    Step::Scale(by) => times!(self, held, by => |products| held = products),
                    Step::Put(to, by) => times!(self, held, by => |products| self.write(to, products)),
                    Step::AddTo(to, by) => times!(self, held, by => |products| self.add_to(to, products)),
                    Step::Reduce(to, by) if !LANES && !DUAL && self.reduce_products(to, held, by) => {}
                    Step::Reduce(to, by) => times!(self, held, by => |products| self.reduce(to, products)),
                    Step::PutPlain(false, to) => self.write(to, held),
                    Step::PutPlain(true, to) => self.write(to, Self::negated(held)),
                    Step::AddPlain(false, to) => self.add_to(to, held),
                    Step::AddPlain(true, to) => self.add_to(to, Self::negated(held)),
                    Step::ReducePlain(false, to) => self.reduce(to, held),
                    Step::ReducePlain(true, to) => self.reduce(to, Self::negated(held)),
                }
            }
        }
    }

    #[inline(always)]
    fn negated(mut tile: Tile<T, N>) -> Tile<T, N> {
        each!(p, j => tile[p][j] = -tile[p][j]);
        tile
    }

    #[inline(always)]
    fn zeros() -> Tile<T, N> {
        [[Vector::splat(0.0); N]; 2]
    }

    #[inline(always)]
    fn start(&self, address: Address, plane: usize) -> *mut f64 {
        if LANES {
            self.memory.pointer(address, plane)
        } else {
            self.memory.bases[plane & 1][address.space() as usize].wrapping_add(address.at() as usize)
        }
    }

    #[inline(always)]
    fn vector(&self, address: Address, plane: usize, j: usize) -> *mut f64 {
        self.start(address, plane).wrapping_add(self.at + j * WIDTH)
    }

    #[inline(always)]
    unsafe fn read<const SPLAT: bool>(&self, from: Address) -> Tile<T, N> {
        let mut tile = Self::zeros();
        // SAFETY: the promise of `Memory`.
        unsafe {
            tile[0] = self.read_plane::<SPLAT>(from, 0);
            if DUAL && from.is_active() {
                tile[1] = self.read_plane::<SPLAT>(from, 1);
            }
        }
        tile
    }

    #[inline(always)]
    unsafe fn read_plane<const SPLAT: bool>(&self, from: Address, plane: usize) -> [Vector<T>; N] {
        let (start, mut vectors) = (self.start(from, plane), [Vector::splat(0.0); N]);
        let (is_constant, lanes) = (from.space() == Space::Constants, self.memory.lanes as u32);
        // SAFETY: the promise of `Memory`. With lanes, a vector lies within one element.
        unsafe {
            if SPLAT || (LANES && from.is_uniform() && is_constant) {
                vectors = [Vector::splat(*start); N];
            } else if LANES && from.is_uniform() {
                each!(j => vectors[j] = load(start.add(((self.at + j * WIDTH) as u32 % lanes) as usize)));
            } else if LANES && is_constant {
                each!(j => vectors[j] = Vector::splat(*start.add(((self.at + j * WIDTH) as u32 / lanes) as usize)));
            } else {
                each!(j => vectors[j] = load(start.add(self.at + j * WIDTH)));
            }
        }
        vectors
    }

    /// Lanes past the end hold other values, which are kept.
    #[inline(always)]
    unsafe fn store(&self, start: *mut f64, j: usize, vector: Vector<T>) {
        let to = start.wrapping_add(j * WIDTH);
        // SAFETY: the promise of `Memory`.
        unsafe { if !LANES && j + 1 == N { store_own(to, self.own, vector) } else { store(to, vector) } }
    }

    #[inline(always)]
    unsafe fn write(&self, to: Address, tile: Tile<T, N>) {
        let targets = [self.vector(to, 0, 0), self.vector(to, 1, 0)];
        // SAFETY: the promise of `Memory`.
        unsafe { each!(p, j => self.store(targets[p], j, tile[p][j])) }
    }

    #[inline(always)]
    unsafe fn add_to(&self, to: Address, terms: Tile<T, N>) {
        let targets = [self.vector(to, 0, 0), self.vector(to, 1, 0)];
        // SAFETY: the promise of `Memory`.
        unsafe { each!(p, j => self.store(targets[p], j, load(targets[p].add(j * WIDTH)) + terms[p][j])) }
    }

    #[inline(always)]
    unsafe fn save(&self, at: u32, slopes: Tile<T, N>) {
        if at < self.memory.saved_below {
            let to = Address::new(Space::Frame, at);
            let targets = [self.vector(to, 0, 0), self.vector(to, 1, 0)];
            each!(p, j => {
                prefetch(targets[p].wrapping_add(j * WIDTH), SLOPES_AHEAD / 2);
                // SAFETY: the promise of `Memory`. The frame has whole vectors for each slope.
                unsafe { store(targets[p].add(j * WIDTH), slopes[p][j]) }
            });
        }
    }

    #[inline(always)]
    unsafe fn reduce(&self, to: Address, terms: Tile<T, N>) {
        let (partials, zero) = ([self.start(to, 0), self.start(to, 1)], Vector::splat(0.0));
        // SAFETY: the promise of `Memory`. There are `WIDTH` partial sums for each lane.
        unsafe {
            if LANES {
                let words = WIDTH * self.memory.lanes;
                return each!(p, j => {
                    let at = self.at + j * WIDTH;
                    let partial = partials[p].add((at as u32 % words as u32) as usize);
                    store(partial, if at < words { zero } else { load(partial) } + terms[p][j])
                });
            }
            let mut totals = [zero; 2];
            each!(p, j => {
                if j == 0 && self.at > 0 {
                    totals[p] = load(partials[p]);
                }
                totals[p] = totals[p] + if j + 1 == N { Vector::pick(self.own, terms[p][j], zero) } else { terms[p][j] };
                if j + 1 == N {
                    store(partials[p], totals[p]);
                }
            });
        }
    }

    /// Reduces plain products of values, unless that gives NaN, which a zero might have absorbed.
    #[inline(always)]
    unsafe fn reduce_products(&self, to: Address, weights: Tile<T, N>, by: Address) -> bool {
        let (partials, zero) = (self.start(to, 0), Vector::<T>::splat(0.0));
        // SAFETY: the promise of `Memory`.
        unsafe {
            let mut total = if self.at > 0 { load(partials) } else { zero };
            self.prefetch_slopes(by);
            reading!(self, by => |slopes| each!(j => {
                let product = weights[0][j] * slopes[0][j];
                total = total + if j + 1 == N { Vector::pick(self.own, product, zero) } else { product }
            }));
            let is_sound = !Vector::<T>::any(total.nan_mask());
            if is_sound {
                store(partials, total);
            }
            is_sound
        }
    }

    #[inline(always)]
    fn prefetch_slopes(&self, address: Address) {
        if !address.is_uniform() {
            each!(p, j => prefetch(self.vector(address, p, j), -SLOPES_AHEAD));
        }
    }

    #[inline(always)]
    fn times(&self, mut weights: Tile<T, N>, slopes: Tile<T, N>, address: Address) -> Tile<T, N> {
        self.prefetch_slopes(address);
        if DUAL {
            weights[1] = Self::product_tangent(weights, slopes, address);
        }
        weights[0] = Self::chain(weights[0], slopes[0]);
        weights
    }

    #[inline(always)]
    fn product_tangent(held: Tile<T, N>, other: Tile<T, N>, address: Address) -> [Vector<T>; N] {
        let mut tangent = Self::chain(held[1], other[0]);
        if address.is_active() {
            let second = Self::chain(held[0], other[1]);
            each!(j => tangent[j] = tangent[j] + second[j]);
        }
        tangent
    }

    /// `Real::chain` but for the sign of a zero. Only a product that is NaN can have had a zero to absorb.
    #[inline(always)]
    fn chain(a: [Vector<T>; N], b: [Vector<T>; N]) -> [Vector<T>; N] {
        let (mut products, mut total) = (a, Vector::splat(-0.0));
        each!(j => {
            products[j] = a[j] * b[j];
            total = if j == 0 { products[j] } else { total + products[j] }
        });
        if Vector::<T>::any(total.nan_mask()) {
            std::hint::cold_path();
            each!(j => products[j] = a[j].chain(b[j]));
        }
        products
    }
}
