//! The model language of `docs/language.md`.
//!
//! The parser turns every name into a slot, and the interpreter runs the tree on [`advm::Var`]s.

mod ast;
mod builtins;
mod interpreter;
mod lexer;
mod limits;
mod parser;
mod suggest;
mod value;

use advm::Tape;
use bumpalo::Bump;

pub(crate) use limits::MAX_SOURCE_BYTES;

use crate::diagnostic::Fault;
use crate::{LoadError, Options};
use ast::Program;

/// Records a model at the values that its inputs and parameters declare.
///
/// `file_name` appears in messages and source sites.
///
/// ```
/// let model = "
///     input x = 2
///     param cap = 10
///     y = x^3
///     if y > cap { y = cap }
///     output y";
/// let tape = advm_lang::record_model(model, "capped.adm", &Default::default())?;
/// assert_eq!(tape.vm().gradient(&[2.0])?, [12.0]);
/// assert_eq!(tape.vm().gradient(&[3.0])?, [0.0]); // the other side is on the tape as well
/// # Ok::<(), advm_lang::LoadError>(())
/// ```
pub fn record_model(source: &str, file_name: &str, options: &Options) -> Result<Tape, LoadError> {
    let arena = Bump::new();
    let program = parse(source, file_name, &arena)?;
    check_constants(&program, file_name, options)?;

    let recorder = &options.recorder;
    let recorded = recorder.try_record_named(|ports| interpreter::run(&program, file_name, options, ports));
    recorded.map_err(|error| match &error {
        LoadError::Tape(cause) => {
            as_fault(cause, &program).map_or(error, |fault| fault.in_file(file_name, program.source))
        }
        LoadError::Source(_) => error,
    })
}

pub(crate) fn constants(source: &str, file_name: &str) -> Result<Vec<String>, LoadError> {
    let arena = Bump::new();
    Ok(parse(source, file_name, &arena)?.constants.into_iter().map(str::to_owned).collect())
}

fn parse<'a>(source: &'a str, file_name: &str, arena: &'a Bump) -> Result<Program<'a>, LoadError> {
    if source.len() > MAX_SOURCE_BYTES {
        let message = format!("{file_name} is larger than 64 MiB, the limit for a model");
        return Err(LoadError::invalid(message));
    }
    let source = source.strip_prefix('\u{feff}').unwrap_or(source);
    parser::parse(source, arena).map_err(|fault| fault.in_file(file_name, source))
}

fn check_constants(program: &Program, file_name: &str, options: &Options) -> Result<(), LoadError> {
    let known = &program.constants;
    let Some((name, _)) = options.constants.iter().find(|(name, _)| !known.contains(&&**name)) else {
        return Ok(());
    };
    let hint = suggest::nearest(name, known.iter().copied()).unwrap_or_else(|| match known[..] {
        [] => "it declares none".into(),
        _ => format!("it declares `{}`", known.join("`, `")),
    });
    Err(LoadError::invalid(format!("{file_name} has no constant `{name}`: {hint}")))
}

/// Gives an error of the recorder the span of the text that caused it.
fn as_fault(error: &advm::Error, program: &Program) -> Option<Box<Fault>> {
    let site = error.site()?;
    let place = (site.line(), site.column());
    let span = program.sites.iter().find(|span| (span.line, span.column) == place)?;
    match error {
        advm::Error::Solver { message, .. } | advm::Error::Recording { message, .. } => Some(span.fault(message)),
        advm::Error::Guard(_) => {
            let fault = span.fault("this does not hold in every step of the loop around it");
            Some(fault.advise(
                "in `repeat`, `ensemble` and a recorded `while`, an index must stay in range, \
                 and the size of an array or a slice cannot vary",
            ))
        }
        _ => None,
    }
}
