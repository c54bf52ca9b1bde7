//! The `golongpoll` preset.

use super::directives::AllowedOrigin;
use crate::config::lenient::any_case;
use crate::config::lenient::switch;
use serde::Deserialize;

use super::common::{ChannelSettings, PresetSettings, PublishAccess, Route};
use crate::config::app::HistoryOverride;
use crate::config::values::{Count, EventCount, Span};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GolongpollSettings {
    #[serde(deserialize_with = "any_case")]
    publish: PublishAccess,
    buffer_size: Option<EventCount>,
    event_ttl: Option<Span>,
    allowed_origins: Option<AllowedOrigin>,
    pub max_timeout: Option<Count<1, 86_400>>,
    #[serde(deserialize_with = "switch")]
    pub delete_after_first_retrieval: bool,
}

impl PresetSettings for GolongpollSettings {
    const PATHS: &[(Route, &str)] =
        &[(Route::LongPolling, "/events"), (Route::Publisher, "/publish")];
}

impl ChannelSettings for GolongpollSettings {
    fn publish_access(&self) -> PublishAccess {
        self.publish
    }

    fn history(&self) -> HistoryOverride {
        HistoryOverride { events: self.buffer_size, ttl: self.event_ttl }
    }

    fn allowed_origins(&self) -> Option<&AllowedOrigin> {
        self.allowed_origins.as_ref()
    }
}
