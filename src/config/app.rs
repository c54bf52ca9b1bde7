//! The settings of one app.

use serde::Deserialize;

use super::channel_rules::ChannelRules;
use super::lenient::{any_case, names, switch};
use super::public_key::PublicKey;
use super::values::{Count, EventCount, Identifier, Rate, Secret, Size, Span};
use super::webhook::{Url, WebhookSettings};

const BUILT_IN_SECRET: &str = "app-secret";
/// The manual's placeholder, which is just as public.
const EXAMPLE_SECRET: &str = "change-me";

pub type Quota = Count<0, 1_000_000_000>;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AppSettings {
    pub(super) id: Identifier,
    pub(super) key: Identifier,
    pub secret: Secret,
    /// This secret is still accepted while it is being rotated out.
    pub previous_secret: Option<Secret>,
    /// This signs tokens too, and is good for nothing else.
    pub token_secret: Option<Secret>,
    pub token_key: Option<PublicKey>,
    pub token_jwks: Option<Url>,
    pub token_audience: Option<String>,
    pub token_issuer: Option<String>,
    #[serde(default = "yes", deserialize_with = "switch")]
    pub enabled: bool,
    #[serde(default, deserialize_with = "any_case")]
    pub protocol: Protocol,
    #[serde(default, deserialize_with = "any_case")]
    pub replaces: Option<FormerServer>,
    #[serde(default, deserialize_with = "switch")]
    pub client_events: bool,
    #[serde(default, deserialize_with = "switch")]
    pub subscription_count: bool,
    /// Closes Pusher sockets that show no signature within this time.
    pub authorize_within: Option<Span>,
    #[serde(default = "default_activity_timeout")]
    pub activity_timeout: Span,
    #[serde(default = "default_cache_ttl")]
    pub cache_ttl: Span,
    /// An empty list allows every origin.
    #[serde(default, deserialize_with = "names")]
    pub allowed_origins: Vec<String>,
    #[serde(default, deserialize_with = "switch")]
    pub open_auth: bool,
    #[serde(default)]
    pub history: HistoryOverride,
    #[serde(default)]
    pub channels: ChannelRules,
    #[serde(default)]
    pub quotas: Quotas,
    #[serde(default)]
    pub rates: Rates,
    #[serde(default)]
    pub webhooks: Vec<WebhookSettings>,
}

/// Which prefix the protocol's own events have on the socket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    #[default]
    Pusher,
    Relay,
}

/// The server whose own answers to queries an app's backend may rely on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FormerServer {
    Soketi,
    Reverb,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HistoryOverride {
    pub events: Option<EventCount>,
    pub ttl: Option<Span>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Quotas {
    pub connections: Option<Quota>,
    /// The most channels that one connection may have.
    pub channels: Option<Count<1, 10_000>>,
    /// The most members that one channel may have.
    pub members: Option<Quota>,
    pub data: Option<Size>,
    /// It takes the place of `data` for events from clients.
    pub client_data: Option<Size>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rates {
    pub requests: Option<Rate>,
    pub events: Option<Rate>,
    pub reads: Option<Rate>,
    pub subscribes: Option<Rate>,
    /// It counts what `subscribes` does, for each client address on each node.
    pub subscribes_per_address: Option<Rate>,
    /// It counts the channels that one open connection asks for.
    pub subscribes_per_connection: Option<Rate>,
    /// It applies to each connection.
    pub client_events: Option<Rate>,
}

pub(super) fn yes() -> bool {
    true
}

fn default_activity_timeout() -> Span {
    Span::seconds(120)
}

fn default_cache_ttl() -> Span {
    Span::seconds(3600)
}

impl Default for AppSettings {
    fn default() -> Self {
        let credentials = format!("id = 'app-id'\nkey = 'app-key'\nsecret = '{BUILT_IN_SECRET}'");
        toml::from_str(&credentials).expect("everything else has a default")
    }
}

impl AppSettings {
    /// Stands in for an app of which only the id is known.
    pub fn disabled(id: &str) -> Self {
        Self { id: Identifier(id.to_owned()), enabled: false, ..Self::default() }
    }

    pub fn id(&self) -> &str {
        &self.id.0
    }

    pub fn key(&self) -> &str {
        &self.key.0
    }

    pub fn has_public_secret(&self) -> bool {
        self.token_secrets().any(|secret| [BUILT_IN_SECRET, EXAMPLE_SECRET].contains(&secret))
    }

    pub fn lacks_audience(&self) -> bool {
        (self.token_key.is_some() || self.token_jwks.is_some()) && self.token_audience.is_none()
    }

    /// Returns the accepted secrets, with the current one first.
    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        [&self.secret].into_iter().chain(&self.previous_secret).map(|secret| &*secret.0)
    }

    /// Returns the secrets that may sign a token.
    pub fn token_secrets(&self) -> impl Iterator<Item = &str> {
        self.token_secret.iter().map(|secret| &*secret.0).chain(self.secrets())
    }

    /// Returns whether nodes have to tell each other what they use.
    pub fn has_shared_limits(&self) -> bool {
        let rates = &self.rates;
        self.quotas.connections.is_some()
            || [rates.requests, rates.events, rates.reads, rates.subscribes]
                .iter()
                .any(Option::is_some)
    }

    /// A pattern is a host or a whole origin, in which `*` stands for anything.
    pub fn allows_origin(&self, origin: &str) -> bool {
        let origin = origin.to_ascii_lowercase();
        let authority = origin.split_once("://").map_or(&*origin, |(_, rest)| rest);
        let host = match authority.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => host,
            _ => authority,
        };
        self.allowed_origins.is_empty()
            || self.allowed_origins.iter().any(|pattern| {
                let pattern = pattern.trim().trim_end_matches('/').to_ascii_lowercase();
                [&origin, authority, host].into_iter().any(|text| matches(&pattern, text))
            })
    }
}

fn matches(pattern: &str, text: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = text.strip_prefix(head).and_then(|text| text.strip_suffix(tail));
    inner.is_some_and(|inner| {
        middle.split('*').try_fold(inner, |left, part| Some(left.split_once(part)?.1)).is_some()
    })
}
