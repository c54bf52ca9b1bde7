//! The TOML file. An error gives the line's number but never its text, which may hold a secret.

use std::collections::HashSet;
use std::path::Path;

use serde::Deserialize;
use toml::Spanned;
use toml::de::DeTable;

use super::ConfigError;
use super::mount::{MountSettings, NOT_OF_PRESET, TableError};
use super::settings::Settings;
use super::values::Identifier;
use crate::wire::text;

/// Where the apps' names stand in the file.
#[derive(Default, Deserialize)]
struct AppNames {
    apps: Vec<AppName>,
}

#[derive(Deserialize)]
struct AppName {
    id: Spanned<Identifier>,
    key: Spanned<Identifier>,
}

pub fn read(path: &Path) -> Result<Settings, ConfigError> {
    let name = path.display().to_string();
    let unreadable = |cause: String| ConfigError::new(&name, format!("cannot be read: {cause}"));
    let bytes = std::fs::read(path).map_err(|error| unreadable(error.to_string()))?;
    parse(&name, &text::decode(&bytes).map_err(|error| unreadable(error.to_string()))?)
}

pub fn parse(name: &str, text: &str) -> Result<Settings, ConfigError> {
    let text = text.trim_start_matches('\u{feff}');
    if text.trim_start().starts_with('{') {
        let problem = "it is JSON, and parkd reads TOML; for a file of soketi's, see \"Settings\" in docs/pusher.md";
        return Err(ConfigError::new(name, problem));
    }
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

    settings.expand_paths();
    settings.has_file_content = DeTable::parse(text).is_ok_and(|table| !table.get_ref().is_empty());
    let mut seen = HashSet::new();
    let names: AppNames = toml::from_str(text).unwrap_or_default();
    for app in &names.apps {
        for (field, value) in [("id", &app.id), ("key", &app.key)] {
            if !seen.insert((field, value.get_ref())) {
                let problem =
                    format!("another app already has the {field} `{}`", value.get_ref().0);
                return Err(error_at(value.span().start, &problem));
            }
        }
    }
    let at_table = |error: TableError| {
        error_at(error.offset, &format!("{}{}", error.problem, remedy(&error.problem)))
    };
    for table in mount_tables(text) {
        let offset = table.span().start;
        let at_mount = |problem: String| error_at(offset, &problem);
        let mount = MountSettings::read(table).map_err(at_table)?;
        // Without [[apps]], the id is only known once the variables have been read.
        if settings.lists_apps() {
            settings.check_app_of(&mount).map_err(at_mount)?;
        }
        settings.add_mount(mount).map_err(at_mount)?;
    }
    Ok(settings)
}

/// The `[[mounts]]` tables of a valid document. Each is read once its preset is known.
fn mount_tables(text: &str) -> Vec<Spanned<DeTable<'_>>> {
    let mounts =
        DeTable::parse(text).ok().and_then(|document| document.into_inner().remove("mounts"));
    let items = mounts.as_ref().and_then(|value| value.get_ref().as_array());
    let tables = items
        .into_iter()
        .flatten()
        .filter_map(|item| Some(Spanned::new(item.span(), item.get_ref().as_table()?.clone())));
    tables.collect()
}

/// For the two ways in which TOML's tables trip people up.
fn remedy(problem: &str) -> &'static str {
    let is_top_level = |key: &str| {
        let probe = toml::from_str::<Settings>(&format!("{key:?} = 0"));
        !probe.is_err_and(|error| error.message().starts_with("unknown field"))
    };
    let is_unknown = problem.starts_with("unknown field") || problem.contains(NOT_OF_PRESET);
    let unknown = problem.split('`').nth(1).filter(|_| is_unknown);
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
