//! The TOML file. An error gives the line's number but never its text, which may hold a secret.

use std::collections::HashSet;
use std::path::Path;

use super::{ConfigError, Settings};
use crate::wire::text;

pub fn read(path: &Path) -> Result<Settings, ConfigError> {
    let name = path.display().to_string();
    let unreadable = |cause: String| ConfigError::new(&name, format!("cannot be read: {cause}"));
    let bytes = std::fs::read(path).map_err(|error| unreadable(error.to_string()))?;
    parse(&name, &text::decode(&bytes).map_err(|error| unreadable(error.to_string()))?)
}

pub fn parse(name: &str, text: &str) -> Result<Settings, ConfigError> {
    let error_at = |offset: usize, problem: &str| {
        let place = format!("{name}, line {}", text::line_at(text.as_bytes(), offset));
        match key_on_line(text, offset) {
            Some(key) if !problem.contains(&format!("`{key}`")) => {
                ConfigError::new(place, format!("`{key}`: {problem}"))
            }
            _ => ConfigError::new(place, problem),
        }
    };
    let settings: Settings = toml::from_str(text).map_err(|error: toml::de::Error| {
        error_at(error.span().map_or(0, |span| span.start), error.message())
    })?;

    let mut seen = HashSet::new();
    for app in settings.apps() {
        for (field, value) in [("id", &app.id), ("key", &app.key)] {
            if !seen.insert((field, value.get_ref())) {
                let problem =
                    format!("another app already has the {field} `{}`", value.get_ref().0);
                return Err(error_at(value.span().start, &problem));
            }
        }
    }
    Ok(settings)
}

fn key_on_line(text: &str, offset: usize) -> Option<&str> {
    let start = text.get(..offset)?.rfind('\n').map_or(0, |at| at + 1);
    let key = text[start..].lines().next()?.split_once('=')?.0.trim();
    key.bytes().all(|byte| byte.is_ascii_lowercase() || b"_.".contains(&byte)).then_some(key)
}
