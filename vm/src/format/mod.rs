//! Tape files. `docs/format.md` specifies them.

mod atomic;
#[allow(missing_docs)]
mod builder;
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
pub use builder::Builder;
pub(crate) use frame::{Frames, MAX_FRAME, Source, write_frame};
pub(crate) use header::{Contents, MAGIC, PREAMBLE, VERSION, check_preamble, write_preamble};
pub(crate) use load::read_tape;
pub(crate) use save::write_tape;
pub(crate) use stream::BlockReader;
pub use stream::{Extent, SpillFile};
