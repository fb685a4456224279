//! Moves numbers between scattered slots and the buffers of a map in lanes, in an order that no back end can change.

use crate::call::{Call, Files};
use crate::processor::Vectors;
use advm_ir::block::Slots;
use advm_ir::derive::{Buffered, Form, Reach, Recipe};
use advm_ir::kernel::{LANES, Tables};

/// What is done with each slot and its place in a buffer.
trait Move {
    fn one(slot: &mut f64, buffer: &mut f64);
}

macro_rules! moves {
    ($($name:ident |$slot:ident, $buffer:ident| $body:expr;)*) => {$(
        struct $name;
        impl Move for $name {
            #[inline(always)]
            fn one($slot: &mut f64, $buffer: &mut f64) {
                $body
            }
        }
    )*};
}

moves! {
    Gather |slot, buffer| *buffer = *slot;
    Scatter |slot, buffer| *slot = *buffer;
    Take |slot, buffer| *buffer = std::mem::take(slot);
    Add |slot, buffer| *slot += *buffer;
}

/// The part of a call that a transfer needs.
struct Ends<'a> {
    slots: &'a mut [f64],
    pitch: usize,
    slot_plane: usize,
    buffers: &'a mut [f64],
    indices: &'a [u32],
    rows: usize,
}

pub(crate) struct Transfers {
    vectors: Vectors,
    /// Each with the start of one plane of its buffer, and that plane.
    before: Vec<(Reach, usize, usize)>,
    after: Vec<(Reach, usize, usize)>,
    is_reverse: bool,
    in_points: bool,
    /// The numbers in the buffers for one trip.
    trip: usize,
    bases: u16,
    listed: u16,
}

impl Transfers {
    pub fn new(tables: &Tables, form: &Form, recipe: Recipe, in_points: bool) -> Option<Box<Transfers>> {
        let (is_reverse, planes) = (recipe.sweep.is_reverse(), 1 + usize::from(recipe.dual));
        let list = |is_result: bool| -> Vec<_> {
            let is_moved = |buffer: &Buffered| {
                buffer.is_result == is_result && if is_reverse { buffer.adjoints } else { buffer.values }
            };
            let moved = form.buffers.iter().enumerate().filter(|(_, buffer)| is_moved(buffer));
            moved
                .flat_map(|(number, buffer)| {
                    (0..planes).map(move |plane| (buffer.reach, (number * planes + plane) * LANES, plane))
                })
                .collect()
        };
        let (before, after, trip) = (list(is_reverse), list(!is_reverse), form.buffers.len() * planes * LANES);
        let transfers = Transfers {
            vectors: Vectors::detect(),
            before,
            after,
            is_reverse,
            in_points,
            trip,
            bases: tables.bases,
            listed: tables.listed,
        };
        (transfers.before.len() + transfers.after.len() > 0).then(|| Box::new(transfers))
    }

    /// Fills the buffers before the map runs, or empties them after it.
    ///
    /// # Safety
    /// As for [`BackEnd::run`](crate::call::BackEnd::run).
    #[inline(always)]
    pub unsafe fn run(&self, is_after: bool, files: &mut Files<'_>, call: &Call<'_>) {
        let Files { ref mut slots, ref mut buffers, pitch, slot_plane, .. } = *files;
        let ends = Ends { slots, pitch, slot_plane, buffers, indices: call.indices, rows: call.rows };
        let list = if is_after { &self.after } else { &self.before };
        // SAFETY: the caller's promise.
        self.vectors.run(
            #[inline(always)]
            move || unsafe {
                match (self.is_reverse, is_after) {
                    (false, false) => self.each::<Gather>(list, ends),
                    (false, true) => self.each::<Scatter>(list, ends),
                    (true, false) => self.each::<Take>(list, ends),
                    (true, true) => self.each::<Add>(list, ends),
                }
            },
        );
    }

    #[inline(always)]
    unsafe fn each<M: Move>(&self, list: &[(Reach, usize, usize)], ends: Ends<'_>) {
        for &(reach, start, plane) in list {
            let (file, buffer) = (&mut ends.slots[plane * ends.slot_plane..], &mut ends.buffers[start..]);
            let (slots, rows, trip) = (Slots::new(reach, ends.indices, self.bases, self.listed), ends.rows, self.trip);
            if self.in_points {
                for row in 0..rows {
                    vector::<M>(&mut file[slots.get(row) * ends.pitch..], &mut buffer[row * trip..]);
                }
                continue;
            }
            // SAFETY: validation has bounded the slots of every row, and the list has an entry for each.
            unsafe {
                match slots {
                    Slots::Strided { first, stride: 1 } => {
                        let (file, whole) = (&mut file[first as usize..], rows / LANES);
                        for at in 0..whole {
                            vector::<M>(&mut file[at * LANES..], &mut buffer[at * trip..]);
                        }
                        let rest = buffer.get_mut(whole * trip..).unwrap_or_default();
                        scattered::<M>(file, rest, rows % LANES, trip, |row| whole * LANES + row);
                    }
                    Slots::Strided { first, stride } => {
                        let slot = |row: usize| (first as usize).wrapping_add_signed(stride as isize * row as isize);
                        scattered::<M>(file, buffer, rows, trip, slot);
                    }
                    Slots::Listed { list, step } => {
                        debug_assert!(rows == 0 || (rows - 1) * step < list.len());
                        scattered::<M>(file, buffer, rows, trip, |row| *list.get_unchecked(row * step) as usize);
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn vector<M: Move>(slots: &mut [f64], buffer: &mut [f64]) {
    let [slots, buffer] = [slots, buffer].map(|numbers| numbers.first_chunk_mut::<LANES>().expect("there is a vector"));
    // Copies show the compiler that the two do not overlap.
    let (mut own, mut buffered) = (*slots, *buffer);
    own.iter_mut().zip(&mut buffered).for_each(|(slot, buffer)| M::one(slot, buffer));
    (*slots, *buffer) = (own, buffered);
}

/// # Safety
/// The file has the slot of every row.
#[inline(always)]
unsafe fn scattered<M: Move>(
    file: &mut [f64],
    buffer: &mut [f64],
    rows: usize,
    trip: usize,
    slot: impl Fn(usize) -> usize,
) {
    // Plain loops, which are inlined into the caller and so get its instruction set.
    let (whole, mut row) = (rows / LANES, 0);
    macro_rules! lanes {
        ($numbers:expr) => {
            for number in $numbers {
                debug_assert!(slot(row) < file.len());
                // SAFETY: the caller's promise.
                M::one(unsafe { file.get_unchecked_mut(slot(row)) }, number);
                row += 1;
            }
        };
    }
    for at in 0..whole {
        lanes!(&mut buffer[at * trip..][..LANES]);
    }
    if row < rows {
        lanes!(&mut buffer[whole * trip..][..rows % LANES]);
    }
}
