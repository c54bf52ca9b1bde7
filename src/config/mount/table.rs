//! One `[[mounts]]` table: where the mount is, and the settings of its preset.

use crate::config::lenient::any_case;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use serde::de::IntoDeserializer;
use toml::Spanned;
use toml::de::DeTable;

use super::common::{PresetSettings, Route};
use super::golongpoll::GolongpollSettings;
use super::probe::ProbeSettings;
use super::push_stream::{PushStreamSettings, RtsSettings};
use crate::config::values::{Identifier, UrlPath};

#[derive(Clone, Debug)]
pub struct MountSettings {
    pub app: Option<Identifier>,
    pub preset: Preset,
    /// Each route that is on, with its whole path.
    pub paths: Vec<(Route, String)>,
}

/// Sessions keep the settings that they began with, through any reload.
#[derive(Clone, Debug)]
pub enum Preset {
    PushStream(Arc<PushStreamSettings>),
    Golongpoll(Arc<GolongpollSettings>),
    Probe(Arc<ProbeSettings>),
}

/// A path that a mount has claimed, with everything below it.
#[derive(Clone, Debug)]
pub struct Claim {
    pub path: String,
    pub mount: usize,
    pub route: Route,
}

/// What is wrong with a table, and the offset in the file at which it stands.
pub struct TableError {
    pub offset: usize,
    pub problem: String,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum PresetName {
    #[serde(alias = "push_stream", alias = "pushstream")]
    PushStream,
    Rts,
    Golongpoll,
    Probe,
}

/// The keys that every preset has.
#[derive(Deserialize)]
struct Placement {
    #[serde(deserialize_with = "any_case")]
    preset: PresetName,
    app: Option<Identifier>,
    #[serde(default)]
    prefix: UrlPath,
    #[serde(default)]
    paths: BTreeMap<Route, String>,
}

const PLACEMENT_KEYS: [&str; 4] = ["preset", "app", "prefix", "paths"];
pub const NOT_OF_PRESET: &str = "this is not a setting of this preset";

impl MountSettings {
    pub fn read(mut table: Spanned<DeTable>) -> Result<Self, TableError> {
        let placement: Placement = deserialize(table.clone())?;
        for key in PLACEMENT_KEYS {
            table.get_mut().remove(key);
        }
        match placement.preset {
            PresetName::PushStream => {
                placement.read(table, |own| Preset::PushStream(Arc::new(own)))
            }
            PresetName::Rts => {
                placement.read(table, |RtsSettings(own)| Preset::PushStream(Arc::new(own)))
            }
            PresetName::Golongpoll => {
                placement.read(table, |own| Preset::Golongpoll(Arc::new(own)))
            }
            PresetName::Probe => placement.read(table, |own| Preset::Probe(Arc::new(own))),
        }
    }

    /// Makes a probe that holds every request.
    pub fn probe(mut settings: ProbeSettings) -> Result<Self, String> {
        settings.complete()?;
        let paths = vec![(Route::Hold, String::new())];
        Ok(Self { app: None, preset: Preset::Probe(Arc::new(settings)), paths })
    }

    /// Returns the channel on which the mount tells of other channels, if it has one.
    pub fn lifecycle_channel(&self) -> Option<&str> {
        match &self.preset {
            Preset::PushStream(settings) => settings.events_channel(),
            _ => None,
        }
    }
}

impl Placement {
    fn read<S: PresetSettings>(
        self,
        table: Spanned<DeTable>,
        into_preset: fn(S) -> Preset,
    ) -> Result<MountSettings, TableError> {
        let mut keys = table.get_ref().keys();
        if let Some(key) = keys.find(|key| S::EXCLUDED_KEYS.contains(&&**key.get_ref())) {
            return Err(TableError { offset: key.span().start, problem: NOT_OF_PRESET.to_owned() });
        }
        let offset = table.span().start;
        let at_table = |problem| TableError { offset, problem };
        let mut settings: S = deserialize(table)?;
        settings.complete().map_err(at_table)?;
        let paths = self.full_paths(S::PATHS).map_err(at_table)?;
        Ok(MountSettings { app: self.app, preset: into_preset(settings), paths })
    }

    fn full_paths(&self, defaults: &[(Route, &str)]) -> Result<Vec<(Route, String)>, String> {
        let is_known = |route: &Route| defaults.iter().any(|(known, _)| known == route);
        if let Some(route) = self.paths.keys().find(|route| !is_known(route)) {
            return Err(format!("`paths`: this preset has no {route:?} route"));
        }
        let mut paths = Vec::new();
        for &(route, default) in defaults {
            let path = self.paths.get(&route).map_or(default, String::as_str);
            if !path.is_empty() {
                paths.push((route, format!("{}{}", self.prefix.0, path.parse::<UrlPath>()?.0)));
            }
        }
        Ok(paths)
    }
}

fn deserialize<'a, T: Deserialize<'a>>(table: Spanned<DeTable<'a>>) -> Result<T, TableError> {
    let start = table.span().start;
    T::deserialize(table.into_deserializer()).map_err(|error| {
        let message = error.message();
        let problem =
            match message.strip_prefix("unknown field ").and_then(|rest| rest.split_once(", ")) {
                Some((key, expected)) => format!("{key}: {NOT_OF_PRESET}; {expected}"),
                None => message.to_owned(),
            };
        TableError { offset: error.span().map_or(start, |span| span.start), problem }
    })
}
