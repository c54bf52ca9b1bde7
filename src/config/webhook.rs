//! The settings of one webhook endpoint.

use super::lenient::names;
use std::collections::BTreeMap;
use std::str::FromStr;

use http::{HeaderName, HeaderValue, Uri};
use serde::Deserialize;

use super::values::{Secret, Span};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WebhookSettings {
    pub url: Url,
    /// Empty takes every kind.
    #[serde(default, deserialize_with = "names")]
    pub events: Vec<HookKind>,
    #[serde(default)]
    pub channel_prefix: String,
    #[serde(default)]
    pub channel_suffix: String,
    #[serde(default)]
    pub headers: Headers,
    /// How long events are gathered into one request.
    pub batch: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum HookKind {
    ChannelOccupied,
    ChannelVacated,
    MemberAdded,
    MemberRemoved,
    ClientEvent,
    CacheMiss,
    SubscriptionCount,
}

impl WebhookSettings {
    pub fn wants(&self, kind: HookKind, channel: &str) -> bool {
        (self.events.is_empty() || self.events.contains(&kind))
            && channel.starts_with(&self.channel_prefix)
            && channel.ends_with(&self.channel_suffix)
    }
}

/// Its path or query may hold a secret, so only its host is ever shown.
#[derive(Clone, PartialEq)]
pub struct Url(pub Uri);

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_http = |uri: &Uri| matches!(uri.scheme_str(), Some("http" | "https"));
        let uri = text.trim().parse().ok().filter(is_http);
        uri.map(Self).ok_or("expected a URL that begins with http:// or https://".to_owned())
    }
}

impl std::fmt::Debug for Url {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(self.0.host().unwrap_or_default())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "BTreeMap<String, Secret>")]
pub struct Headers(pub Vec<(HeaderName, HeaderValue)>);

impl TryFrom<BTreeMap<String, Secret>> for Headers {
    type Error = String;

    fn try_from(fields: BTreeMap<String, Secret>) -> Result<Self, String> {
        let checked = fields.iter().map(|(name, value)| {
            let field = name.parse().ok().zip(value.0.parse::<HeaderValue>().ok());
            let (name, mut value) = field.ok_or(format!("`{name}` is not a valid header field"))?;
            value.set_sensitive(true);
            Ok((name, value))
        });
        checked.collect::<Result<_, _>>().map(Self)
    }
}

/// Reads lines of `Name: value`, which is how a variable gives them.
impl FromStr for Headers {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let field = |line: &str| {
            let (name, value) = line.split_once(':').ok_or("expected lines of `Name: value`")?;
            Ok((name.trim().to_owned(), value.parse()?))
        };
        let lines = text.lines().filter(|line| !line.trim().is_empty());
        lines.map(field).collect::<Result<BTreeMap<_, _>, String>>()?.try_into()
    }
}
