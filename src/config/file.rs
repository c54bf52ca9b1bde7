//! The TOML file. An error gives the line's number but never its text, which may hold a secret.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

use super::ConfigError;
use super::settings::Settings;
use crate::wire::text;

/// Where each mount and its keys stand.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Layout {
    mounts: Vec<Spanned<BTreeMap<Spanned<String>, IgnoredAny>>>,
}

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
    let mut settings: Settings = toml::from_str(text).map_err(|error: toml::de::Error| {
        let problem = error.message();
        error_at(
            error.span().map_or(0, |span| span.start),
            &format!("{problem}{}", remedy(problem)),
        )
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
    for (index, keys) in
        toml::from_str::<Layout>(text).unwrap_or_default().mounts.iter().enumerate()
    {
        let at_mount = |problem: String| error_at(keys.span().start, &problem);
        settings.complete_mount(index).map_err(at_mount)?;
        // Without [[apps]], the id is only known once the variables have been read.
        if settings.lists_apps() {
            settings.check_app_of(&settings.mounts[index]).map_err(at_mount)?;
        }
        let preset = settings.mounts[index].preset();
        if let Some(key) = keys.get_ref().keys().find(|key| !preset.takes(key.get_ref())) {
            return Err(error_at(key.span().start, "this is not a setting of this preset"));
        }
    }
    Ok(settings)
}

/// For the two ways in which TOML's tables trip people up.
fn remedy(problem: &str) -> &'static str {
    let is_top_level = |key: &str| {
        let probe = toml::from_str::<Settings>(&format!("{key:?} = 0"));
        !probe.is_err_and(|error| error.message().starts_with("unknown field"))
    };
    let unknown = problem.strip_prefix("unknown field `").and_then(|rest| rest.split('`').next());
    if unknown.is_some_and(is_top_level) {
        "; this key belongs above the first table"
    } else if problem == "invalid type: map, expected a sequence" {
        "; write [[apps]] and [[mounts]] with two brackets, and [[apps.webhooks]] below its app"
    } else {
        ""
    }
}

fn key_on_line(text: &str, offset: usize) -> Option<&str> {
    let start = text.get(..offset)?.rfind('\n').map_or(0, |at| at + 1);
    let key = text[start..].lines().next()?.split_once('=')?.0.trim();
    key.bytes().all(|byte| byte.is_ascii_lowercase() || b"_.".contains(&byte)).then_some(key)
}
