//! Tape files. `docs/format.md` specifies them.

mod atomic;
mod bytes;
mod codec;
mod frame;
mod header;
mod load;
mod measure;
mod save;
mod stream;
mod version1;

pub use atomic::AtomicFile;
pub(crate) use codec::encode_block;
pub(crate) use frame::{Frames, MAX_FRAME, Source, write_frame};
pub(crate) use header::{Contents, MAGIC, PREAMBLE, VERSION, check_preamble, write_preamble};
pub(crate) use load::read_tape;
pub(crate) use save::write_tape;
pub(crate) use stream::{Archived, BlockReader};
pub use stream::{Extent, SpillFile};
