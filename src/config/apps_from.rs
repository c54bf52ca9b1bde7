//! Apps that come from the operator's own backend.

use serde::Deserialize;
use serde_json::Value;

use super::ConfigError;
use super::app::AppSettings;
use super::values::Span;
use super::webhook::{Headers, Url};
use crate::wire::text;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AppsFrom {
    pub url: Option<Url>,
    pub interval: Span,
    pub headers: Headers,
}

impl Default for AppsFrom {
    fn default() -> Self {
        Self { url: None, interval: Span::seconds(10), headers: Headers::default() }
    }
}

impl AppsFrom {
    /// Reads `{"apps": [...]}`. An error names the app and the key, but never a secret.
    pub fn read_list(body: &[u8]) -> Result<Vec<AppSettings>, ConfigError> {
        let invalid = |problem: &dyn ToString| ConfigError::new("the answer", problem.to_string());
        let text = text::decode(body).map_err(|error| invalid(&error))?;
        let mut answer: Value = serde_json::from_str(&text)
            .map_err(|error| invalid(&format!("it is not JSON: {error}")))?;
        drop_nulls(&mut answer);
        let apps: Vec<_> = match &answer["apps"] {
            Value::Array(apps) => apps.iter().collect(),
            // PHP writes a list with holes as an object.
            Value::Object(apps) if apps.values().all(Value::is_object) => apps.values().collect(),
            _ => return Err(invalid(&r#"expected {"apps": [...]}"#)),
        };
        if apps.is_empty() {
            return Err(invalid(
                &"it lists no app; to turn the last one off, give it `enabled: false`",
            ));
        }
        let read = |(number, app): (usize, &Value)| {
            serde_path_to_error::deserialize(app).map_err(|error| {
                ConfigError::new(
                    format!("app {number} of the answer, `{}`", error.path()),
                    error.inner(),
                )
            })
        };
        (1..).zip(apps).map(read).collect()
    }
}

/// A database's empty column means the same as a key that is left out. So does `[]`, which is also
/// how PHP writes an empty object.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            let is_empty_list = |field: &Value| field.as_array().is_some_and(Vec::is_empty);
            fields.retain(|name, field| {
                !field.is_null() && (name == "apps" || !is_empty_list(field))
            });
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}
