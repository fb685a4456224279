//! The library as its users see it.

mod allocation;
mod batches;
mod checker;
mod derivation;
mod drivers;
mod ecosystem;
mod elementals;
mod externals;
mod files;
mod golden;
mod guards;
mod jet;
mod linear_algebra;
mod mutation;
mod random;
mod recording;
mod solvers;
mod structures;
mod support;
mod tables;
