//! The ways a command ends badly, and their exit statuses.

use std::fmt::Display;
use std::io;

/// Something wrong with what the user gave, and what to do about it.
#[derive(Debug)]
pub struct Problem {
    pub message: String,
    pub help: Option<String>,
}

impl Problem {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), help: None }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// Puts the place before the message.
    pub fn at(self, place: impl Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        Self::new(error.to_string())
    }
}

/// Why a command stopped.
#[derive(Debug)]
pub enum Failure {
    Input(Problem),
    Usage(Problem),
    Model(Box<advm_lang::Diagnostic>),
    Engine(advm::Error),
    /// The results could not be written.
    Output(io::Error),
    /// Already explained, by a failed check or point by point.
    Reported(Status),
}

/// The exit statuses other than success.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Failed = 1,
    Usage = 2,
    Guard = 3,
}

impl Status {
    pub fn of(error: &advm::Error) -> Self {
        match error {
            advm::Error::Guard(_) => Self::Guard,
            _ => Self::Failed,
        }
    }
}

impl Failure {
    pub fn status(&self) -> Status {
        match self {
            Self::Input(_) | Self::Model(_) | Self::Output(_) => Status::Failed,
            Self::Usage(_) => Status::Usage,
            Self::Engine(error) => Status::of(error),
            Self::Reported(status) => *status,
        }
    }

    /// Whether the reader of the results has merely seen enough, as `head` does.
    pub fn is_closed_pipe(&self) -> bool {
        let kind = match self {
            Self::Output(error) => error.kind(),
            Self::Engine(advm::Error::Io { source, .. }) => source.kind(),
            _ => return false,
        };
        kind == io::ErrorKind::BrokenPipe
    }
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Input(problem)
    }
}

impl From<advm::Error> for Failure {
    fn from(error: advm::Error) -> Self {
        Self::Engine(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

impl From<advm_lang::LoadError> for Failure {
    fn from(error: advm_lang::LoadError) -> Self {
        match error {
            advm_lang::LoadError::Source(diagnostic) => Self::Model(diagnostic),
            advm_lang::LoadError::Tape(error) => Self::Engine(error),
            other => Self::Input(Problem::new(other.to_string())),
        }
    }
}
