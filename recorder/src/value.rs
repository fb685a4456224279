//! A recorded value, and its identifier.

/// A number, and whether the value depends differentiably on an input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Id(pub u64);

impl Id {
    pub const CONSTANT: Id = Id(0);
    /// Computed from recorded values where nothing was recording.
    pub const ORPHAN: Id = Id(2);

    #[inline]
    pub fn new(number: u64, active: bool) -> Id {
        Id(number << 1 | u64::from(active))
    }

    #[inline]
    pub fn number(self) -> u64 {
        self.0 >> 1
    }

    #[inline]
    pub fn is_active(self) -> bool {
        self.0 & 1 != 0
    }

    /// The one `count` later, of the same activity.
    #[inline]
    pub fn offset(self, count: u32) -> Id {
        Id(self.0 + (u64::from(count) << 1))
    }
}

/// A number in a recording. It stands in for `f64`, and implements [`num_traits::Float`] for generic code.
///
/// Whatever lets a `Var` steer the program, such as a comparison or a conversion to a plain number,
/// leaves a *guard* on the tape: a replay that would have gone another way fails with
/// [`Error::Guard`](crate::Error::Guard). [`select`](crate::select), [`min`](Var::min), [`abs`](Var::abs) and their kin
/// are instructions instead, and hold at every point.
///
/// ```
/// let tape = advm::record(&[2.0], |x| vec![if x[0] > 0.0 { x[0].sqrt() } else { x[0] }])?;
/// assert_eq!(tape.vm().primal(&[9.0])?.outputs, [3.0]);
/// assert!(matches!(tape.vm().primal(&[-1.0]), Err(advm::Error::Guard(_))));
/// # Ok::<(), advm::Error>(())
/// ```
///
/// A `Var` that is not a constant belongs to its recording, and to that recording's thread. Using it
/// in another makes the recording return an error.
#[derive(Clone, Copy, Default)]
pub struct Var {
    pub(crate) value: f64,
    pub(crate) id: Id,
}

impl Var {
    /// A number that is the same at every replay, and valid in every recording.
    #[inline]
    pub const fn constant(value: f64) -> Var {
        Var { value, id: Id::CONSTANT }
    }

    /// The value, if it depends on no input and no parameter.
    #[inline]
    pub fn as_constant(self) -> Option<f64> {
        (self.id == Id::CONSTANT).then_some(self.value)
    }

    /// The value at the recording point, for logging. The tape does not learn that it was read, so
    /// whatever is computed from it is frozen, and wrong at other points without any warning.
    #[inline]
    pub fn unguarded_value(self) -> f64 {
        self.value
    }
}
