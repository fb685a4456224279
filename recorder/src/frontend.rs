//! For languages that record on a user's behalf, and name their own source locations.
//!
//! Loops are found most surely when each operator in the source has a site of its own.
//!
//! ```
//! use advm::{Site, frontend};
//!
//! let tape = advm::record(&[1.0], |x| {
//!     frontend::set_site(Some(&Site::new("model.txt", 3, 7)));
//!     vec![if x[0] > 0.0 { x[0] } else { -x[0] }]
//! })?;
//! let error = tape.vm().primal(&[-1.0]).unwrap_err();
//! assert_eq!(error.site().unwrap().to_string(), "model.txt:3:7");
//! # Ok::<(), advm::Error>(())
//! ```

pub use crate::sites::SiteId;

use crate::trace::{self, with_session};
use crate::value::{Id, Var};
use advm_ir::elemental::Op;
use advm_vm::{Error, Site};
use std::cmp::Ordering;
use std::sync::LazyLock;

/// Gives the operations that follow on this thread a site, in place of their place in Rust code,
/// until it is set again or the outermost recording ends.
pub fn set_site(site: Option<&Site>) {
    trace::set_named_site(site.map(site_id));
}

/// Looks a site up once, for [`set_site_id`].
pub fn site_id(site: &Site) -> SiteId {
    with_session(|session| session.names().id(site))
}

/// As [`set_site`], but quick enough for every operation.
#[inline]
pub fn set_site_id(site: SiteId) {
    trace::set_named_site(Some(site));
}

/// The error that the current recording, or one around it, will return.
pub fn error() -> Option<Error> {
    with_session(|session| {
        let mut own = session
            .trace
            .iter()
            .chain(session.enclosing.iter().rev())
            .scan(true, |inside, trace| std::mem::replace(inside, trace.is_body()).then_some(trace));
        own.find_map(|trace| trace.error.clone().or_else(|| trace.numbering.alarm()))
    })
}

/// Makes the current recording fail with this error, unless it has failed already.
pub fn fail(error: Error) {
    trace::fail(error);
}

/// Whether a value can be used on this thread now.
pub fn is_current(var: Var) -> bool {
    var.id == Id::CONSTANT
        || with_session(|session| {
            for trace in session.trace.iter().chain(session.enclosing.iter().rev()) {
                if trace.numbering.owns(var.id) || !trace.is_body() {
                    return trace.numbering.owns(var.id);
                }
            }
            false
        })
}

/// Whether two are one recorded value. That leaves no guard.
pub fn is_same(a: Var, b: Var) -> bool {
    a.id == b.id && a.value.to_bits() == b.value.to_bits()
}

/// Gives the least or the greatest of some values a derivative that is split evenly among all that attain it. A chain of
/// [`min`](Var::min) or [`max`](Var::max) alone gives half to the last of them.
///
/// ```
/// let tape = advm::record(&[1.0; 4], |x| {
///     let greatest = x.iter().copied().reduce(|a, b| a.max(b)).unwrap();
///     vec![advm::frontend::split_ties(greatest, x, std::cmp::Ordering::Greater)]
/// })?;
/// assert_eq!(tape.vm().gradient(&[1.0; 4])?, [0.25; 4]);
/// # Ok::<(), advm::Error>(())
/// ```
#[track_caller]
pub fn split_ties(extremum: Var, values: &[Var], side: Ordering) -> Var {
    if values.len() < 3 || !extremum.id.is_active() {
        return extremum;
    }
    let oriented = |value: Var| if side == Ordering::Less { value } else { -value };
    let (least, mut total, mut weights) = (oriented(extremum), Var::constant(0.0), Var::constant(0.0));
    for &value in values {
        let weight = Var::elemental(Op::Share, [oriented(value), least]);
        total += Var::elemental(Op::Chain, [weight, value]);
        weights += weight;
    }
    Var::elemental(Op::Surrogate, [extremum, total / weights])
}

/// A function of numbers that a language can offer by name.
#[derive(Clone, Copy, Debug)]
pub struct Function {
    /// Its name, as in C where C has it.
    pub name: &'static str,
    /// How many arguments it takes.
    pub arity: usize,
    meaning: Meaning,
}

#[derive(Clone, Copy, Debug)]
enum Meaning {
    Elemental(Op),
    Composed(fn(&[Var]) -> Var),
}

impl Function {
    /// Records it. A wrong number of arguments fails the recording.
    #[track_caller]
    pub fn apply(&self, arguments: &[Var]) -> Var {
        if arguments.len() != self.arity {
            return trace::refuse(format!("{} takes {} arguments, not {}", self.name, self.arity, arguments.len()), 1)
                [0];
        }
        match self.meaning {
            Meaning::Elemental(op) => Var::any_elemental(op, std::array::from_fn(|k| arguments[k.min(self.arity - 1)])),
            Meaning::Composed(function) => function(arguments),
        }
    }
}

/// All named functions of numbers.
///
/// ```
/// let hypot = advm::frontend::functions().iter().find(|function| function.name == "hypot").unwrap();
/// let tape = advm::record(&[3.0, 4.0], |x| vec![hypot.apply(x)])?;
/// assert_eq!(tape.outputs().values(), [5.0]);
/// # Ok::<(), advm::Error>(())
/// ```
pub fn functions() -> &'static [Function] {
    static FUNCTIONS: LazyLock<Vec<Function>> = LazyLock::new(|| {
        let composed = |name, arity, function| Function { name, arity, meaning: Meaning::Composed(function) };
        let mut functions = vec![
            composed("pow", 2, |x| x[0].powf(x[1])),
            composed("clamp", 3, |x| x[0].clamp(x[1], x[2])),
            composed("fract", 1, |x| x[0].fract()),
            composed("smooth_step", 2, |x| x[0].smooth_step(x[1])),
            composed("smooth_max", 3, |x| x[0].smooth_max(x[1], x[2])),
            composed("smooth_abs", 2, |x| x[0].smooth_abs(x[1])),
        ];
        let named = Op::ALL.iter().filter(|op| op.is_offered());
        functions.extend(named.map(|&op| Function {
            name: op.name(),
            arity: op.arity(),
            meaning: Meaning::Elemental(op),
        }));
        functions
    });
    &FUNCTIONS
}
