//! What the settings of all presets have in common.

use super::directives::AllowedOrigin;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::config::app::HistoryOverride;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Route {
    Publisher,
    Statistics,
    Streaming,
    LongPolling,
    Polling,
    Eventsource,
    Websocket,
    Hold,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PublishAccess {
    #[default]
    Secret,
    Open,
}

/// The keys of a `[[mounts]]` table that belong to its preset.
pub trait PresetSettings: DeserializeOwned {
    /// The preset's routes. One with an empty path is off unless `paths` turns it on.
    const PATHS: &[(Route, &str)];
    /// Keys that the type reads, but that this preset does not take.
    const EXCLUDED_KEYS: &[&str] = &[];

    /// Fills in defaults, and checks what spans several keys.
    fn complete(&mut self) -> Result<(), String> {
        Ok(())
    }
}

/// The settings of a preset that publishes to channels and subscribes to them.
pub trait ChannelSettings {
    fn publish_access(&self) -> PublishAccess;
    /// Returns how much history is kept of what is published through the mount.
    fn history(&self) -> HistoryOverride;
    fn allowed_origins(&self) -> Option<&AllowedOrigin>;
}
