//! The virtual machine of advm.

pub mod math;
pub mod real;
