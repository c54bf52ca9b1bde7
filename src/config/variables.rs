//! Reading one environment variable.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::str::FromStr;

use super::ConfigError;

pub type Variables = BTreeMap<OsString, OsString>;

/// Compose files and unit templates pass an unset variable on as an empty one, and Laravel's
/// files spell it `null`.
pub fn read<T: FromStr<Err: ToString>>(
    variables: &Variables,
    name: &str,
) -> Result<Option<T>, ConfigError> {
    let value =
        variables.get(OsStr::new(name)).filter(|value| !value.is_empty() && *value != "null");
    let Some(value) = value else { return Ok(None) };
    let text = value.to_str().ok_or_else(|| ConfigError::new(name, "expected UTF-8 text"))?;
    text.parse().map(Some).map_err(|problem| ConfigError::new(name, problem))
}
