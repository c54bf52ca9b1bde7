//! The `push-stream` and `rts` presets. The keys are named after nginx-push-stream's directives.

use super::directives::AllowedOrigin;
use crate::config::lenient::any_case;
use crate::config::lenient::optional_switch;
use crate::config::lenient::switch;
use std::path::PathBuf;

use serde::Deserialize;

use super::common::{ChannelSettings, PresetSettings, PublishAccess, Route};
use super::directives::{Escape, Paddings, Piece, Template, Variable};
use crate::config::app::HistoryOverride;
use crate::config::values::{Count, EventCount, Identifier, Span};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PushStreamSettings {
    #[serde(deserialize_with = "any_case")]
    pub publish: PublishAccess,
    #[serde(alias = "max_messages_stored_per_channel")]
    pub buffer_size: Option<EventCount>,
    #[serde(alias = "message_ttl")]
    pub event_ttl: Option<Span>,
    #[serde(deserialize_with = "optional_switch")]
    pub admin: Option<bool>,
    #[serde(deserialize_with = "optional_switch")]
    pub store_messages: Option<bool>,
    #[serde(deserialize_with = "optional_switch")]
    pub channel_info_on_publish: Option<bool>,
    pub channels_path: Option<Variable>,
    pub default_type: Option<String>,
    pub header_template: String,
    header_template_file: Option<PathBuf>,
    pub message_template: Template,
    pub footer_template: String,
    #[serde(deserialize_with = "any_case")]
    pub escape: Escape,
    pub ping_message_interval: Option<Span>,
    pub ping_message_text: Option<String>,
    pub channel_deleted_message_text: Option<String>,
    pub subscriber_connection_ttl: Option<Span>,
    pub longpolling_connection_ttl: Option<Span>,
    #[serde(deserialize_with = "switch")]
    pub timeout_with_body: bool,
    #[serde(deserialize_with = "switch")]
    pub authorized_channels_only: bool,
    pub wildcard_channel_prefix: Option<String>,
    pub wildcard_channel_max_qtd: Option<Count<1, 100>>,
    pub max_channel_id_length: Option<Count<1, 1024>>,
    pub max_subscribers_per_channel: Option<Count<1, 1_000_000_000>>,
    #[serde(deserialize_with = "switch")]
    pub websocket_allow_publish: bool,
    pub events_channel_id: Option<Identifier>,
    #[serde(deserialize_with = "switch")]
    pub allow_connections_to_events_channel: bool,
    pub last_received_message_time: Option<Variable>,
    pub last_received_message_tag: Option<Variable>,
    pub last_event_id: Option<Variable>,
    pub user_agent: Option<Variable>,
    pub padding_by_user_agent: Paddings,
    pub allowed_origins: Option<AllowedOrigin>,
    #[serde(skip)]
    is_rts: bool,
}

/// RTS is push-stream with other defaults, and with an envelope in place of the template.
#[derive(Deserialize)]
#[serde(transparent)]
pub struct RtsSettings(pub PushStreamSettings);

impl PushStreamSettings {
    pub fn is_rts(&self) -> bool {
        self.is_rts
    }

    /// What anyone could do with these settings that their author may not expect.
    pub fn risk(&self) -> Option<&'static str> {
        let is_open = self.publish == PublishAccess::Open || self.websocket_allow_publish;
        let is_raw = self.escape == Escape::None && self.message_template.0.contains(&Piece::Text);
        (is_open && is_raw && !self.is_rts).then_some(
            "anyone can publish, and a page that polls with JSONP runs the text as script; put ~text~ \
             inside a string in `message_template`, and set `escape = \"json\"`",
        )
    }

    pub fn events_channel(&self) -> Option<&str> {
        self.events_channel_id.as_ref().map(|id| &*id.0)
    }
}

impl PresetSettings for PushStreamSettings {
    const PATHS: &[(Route, &str)] = &[
        (Route::Publisher, "/pub"),
        (Route::Statistics, "/channels-stats"),
        (Route::Streaming, "/sub"),
        (Route::LongPolling, "/lp"),
        (Route::Polling, "/poll"),
        (Route::Eventsource, "/ev"),
        (Route::Websocket, "/ws"),
    ];

    fn complete(&mut self) -> Result<(), String> {
        let Some(path) = &self.header_template_file else { return Ok(()) };
        if !self.header_template.is_empty() {
            return Err("give `header_template` or `header_template_file`, not both".to_owned());
        }
        self.header_template = std::fs::read_to_string(path)
            .map_err(|error| format!("`header_template_file` cannot be read: {error}"))?;
        Ok(())
    }
}

impl PresetSettings for RtsSettings {
    const PATHS: &[(Route, &str)] = &[
        (Route::Websocket, "/websocket"),
        (Route::LongPolling, "/longpoll"),
        (Route::Polling, "/shortpoll"),
        (Route::Publisher, ""),
    ];
    const EXCLUDED_KEYS: &[&str] = &["message_template", "escape"];

    fn complete(&mut self) -> Result<(), String> {
        let settings = &mut self.0;
        settings.is_rts = true;
        settings.longpolling_connection_ttl.get_or_insert(Span::seconds(25));
        settings.ping_message_interval.get_or_insert(Span::seconds(20));
        settings.allowed_origins.get_or_insert("*".to_owned().into());
        settings.default_type.get_or_insert("application/json".to_owned());
        settings.complete()
    }
}

impl ChannelSettings for PushStreamSettings {
    fn publish_access(&self) -> PublishAccess {
        self.publish
    }

    fn history(&self) -> HistoryOverride {
        let is_storing = self.store_messages != Some(false);
        let events = if is_storing { self.buffer_size } else { Some(Count(0)) };
        HistoryOverride { events, ttl: self.event_ttl }
    }

    fn allowed_origins(&self) -> Option<&AllowedOrigin> {
        self.allowed_origins.as_ref()
    }
}
