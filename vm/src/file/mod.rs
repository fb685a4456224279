//! Tape files. `docs/format.md` specifies them.

mod atomic;
mod census;
mod codec;
mod frame;
mod header;
mod load;
mod save;
mod stream;

pub use atomic::AtomicFile;
pub(crate) use frame::{Frames, MAX_FRAME, Source, write_frame};
pub(crate) use header::{MAGIC, PREAMBLE, write_preamble};
pub(crate) use load::read_tape;
pub(crate) use save::write_tape;
pub(crate) use stream::BlockReader;
pub use stream::{Extent, SpillFile};
