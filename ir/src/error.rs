//! What can go wrong.

use crate::site::Site;
use std::fmt;
use std::sync::Arc;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a recording, a replay or a file operation failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// At this point the program would have gone another way than it did when recorded.
    #[error("{0}")]
    Guard(Box<GuardFailure>),
    /// A vector has the wrong length.
    #[error("the length of {what} is {found}, but the tape needs {expected}")]
    #[non_exhaustive]
    Length {
        /// Which vector.
        what: &'static str,
        /// The length that the tape needs.
        expected: usize,
        /// The length given.
        found: usize,
    },
    /// The operating system refused something.
    #[error("cannot {action}: {source}")]
    #[non_exhaustive]
    Io {
        /// What was tried.
        action: String,
        /// Why it failed.
        source: Arc<std::io::Error>,
    },
    /// A file is not a usable tape.
    #[error(transparent)]
    File(#[from] FileError),
    /// The memory budget is too small for any way of running the tape.
    #[error("a memory budget of {budget} bytes is too small: the minimum is {minimum} bytes")]
    #[non_exhaustive]
    Budget {
        /// The budget, in bytes.
        budget: u64,
        /// The least budget that works.
        minimum: u64,
    },
    /// The monitor asked to stop.
    #[error("interrupted")]
    Interrupted,
    /// A solver, a `while` loop or an external function failed.
    #[error("{message}{}", At(site))]
    #[non_exhaustive]
    Solver {
        /// What happened.
        message: String,
        /// Where it was recorded.
        site: Option<Site>,
    },
    /// The program cannot be recorded.
    #[error("{message}{}", At(site))]
    #[non_exhaustive]
    Recording {
        /// What happened.
        message: String,
        /// Where.
        site: Option<Site>,
    },
    /// A request makes no sense for this tape or this machine.
    #[error("{0}")]
    Invalid(String),
}

impl Error {
    /// The place in the recorded program that the error is about.
    pub fn site(&self) -> Option<&Site> {
        match self {
            Error::Guard(failure) => failure.site.as_ref(),
            Error::Solver { site, .. } | Error::Recording { site, .. } => site.as_ref(),
            _ => None,
        }
    }

    #[doc(hidden)]
    pub fn io(action: impl Into<String>, source: std::io::Error) -> Error {
        Error::Io { action: action.into(), source: Arc::new(source) }
    }

    #[doc(hidden)]
    pub fn recording(message: impl Into<String>, site: Option<Site>) -> Error {
        Error::Recording { message: message.into(), site }
    }

    /// The instruction that ran the solver fills in the site.
    #[doc(hidden)]
    pub fn solver(message: impl Into<String>) -> Error {
        Error::Solver { message: message.into(), site: None }
    }

    #[doc(hidden)]
    pub fn corrupt(reason: impl Into<String>) -> Error {
        FileError::Corrupt(reason.into()).into()
    }

    #[doc(hidden)]
    pub fn budget(budget: u64, minimum: u64) -> Error {
        Error::Budget { budget, minimum }
    }

    #[doc(hidden)]
    pub fn newer(version: u32) -> Error {
        FileError::Newer { version }.into()
    }

    /// `test` is the comparison and the outcome that the guard insists on.
    #[doc(hidden)]
    #[cold]
    pub fn guard(test: (&'static str, bool), [left, right]: [f64; 2], site: Option<Site>) -> Error {
        Error::Guard(Box::new(GuardFailure { site, left, right, comparison: test.0, recorded: test.1 }))
    }

    /// Gives a solver's failure a site, unless it has one.
    #[doc(hidden)]
    pub fn located(self, site: Option<&Site>) -> Error {
        match self {
            Error::Solver { message, site: None } => Error::Solver { message, site: site.cloned() },
            other => other,
        }
    }

    #[inline]
    #[doc(hidden)]
    pub fn check_length(what: &'static str, expected: usize, found: usize) -> Result<()> {
        if expected == found { Ok(()) } else { Err(Error::Length { what, expected, found }) }
    }
}

/// Refuses a tape as corrupt unless the condition holds.
#[doc(hidden)]
#[macro_export]
macro_rules! require {
    ($condition:expr, $($reason:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Error::corrupt(format!($($reason)+)));
        }
    };
}

struct At<'a>(&'a Option<Site>);

impl fmt::Display for At<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|site| write!(f, " at {site}"))
    }
}

/// Why a file is not a usable tape.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    /// It is some other kind of file.
    #[error("not an advm tape: the file does not start with a tape's magic number")]
    Foreign,
    /// A later release wrote it.
    #[error("the tape has format version {version}, which is newer than this release of advm reads")]
    #[non_exhaustive]
    Newer {
        /// The file's format version.
        version: u32,
    },
    /// It ends too soon.
    #[error("the tape file is truncated")]
    Truncated,
    /// It fails a checksum, validation or a limit.
    #[error("the tape file is corrupt: {0}")]
    Corrupt(String),
}

/// A comparison that came out differently from the recording.
///
/// ```
/// let tape = advm::record(&[1.0], |x| vec![if x[0] < 2.0 { x[0] } else { -x[0] }])?;
/// let Err(advm::Error::Guard(failure)) = tape.vm().primal(&[3.0]) else { panic!("3 < 2") };
/// assert_eq!((failure.left, failure.comparison, failure.right), (3.0, "<", 2.0));
/// # Ok::<(), advm::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GuardFailure {
    /// Where the program compared or read the value.
    pub site: Option<Site>,
    /// The left value at this point.
    pub left: f64,
    /// The right value at this point. For `"is"`, the value that was read when recording.
    pub right: f64,
    /// `"<"`, `"<="`, `"=="`, or `"is"` for a value that the program read as a plain number.
    /// `a > b` appears as `b < a`.
    pub comparison: &'static str,
    /// The outcome when recorded.
    pub recorded: bool,
}

impl GuardFailure {
    /// What changed, without the site.
    pub fn explanation(&self) -> String {
        let GuardFailure { left, right, comparison, recorded, .. } = self;
        if *comparison == "is" {
            format!("a value that steers the program is {left:?}, but was {right:?} when recorded")
        } else {
            let now = !recorded;
            format!("{left:?} {comparison} {right:?} is {now}, but the comparison was {recorded} when recorded")
        }
    }
}

impl fmt::Display for GuardFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a guard failed{}: {}", At(&self.site), self.explanation())
    }
}
