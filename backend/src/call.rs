//! What a back end is, and what it is given to run one map.

use advm_ir::derive::Code;
use advm_ir::kernel::LANES;

/// What the lanes of a vector stand for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lanes {
    /// There is one: a row at one point.
    One,
    /// [`LANES`] rows at one point. The last trip of the loop may have fewer.
    Rows,
    /// A row at [`LANES`] points.
    Points,
}

impl Lanes {
    pub fn of(code: &Code, in_points: bool) -> Lanes {
        match (in_points, code.extents.in_lanes) {
            (true, _) => Lanes::Points,
            (false, true) => Lanes::Rows,
            (false, false) => Lanes::One,
        }
    }

    /// The numbers in a value.
    pub const fn count(self) -> usize {
        if matches!(self, Lanes::One) { 1 } else { LANES }
    }

    /// The rows in one trip of the loop.
    pub const fn rows(self) -> usize {
        if matches!(self, Lanes::Rows) { LANES } else { 1 }
    }

    /// The numbers that a slot, or a word of the frame, has in one call.
    pub const fn points(self) -> usize {
        if matches!(self, Lanes::Points) { LANES } else { 1 }
    }
}

/// The memory of a sweep over one block. Saved numbers and buffers are laid out trip by trip.
pub(crate) struct Files<'a> {
    /// A slot starts at `slot * pitch`, and its tangent `slot_plane` later.
    pub slots: &'a mut [f64],
    pub pitch: usize,
    pub slot_plane: usize,
    pub frame: &'a mut [f64],
    pub frame_plane: usize,
    pub buffers: &'a mut [f64],
    /// The back end's own.
    pub scratch: &'a mut [f64],
    pub constants: &'a [f64],
}

/// One map. The lists start with its own entries.
pub(crate) struct Call<'a> {
    pub rows: usize,
    pub indices: &'a [u32],
    pub copies: &'a [u32],
    pub constants: usize,
    pub frame: usize,
}

/// A guard that does not hold.
#[derive(Clone, Copy, Debug)]
pub struct Failure {
    pub step: usize,
    pub row: usize,
    pub operands: [f64; 2],
}

/// A way to run derived code. A value is the function for one piece of it.
pub(crate) trait BackEnd: Sized + Send + Sync + 'static {
    const IS_NATIVE: bool;

    /// Nothing if it cannot run this code here.
    fn compile(codes: &[Code], in_points: bool) -> Option<Vec<Self>>;

    /// The scratch memory that it needs for temporaries.
    fn scratch_words(&self) -> usize;

    fn code_bytes(&self) -> usize;

    /// Runs over the rows of a map, up to the first guard that fails.
    ///
    /// # Safety
    /// The map is one of a valid block, and has the kernel and the form of this code. The files are as large as the
    /// block's summary and [`scratch_words`](Self::scratch_words) demand.
    unsafe fn run(&self, files: &mut Files<'_>, call: &Call<'_>) -> Option<Failure>;
}
