//! The body of a publish. Go matches its keys in any letter case, and takes the last that does.

use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

/// Each field is JSON text, and `null` if it is missing.
pub struct Publication<'a> {
    pub category: &'a str,
    pub data: &'a str,
}

impl<'de> Deserialize<'de> for Publication<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self { category: "null", data: "null" })
    }
}

impl<'de> Visitor<'de> for Publication<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = map.next_entry::<String, &RawValue>()? {
            if key.eq_ignore_ascii_case("category") {
                self.category = value.get();
            } else if key.eq_ignore_ascii_case("data") {
                self.data = value.get();
            }
        }
        Ok(self)
    }
}
