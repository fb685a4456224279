//! The library as its users see it.

mod allocation;
mod batches;
mod checker;
mod compilation;
mod derivation;
mod drivers;
mod ecosystem;
mod elementals;
mod externals;
mod failures;
mod fence;
mod files;
mod followed;
mod golden;
mod guards;
mod jet;
mod layout;
#[cfg(target_os = "linux")]
mod limits;
mod linear_algebra;
mod loops;
mod mutation;
mod random;
mod recording;
mod round_trips;
mod solvers;
mod structures;
mod support;
mod tables;
