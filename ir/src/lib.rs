//! What a tape of advm is made of: elementals, kernels, blocks and programs, with their validation and
//! their differentiation. Nothing here runs a tape or reads a file.
//!
//! This crate is no part of advm's public interface, and changes freely. Programs depend on `advm`.
#![allow(missing_docs)]

pub mod block;
pub mod derive;
pub mod elemental;
pub mod error;
pub mod kernel;
pub mod math;
pub mod program;
pub mod real;
pub mod room;
pub mod site;

pub use error::{Error, FileError, GuardFailure, Result};
