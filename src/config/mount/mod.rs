//! Mounts: the HTTP interfaces of other servers, on one app's channels.

mod directives;

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;

pub use directives::{Escape, Piece, Variable};

use super::settings::EventCount;
use super::values::{Count, Identifier, Span, UrlPath};
use directives::{Paddings, Template};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Preset {
    PushStream,
    Rts,
    Golongpoll,
    Probe,
}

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

/// One table serves all presets, which lets an error name its line. [`Preset::takes`] says which
/// keys belong to which.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MountSettings {
    preset: Option<Preset>,
    pub app: Option<Identifier>,
    pub prefix: UrlPath,
    paths: BTreeMap<Route, String>,
    pub publish: PublishAccess,
    #[serde(alias = "max_messages_stored_per_channel")]
    pub buffer_size: Option<EventCount>,
    #[serde(alias = "message_ttl")]
    pub event_ttl: Option<Span>,

    pub admin: Option<bool>,
    pub store_messages: Option<bool>,
    pub channel_info_on_publish: Option<bool>,
    pub channels_path: Option<Variable>,
    pub default_type: Option<String>,
    pub header_template: String,
    header_template_file: Option<PathBuf>,
    pub message_template: Template,
    pub footer_template: String,
    pub escape: Escape,
    pub ping_message_interval: Option<Span>,
    pub ping_message_text: Option<String>,
    pub channel_deleted_message_text: Option<String>,
    pub subscriber_connection_ttl: Option<Span>,
    pub longpolling_connection_ttl: Option<Span>,
    pub timeout_with_body: bool,
    pub authorized_channels_only: bool,
    pub wildcard_channel_prefix: Option<String>,
    pub wildcard_channel_max_qtd: Option<Count<1, 100>>,
    pub max_channel_id_length: Option<Count<1, 1024>>,
    pub max_subscribers_per_channel: Option<Count<1, 1_000_000_000>>,
    pub websocket_allow_publish: bool,
    pub events_channel_id: Option<Identifier>,
    pub allow_connections_to_events_channel: bool,
    pub last_received_message_time: Option<Variable>,
    pub last_received_message_tag: Option<Variable>,
    pub last_event_id: Option<Variable>,
    pub user_agent: Option<Variable>,
    pub padding_by_user_agent: Paddings,
    pub allowed_origins: Option<String>,

    pub max_timeout: Option<Count<1, 86_400>>,
    pub delete_after_first_retrieval: bool,

    pub hold: Option<Span>,
    pub status: Option<Count<200, 599>>,
    pub payload: String,
    pub early_headers: bool,
    pub keepalive_interval: Option<Span>,
    pub keepalive_payload: Option<String>,
}

impl Preset {
    pub(super) fn takes(self, key: &str) -> bool {
        const PROBE: [&str; 6] = [
            "hold",
            "status",
            "payload",
            "early_headers",
            "keepalive_interval",
            "keepalive_payload",
        ];
        match key {
            "preset" | "app" | "prefix" | "paths" | "publish" => true,
            _ if PROBE.contains(&key) => self == Self::Probe,
            "buffer_size" | "event_ttl" | "allowed_origins" => self != Self::Probe,
            "max_timeout" | "delete_after_first_retrieval" => self == Self::Golongpoll,
            "message_template" | "escape" => self == Self::PushStream,
            _ => matches!(self, Self::PushStream | Self::Rts),
        }
    }

    /// An empty path is off.
    fn default_paths(self) -> &'static [(Route, &'static str)] {
        use Route::*;
        match self {
            Self::PushStream => &[
                (Publisher, "/pub"),
                (Statistics, "/channels-stats"),
                (Streaming, "/sub"),
                (LongPolling, "/lp"),
                (Polling, "/poll"),
                (Eventsource, "/ev"),
                (Websocket, "/ws"),
            ],
            Self::Rts => &[
                (Websocket, "/websocket"),
                (LongPolling, "/longpoll"),
                (Polling, "/shortpoll"),
                (Publisher, ""),
            ],
            Self::Golongpoll => &[(LongPolling, "/events"), (Publisher, "/publish")],
            Self::Probe => &[(Hold, "/")],
        }
    }
}

impl MountSettings {
    pub fn of(preset: Preset) -> Self {
        Self { preset: Some(preset), ..Self::default() }
    }

    pub fn preset(&self) -> Preset {
        self.preset.expect("a mount without a preset is refused at load")
    }

    pub fn is_rts(&self) -> bool {
        self.preset == Some(Preset::Rts)
    }

    pub fn events_channel(&self) -> Option<&str> {
        self.events_channel_id.as_ref().map(|id| &*id.0)
    }

    /// Fills in the preset's defaults, checks what spans several keys, and returns the paths.
    pub(super) fn complete(&mut self) -> Result<Vec<(Route, String)>, String> {
        let preset = self.preset.ok_or("missing field `preset`")?;
        if preset == Preset::Rts {
            self.longpolling_connection_ttl.get_or_insert(Span::seconds(25));
            self.ping_message_interval.get_or_insert(Span::seconds(20));
            self.allowed_origins.get_or_insert("*".to_owned());
            self.default_type.get_or_insert("application/json".to_owned());
        }
        if let Some(path) = &self.header_template_file {
            if !self.header_template.is_empty() {
                return Err("give `header_template` or `header_template_file`, not both".to_owned());
            }
            self.header_template = std::fs::read_to_string(path)
                .map_err(|error| format!("`header_template_file` cannot be read: {error}"))?;
        }
        if self.keepalive_interval.is_some() && !self.early_headers {
            return Err("keep-alive bytes need early headers".to_owned());
        }
        let has_no_body = matches!(self.status, Some(Count(204 | 304)));
        if has_no_body && (self.early_headers || !self.payload.is_empty()) {
            return Err("this status has no body, so no payload and no early headers".to_owned());
        }
        let defaults = preset.default_paths();
        if let Some(route) =
            self.paths.keys().find(|route| !defaults.iter().any(|known| known.0 == **route))
        {
            return Err(format!("`paths`: this preset has no {route:?} route"));
        }
        let paths = defaults
            .iter()
            .map(|&(route, path)| (route, self.paths.get(&route).map_or(path, |own| own)));
        let full = |(route, path): (Route, &str)| {
            Ok((route, format!("{}{}", self.prefix.0, path.parse::<UrlPath>()?.0)))
        };
        paths.filter(|(_, path)| !path.is_empty()).map(full).collect()
    }
}

/// A path that a mount has claimed, with everything below it.
#[derive(Clone, Debug)]
pub struct Claim {
    pub path: String,
    pub mount: usize,
    pub route: Route,
}
