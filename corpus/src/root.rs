//! The smallest implicit function: the positive `x` with `x·x - p = 0`.

use advm::Var;

use crate::Model;

pub(crate) const MODEL: Model = Model {
    name: "root",
    about: "The x with x*x - p = 0, solved afresh at each replay",
    size_unit: None,
    default_size: 1,
    inputs: |_| vec![("p", vec![2.0])],
    output: "x",
    plain: |p, _| p[0].sqrt(),
    flat: |p, _| value(p[0]),
    structured: Some(|p, _| value(p[0])),
};

/// The square root of `p`, found by a solver and differentiated by the implicit function theorem.
fn value(p: Var) -> Var {
    advm::find_root(&[Var::constant(1.0)], |x| vec![x[0] * x[0] - p])[0]
}
