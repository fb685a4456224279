//! The ten lines of text that open an `.nl` file.

use super::cursor::{Cursor, Encoding};
use crate::diagnostic::Result;

pub struct Header {
    pub variables: usize,
    pub constraints: usize,
    pub objectives: usize,
    pub nonlinear_constraints: usize,
    pub nonlinear_objectives: usize,
    pub jacobian_entries: i64,
    pub gradient_entries: i64,
    pub defined_variables: usize,
}

pub fn is_binary(bytes: &[u8]) -> bool {
    // A zero in second place is UTF-16.
    matches!(bytes, [b'b' | b'B' | b'z' | b'Z' | b'h' | b'H', second, ..] if *second != 0)
}

/// Whether a text opens with a format letter and two lines of integers, as no model does.
pub(crate) fn has_header(text: &str) -> bool {
    let is_numeric = |line: &str| {
        let fields = line.split('#').next().unwrap_or_default();
        !fields.trim().is_empty() && fields.split_whitespace().all(|f| f.parse::<f64>().is_ok())
    };
    let rest = text.strip_prefix(['g', 'b', 'z', 'h']).unwrap_or_default();
    rest.lines().take(2).filter(|line| is_numeric(line)).count() == 2
}

/// The integers of the next line, of which the first `required` must be there.
fn line<const N: usize>(cursor: &mut Cursor, required: usize) -> Result<[i64; N]> {
    cursor.next_record();
    let mut fields = [0; N];
    for (position, field) in fields.iter_mut().enumerate() {
        if position < required || cursor.has_field() {
            *field = cursor.integer("an integer of the header")?;
        }
    }
    Ok(fields)
}

pub fn parse(cursor: &mut Cursor) -> Result<Header> {
    let format = cursor.expect_key("the header of an .nl file")?.to_ascii_lowercase();
    match format {
        b'g' | b'b' | b'z' => {}
        b'h' => {
            let fault = cursor.fault("the 64-bit binary format `h` is not supported");
            return Err(fault.advise("write the file as text: in AMPL, `write gNAME;`"));
        }
        _ => return Err(cursor.fault("this is not an .nl file, which starts with `g` or `b`")),
    }

    cursor.next_record();
    let variables = cursor.count("variables")?;
    let constraints = cursor.count("constraints")?;
    let objectives = cursor.count("objectives")?;
    cursor.next_record();
    let nonlinear_constraints = cursor.count("nonlinear constraints")?;
    let nonlinear_objectives = cursor.count("nonlinear objectives")?;
    let _network_constraints = line::<2>(cursor, 2)?;
    let _nonlinear_variables = line::<2>(cursor, 2)?;
    let [_, _, arithmetic] = line(cursor, 2)?;
    let encoding = match (format, arithmetic) {
        (b'g', _) => Encoding::Text,
        (_, 0..=2) => Encoding::Binary { big_endian: arithmetic == 2, short_opcodes: format == b'z' },
        _ => return Err(cursor.fault(format!("arithmetic of kind {arithmetic} is not IEEE 754"))),
    };
    let _discrete_variables = line::<2>(cursor, 2)?;
    let [jacobian_entries, gradient_entries] = line(cursor, 2)?;
    let _name_lengths = line::<2>(cursor, 2)?;
    cursor.next_record();
    let mut defined_variables = 0;
    for _ in 0..5 {
        defined_variables += cursor.count("defined variables")?;
    }
    if defined_variables + constraints + objectives > cursor.file_bytes() / 4 {
        return Err(cursor.fault("the header claims more expressions than the file can hold"));
    }
    cursor.switch_to(encoding);
    Ok(Header {
        variables,
        constraints,
        objectives,
        nonlinear_constraints,
        nonlinear_objectives,
        jacobian_entries,
        gradient_entries,
        defined_variables,
    })
}
