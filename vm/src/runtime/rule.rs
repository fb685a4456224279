//! What the engine asks of the structures that it does not run itself.

use super::context::Context;
use crate::plan::{Demands, Width};
use advm_backend::Stack;
use advm_ir::Result;
use advm_ir::block::Span;
use advm_ir::program::Structure;
use std::ops::Range;

/// The rules of all kinds. They run bodies on engines of their own, so they are given to an engine, not named by it.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub demand: Demands,
    pub make: fn(&Structure) -> Box<dyn Rule>,
}

/// One use of a structure.
pub(crate) struct Call<'a> {
    pub structure: &'a Structure,
    pub context: &'a mut Context,
    pub planes: usize,
    /// Whether the replay has a reverse sweep.
    pub reverses: bool,
    /// The memory that the rule may use for each plane: at least its least demand.
    pub words: u64,
    pub spare_stacks: &'a mut Vec<Stack>,
    pub wanted: &'a [Span],
}

impl Call<'_> {
    pub fn width(&self, lanes: usize) -> Width {
        Width { lanes, planes: self.planes }
    }

    pub fn is_dual(&self) -> bool {
        self.planes == 2
    }

    /// Whether any of these arguments is differentiated.
    pub fn wants(&self, arguments: Range<usize>) -> bool {
        let mut end = 0;
        self.wanted.iter().any(|span| {
            end += span.len as usize;
            span.active && end > arguments.start && end - (span.len as usize) < arguments.end
        })
    }
}

/// Arrays hold the values and then, for dual numbers, the tangents.
pub(crate) trait Rule: Send {
    /// Leaves on `memo`, if there is one, what `reverse` needs.
    fn forward(
        &mut self,
        call: &mut Call<'_>,
        arguments: &[f64],
        results: &mut [f64],
        memo: Option<&mut Stack>,
    ) -> Result<()>;

    /// Pops the memo without changing it, and writes the adjoints of the arguments.
    fn reverse(&mut self, call: &mut Call<'_>, memo: &mut Stack, weights: &[f64], adjoints: &mut [f64]) -> Result<()>;
}
