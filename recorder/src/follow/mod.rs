//! Follows a loop whose trips are all alike, at the pace of the program.
//!
//! `period` finds the outermost such loop in the operations that are pending. From then on, `run` checks each trip against
//! the first, and keeps only its *row*: the constants and the earlier values in which it differs.

mod period;
mod run;

pub(crate) use period::{MOST_LAG, find_run};
pub(crate) use run::{Operand, Run, most_values};
