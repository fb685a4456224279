//! Runs the maps of a block, by an interpreter or as native code. Both give the same bits.
//!
//! ```text
//! kernels -> derived code -> interpreter | x86-64 -> Compiled::sweep(block, memory)
//! ```
//!
//! All the `unsafe` code of replay is here. It is sound because a block is validated against its kernels, because derived
//! code is verified to touch only what validation has bounded, and because [`Compiled::sweep`] checks the sizes of the
//! memory against the block.
//!
//! This crate is no part of advm's public interface, and changes freely. Programs depend on `advm`.
#![allow(missing_docs)]

mod buffer;
mod cache;
mod call;
mod interpreter;
mod processor;
mod sweep;
mod transfer;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use buffer::{Buffer, Stack, prefer_huge_pages};
pub use cache::{Variant, clear_kernel_cache};
pub use call::Failure;
pub use processor::{Vectors, has_native_code};
pub use sweep::{Compiled, Memory, Stop};
