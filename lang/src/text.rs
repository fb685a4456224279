//! Text as editors save it.

use std::borrow::Cow;

fn utf16_order(bytes: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f, ..] => Some(u16::from_be_bytes),
        _ => None,
    }
}

/// Decodes UTF-8 or UTF-16 and drops a byte-order mark. Bytes of any other encoding become U+FFFD,
/// which does no harm in a comment and is refused elsewhere.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    match utf16_order(bytes) {
        Some(unit) => {
            let units = bytes.as_chunks().0.iter().map(|&pair| unit(pair));
            let units: Vec<u16> = units.skip_while(|&unit| unit == 0xfeff).collect();
            String::from_utf16_lossy(&units).into()
        }
        None => String::from_utf8_lossy(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes)),
    }
}
