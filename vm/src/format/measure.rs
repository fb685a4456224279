//! Measures a header without keeping any of it. A byte of it can take dozens once parsed.

use serde::de::{Deserialize, DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use std::fmt;

const MAX_VALUES: usize = 1 << 23;
/// Names are repeated in labels and messages.
const MAX_TEXT: usize = 1 << 16;

/// The numbers, strings, arrays and maps in a document, without the keys of the maps.
pub fn count_values<'de, D: Deserializer<'de>>(document: D) -> Result<usize, D::Error> {
    let mut count = 0;
    Counter(&mut count).deserialize(document)?;
    Ok(count)
}

struct Counter<'a>(&'a mut usize);

impl<'de> DeserializeSeed<'de> for Counter<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, value: D) -> Result<(), D::Error> {
        *self.0 += 1;
        if *self.0 > MAX_VALUES {
            return Err(D::Error::custom(format_args!("there are more than {MAX_VALUES} values")));
        }
        value.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($visit:ident $scalar:ty),*) => {$(
        fn $visit<E: Error>(self, _: $scalar) -> Result<(), E> {
            Ok(())
        }
    )*};
}

impl<'de> Visitor<'de> for Counter<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    scalars!(visit_bool bool, visit_i64 i64, visit_u64 u64, visit_f64 f64);

    fn visit_unit<E: Error>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, extension: D) -> Result<(), D::Error> {
        IgnoredAny::deserialize(extension).map(drop)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<(), E> {
        self.visit_bytes(text.as_bytes())
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<(), E> {
        if bytes.len() > MAX_TEXT {
            return Err(E::custom(format_args!("a name is longer than {MAX_TEXT} bytes")));
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while items.next_element_seed(Counter(self.0))?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        while entries.next_key_seed(Counter(&mut 0))?.is_some() {
            entries.next_value_seed(Counter(self.0))?;
        }
        Ok(())
    }
}
