//! AMPL `.nl` files, as D. M. Gay describes them in "Writing .nl Files".
//!
//! The initial point follows the expressions in a file but precedes them in a recording, so the
//! file is parsed whole, into postfix order, and then recorded. Neither step recurses.

mod cursor;
mod expression;
mod header;
mod names;
mod operators;
mod problem;
mod record;

use advm::Tape;

pub(crate) use header::has_header;
pub(crate) use names::Names;

use crate::{LoadError, Options, text};

/// Keeps every position and count inside 32 bits.
pub(crate) const MAX_FILE_BYTES: usize = 1 << 31;

/// Records an AMPL `.nl` file, text or binary, at its initial point.
///
/// The inputs are the variables, named `x`. The outputs are the objectives, then the constraint
/// bodies, named `objective` and `constraint`. `file_name` appears in messages and source sites.
///
/// ```
/// // Minimise x0 * x1, from (3, 4).
/// let nl = "g3 1 1 0\n 2 0 1 0 0\n 0 1\n 0 0\n 0 2 0\n 0 0 0 1\n 0 0 0 0 0\n 0 2\n 0 0\n 0 0 0 0 0
/// O0 0\no2\nv0\nv1\nx2\n0 3\n1 4\nb\n3\n3\nG0 2\n0 0\n1 0\n";
/// let tape = advm_lang::record_nl(nl.as_bytes(), "product.nl", &Default::default())?;
/// assert_eq!(tape.vm().gradient(tape.inputs().values())?, [4.0, 3.0]);
/// # Ok::<(), advm_lang::LoadError>(())
/// ```
pub fn record_nl(bytes: &[u8], file_name: &str, options: &Options) -> Result<Tape, LoadError> {
    record_with_names(bytes, file_name, &Names::default(), options)
}

pub(crate) fn record_with_names(
    bytes: &[u8],
    file_name: &str,
    names: &Names,
    options: &Options,
) -> Result<Tape, LoadError> {
    options.refuse_constants("an .nl file")?;
    let source = if header::is_binary(bytes) { "".into() } else { text::decode(bytes) };
    let bytes = if source.is_empty() { bytes } else { source.as_bytes() };
    if bytes.len() > MAX_FILE_BYTES {
        let message = format!("{file_name} is larger than 2 GiB, the limit for an .nl file");
        return Err(LoadError::invalid(message));
    }
    let problem = problem::parse(bytes).map_err(|fault| fault.in_file(file_name, &source))?;
    let recorder = &options.recorder;
    Ok(recorder.record_named(|ports| record::record(&problem, file_name, names, ports))?)
}
