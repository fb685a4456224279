//! The uses of structures that a replay leaves out, since they fail and nothing depends on them.

use advm_ir::program::Structure;
use std::collections::HashSet;
use std::hash::{DefaultHasher, Hasher};

/// A use is known by its structure and its arguments, so it does not matter when or where a replay comes to it.
#[derive(Clone, Default)]
pub(crate) struct Excused(HashSet<u64>);

fn key(structure: &Structure, arguments: &[f64]) -> u64 {
    let mut hasher = DefaultHasher::new();
    // Packs hold copies of a structure, which share its bodies.
    structure.bodies.iter().for_each(|body| hasher.write_usize(std::sync::Arc::as_ptr(body).addr()));
    hasher.write(format!("{:?}", structure.kind).as_bytes());
    arguments.iter().for_each(|argument| hasher.write_u64(if argument.is_nan() { !0 } else { argument.to_bits() }));
    hasher.finish()
}

impl Excused {
    pub fn insert(&mut self, structure: &Structure, arguments: &[f64]) {
        self.0.insert(key(structure, arguments));
    }

    pub fn contains(&self, structure: &Structure, arguments: &[f64]) -> bool {
        self.0.contains(&key(structure, arguments))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
