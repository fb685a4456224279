//! Comparisons that stay on the tape.

use super::Var;
use advm_ir::elemental::Op;
use std::ops::{BitAnd, BitOr, Not};

/// A truth value that each replay works out afresh. Combine them with `&`, `|` and `!`.
///
/// ```
/// let tape = advm::record(&[0.5], |x| vec![(x[0].greater(0.0) & x[0].less(1.0)).indicator()])?;
/// assert_eq!(tape.vm().primal(&[2.0])?.outputs, [0.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Condition {
    flag: Var,
    /// If it is one comparison, the guard that shows the compared values when it fails.
    guard: Option<(Op, [Var; 2])>,
}

impl Condition {
    fn new(flag: Var) -> Condition {
        Condition { flag, guard: None }
    }

    #[inline]
    #[track_caller]
    fn comparing(op: Op, [if_true, if_false]: [Op; 2], operands: [Var; 2]) -> Condition {
        let flag = Var::elemental(op, operands);
        Condition { flag, guard: Some((if flag.value != 0.0 { if_true } else { if_false }, operands)) }
    }
}

/// `yes` where the condition holds and `no` elsewhere. Both are computed, but the one not taken
/// contributes nothing, even if it is infinite or NaN.
///
/// ```
/// let tape = advm::record(&[4.0], |x| vec![advm::select(x[0].greater(0.0), x[0].sqrt(), 0.0)])?;
/// assert_eq!(tape.vm().gradient(&[-1.0])?, [0.0]);
/// # Ok::<(), advm::Error>(())
/// ```
#[inline]
#[track_caller]
pub fn select(condition: Condition, yes: impl Into<Var>, no: impl Into<Var>) -> Var {
    match condition.as_constant() {
        Some(true) => yes.into(),
        Some(false) => no.into(),
        None => Var::elemental(Op::Select, [condition.flag, yes.into(), no.into()]),
    }
}

macro_rules! comparisons {
    ($($name:ident $symbol:literal |$a:ident, $b:ident| $body:expr;)*) => {
        impl Var {$(
            #[doc = concat!("`self ", $symbol, " other`, without a guard.")]
            #[inline]
            #[track_caller]
            pub fn $name(self, other: impl Into<Var>) -> Condition {
                let ($a, $b): (Var, Var) = (self, other.into());
                $body
            }
        )*}
    };
}

comparisons! {
    less "<" |a, b| Condition::comparing(Op::Less, [Op::GuardLess, Op::GuardNotLess], [a, b]);
    less_equal "<=" |a, b| Condition::comparing(Op::LessEqual, [Op::GuardLessEqual, Op::GuardNotLessEqual], [a, b]);
    greater ">" |a, b| b.less(a);
    greater_equal ">=" |a, b| b.less_equal(a);
    equal "==" |a, b| Condition::comparing(Op::Equal, [Op::GuardEqual, Op::GuardNotEqual], [a, b]);
    not_equal "!=" |a, b| !a.equal(b);
}

impl Condition {
    /// The outcome at the recording point. It leaves a guard.
    #[track_caller]
    pub fn holds(self) -> bool {
        let (op, operands) = self.guard.unwrap_or((Op::GuardSame, [self.flag, self.flag.value.into()]));
        Var::elemental(op, operands);
        self.flag.value != 0.0
    }

    /// 1 where it holds, and 0 elsewhere.
    pub fn indicator(self) -> Var {
        self.flag
    }

    /// The outcome, if it depends on no input and no parameter.
    pub fn as_constant(self) -> Option<bool> {
        self.flag.as_constant().map(|value| value != 0.0)
    }
}

impl From<bool> for Condition {
    fn from(holds: bool) -> Condition {
        Condition::new(Var::constant(holds.into()))
    }
}

impl BitAnd for Condition {
    type Output = Condition;

    #[track_caller]
    fn bitand(self, other: Condition) -> Condition {
        match (self.as_constant(), other.as_constant()) {
            (Some(true), _) | (_, Some(false)) => other,
            (Some(false), _) | (_, Some(true)) => self,
            (None, None) => Condition::new(self.flag.min(other.flag)),
        }
    }
}

impl BitOr for Condition {
    type Output = Condition;

    #[track_caller]
    fn bitor(self, other: Condition) -> Condition {
        match (self.as_constant(), other.as_constant()) {
            (Some(false), _) | (_, Some(true)) => other,
            (Some(true), _) | (_, Some(false)) => self,
            (None, None) => Condition::new(self.flag.max(other.flag)),
        }
    }
}

impl Not for Condition {
    type Output = Condition;

    #[track_caller]
    fn not(self) -> Condition {
        Condition { guard: self.guard, ..self.flag.equal(0.0) }
    }
}
