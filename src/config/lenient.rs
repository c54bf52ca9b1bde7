//! Ways to read plain types as people and templates write them.

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::values::Switch;

/// Reads a `bool` also as `1` or `"on"`.
pub fn switch<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    let text = match Value::deserialize(deserializer)? {
        Value::String(text) => text,
        other => other.to_string(),
    };
    text.parse().map(|Switch(is_on)| is_on).map_err(Error::custom)
}

pub fn optional_switch<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<bool>, D::Error> {
    switch(deserializer).map(Some)
}

/// Reads the name of a choice in any letter case.
pub fn any_case<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    deserializer: D,
) -> Result<T, D::Error> {
    choice(&String::deserialize(deserializer)?).map_err(Error::custom)
}

pub fn choice<T: DeserializeOwned>(name: &str) -> Result<T, String> {
    T::deserialize(Value::from(name.trim().to_ascii_lowercase())).map_err(|error| error.to_string())
}

/// Reads a list of names in any letter case, also as one string with commas or spaces in it.
pub fn names<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    let texts = match Value::deserialize(deserializer)? {
        Value::String(text) => vec![text],
        other => Vec::deserialize(other).map_err(Error::custom)?,
    };
    let mut items: Vec<_> = texts.iter().flat_map(|text| items(text)).collect();
    // An empty list allows everything, which a variable that was not set must not bring about.
    if items.is_empty() && !texts.is_empty() {
        items.push("");
    }
    items.into_iter().map(choice).collect::<Result<_, _>>().map_err(Error::custom)
}

/// Splits a list that is written as one string.
pub fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c == ',' || c.is_whitespace()).filter(|item| !item.is_empty())
}
