//! Numbers as spreadsheets, Fortran programs and people write them.

use crate::failure::Problem;
use crate::text::quoted;

/// The character before the decimals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Mark {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

impl Mark {
    pub fn name(self) -> &'static str {
        match self {
            Self::Point => "point",
            Self::Comma => "comma",
        }
    }
}

/// A number, and what its spelling says about the file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Number {
    pub value: f64,
    /// The decimal mark under which it has that value, if that matters.
    pub mark: Option<Mark>,
    /// Its value under the other mark, if it has one: `1,234` is 1.234 or 1234.
    pub otherwise: Option<f64>,
}

/// Reads a number in either convention.
pub fn parse(text: &str) -> Result<Number, Problem> {
    let text = text.trim();
    let number = match text.parse() {
        Ok(value) => {
            Number { value, mark: text.contains('.').then_some(Mark::Point), otherwise: as_thousands(text, '.') }
        }
        Err(_) if text.is_empty() => return Err(Problem::new("the cell is empty")),
        Err(_) => parse_decorated(text).ok_or_else(|| Problem::new(format!("{} is not a number", quoted(text))))?,
    };
    if number.value.is_infinite() && text.contains(|c: char| c.is_ascii_digit()) {
        return Err(Problem::new(format!("{} is too large for a 64-bit float", quoted(text))));
    }
    Ok(number)
}

/// Reads a number where a comma cannot be part of one: on the command line and in JSON.
pub fn parse_with_point(text: &str) -> Result<f64, Problem> {
    if text.contains(',') || text.matches('.').count() > 1 {
        let message = format!("{} is not a number", quoted(text));
        return Err(Problem::new(message).help("use a decimal point, and no thousands separators"));
    }
    Ok(parse(text)?.value)
}

/// The value of `1.234` or `1,234`, had the mark separated thousands.
fn as_thousands(text: &str, mark: char) -> Option<f64> {
    let digits = text.trim_start_matches(['+', '-', '−']);
    if digits.len() > 7 || digits.matches(mark).count() != 1 {
        return None;
    }
    let value: f64 = ungrouped(digits, &[mark])?.parse().ok()?;
    Some(if text.starts_with(['-', '−']) { -value } else { value })
}

/// The digits of an integer, if any `separators` in it stand between thousands.
fn ungrouped(integer: &str, separators: &[char]) -> Option<String> {
    let mut groups = integer.split(separators);
    let first = groups.next()?;
    let leads = (1..=3).contains(&first.len()) && !first.starts_with('0');
    let digits = integer.replace(separators, "");
    let regular = groups.all(|group| leads && group.len() == 3);
    (regular && digits.bytes().all(|byte| byte.is_ascii_digit())).then_some(digits)
}

fn parse_decorated(original: &str) -> Option<Number> {
    let text = original.replace('−', "-");
    let (text, shift) = match text.strip_suffix('%') {
        Some(percentage) => (percentage.trim_end(), -2),
        None => (text.as_str(), 0),
    };
    let sign = if text.starts_with('-') { "-" } else { "" };
    let (mantissa, exponent) = split_exponent(text.strip_prefix(['+', '-']).unwrap_or(text))?;

    // The last mark is the decimal one, unless it is repeated.
    let last = mantissa.rfind(['.', ',']).map(|at| (&mantissa[..at], &mantissa[at..]));
    let (integer, fraction, mark) = match last {
        None => (mantissa, "", None),
        Some((_, ",")) => return None,
        Some((before, from)) => {
            let repeated = before.contains(&from[..1]);
            let mark = if from.starts_with('.') == repeated { Mark::Comma } else { Mark::Point };
            if repeated { (mantissa, "", Some(mark)) } else { (before, &from[1..], Some(mark)) }
        }
    };
    // A plain space is left out: `100 200` is two numbers.
    let other = if mark == Some(Mark::Comma) { '.' } else { ',' };
    let integer = ungrouped(integer, &[other, '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'])?;
    // Moving the exponent, where a division would round twice, makes 7% exactly 0.07.
    let value = format!("{sign}{integer}.{fraction}e{}", exponent.checked_add(shift)?);
    let otherwise = as_thousands(original, ',').or_else(|| as_thousands(original, '.'));
    Some(Number { value: value.parse().ok()?, mark, otherwise })
}

fn split_exponent(text: &str) -> Option<(&str, i32)> {
    if let Some((mantissa, exponent)) = text.split_once(['e', 'E', 'd', 'D', 'q', 'Q']) {
        return Some((mantissa, exponent.parse().ok()?));
    }
    match text.find(['+', '-']).map(|at| text.split_at(at)) {
        // Fortran drops the letter from an exponent of three digits.
        Some((mantissa, exponent)) if mantissa.contains('.') && exponent.len() == 4 => {
            Some((mantissa, exponent.parse().ok()?))
        }
        Some(_) => None,
        None => Some((text, 0)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_has_its_value() {
        for (text, value) in [
            ("1.0D+03", 1e3),
            ("-.25d-1", -0.025),
            ("0.1234-100", 0.1234e-100),
            ("1,5E-03", 1.5e-3),
            ("−0,5", -0.5),
            ("7%", 0.07),
            ("1,5 %", 0.015),
            ("1,234.5", 1234.5),
            ("1.234,5", 1234.5),
            ("1.234.567", 1_234_567.0),
            ("1\u{a0}234,5", 1234.5),
            ("1'234.5", 1234.5),
            ("-Inf", f64::NEG_INFINITY),
        ] {
            assert_eq!(parse(text).unwrap().value, value, "{text}");
        }
    }

    #[test]
    fn what_only_resembles_a_number_is_refused() {
        for text in [
            "100 200",
            "1,2,3",
            "12,34.5",
            "01.02.2024",
            "2024-100",
            "1.5-2",
            "(2)",
            "2-",
            "1,",
            "--1",
            "%",
            "d3",
            "1e",
            "$5",
            "0x10",
            "1e999",
            "１",
            "1.2x",
            "+-1",
            ",",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn only_one_group_of_three_digits_has_two_readings() {
        assert_eq!(parse("-1,234").unwrap().otherwise, Some(-1234.0));
        assert_eq!(parse("12.345").unwrap().otherwise, Some(12345.0));
        for text in ["0,234", "1,23", "1234,567", "1,2345", "1,234e3", "1.234,567"] {
            assert_eq!(parse(text).unwrap().otherwise, None, "{text}");
        }
    }
}
