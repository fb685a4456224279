//! Tape files. `docs/format.md` specifies them.

mod atomic;
mod codec;
mod frame;
mod header;
mod stream;

pub use atomic::AtomicFile;
pub(crate) use frame::{Frames, Source, write_frame};
pub(crate) use header::{MAGIC, PREAMBLE, read_tape, write_preamble, write_tape};
pub(crate) use stream::BlockReader;
pub use stream::{Extent, SpillFile};
