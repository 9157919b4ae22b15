//! Two things that a parsed JSON value no longer shows: repeated keys, and the line of an element.

use std::collections::HashSet;
use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

/// Fails on an object that has a key twice, where a parser would drop one in silence.
pub fn check_unique_keys(text: &str) -> serde_json::Result<()> {
    Walk(None).deserialize(&mut serde_json::Deserializer::from_str(text))
}

/// The line of the element at `path`.
pub fn line_of(text: &str, path: &[String]) -> usize {
    Walk(Some(path))
        .deserialize(&mut serde_json::Deserializer::from_str(text))
        .err()
        .map_or(1, |error| error.line())
}

/// Visits every value, and stops with an error, which carries the position, at the end of its path.
#[derive(Clone, Copy)]
struct Walk<'a>(Option<&'a [String]>);

impl Walk<'_> {
    fn arrive<E: de::Error>(self) -> Result<(), E> {
        if self.0.is_some_and(<[String]>::is_empty) { Err(E::custom("here")) } else { Ok(()) }
    }

    fn step(self, name: &str) -> Self {
        Self(
            self.0
                .and_then(<[String]>::split_first)
                .filter(|(first, _)| *first == name)
                .map(|(_, rest)| rest),
        )
    }
}

impl<'de> DeserializeSeed<'de> for Walk<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($method:ident($($kind:ty)?)),*) => {$(
        fn $method<E: de::Error>(self $(, _: $kind)?) -> Result<(), E> {
            self.arrive()
        }
    )*};
}

impl<'de> Visitor<'de> for Walk<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    scalars!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str), visit_unit());

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        self.arrive()?;
        let mut index = 0usize;
        while items.next_element_seed(self.step(&index.to_string()))?.is_some() {
            index += 1;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        self.arrive()?;
        let mut seen = HashSet::new();
        while let Some(key) = entries.next_key::<String>()? {
            if !seen.insert(key.clone()) {
                return Err(de::Error::custom(format_args!("\"{key}\" appears twice in one object")));
            }
            entries.next_value_seed(self.step(&key))?;
        }
        Ok(())
    }
}
