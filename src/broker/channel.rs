//! Channel names, and what a name implies.

use std::sync::Arc;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::app::{App, AppId, Retention};
use super::message::ShardId;

const MAX_NAME_BYTES: usize = 200;
/// What a backend publishes to in order to reach one signed-in user.
pub const TO_USER_PREFIX: &str = "#server-to-user-";
/// A user's signed-in connections are the members of this channel, which no client can name.
pub const USER_PREFIX: &str = "#user-";
pub const PROPS_PREFIX: &str = "user_props_changed.";

/// Identifies a channel in the whole process.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Channel {
    pub app: AppId,
    pub name: Arc<str>,
    /// A hash of app and name that is the same in every run, because cursors hold it.
    pub digest: u64,
}

impl Channel {
    pub fn new(app: &App, name: &str) -> Self {
        Self { app: app.id, name: name.into(), digest: Self::digest_of(app, name) }
    }

    pub fn digest_of(app: &App, name: &str) -> u64 {
        xxh3_64_with_seed(name.as_bytes(), app.seed)
    }

    pub fn owner(&self, shard_count: usize) -> ShardId {
        Self::owner_by_digest(self.digest, shard_count)
    }

    pub fn owner_by_digest(digest: u64, shard_count: usize) -> ShardId {
        ShardId((((digest >> 32) * shard_count as u64) >> 32) as u16)
    }
}

/// A channel has come into use, or has been forgotten.
pub struct ChannelChange {
    pub channel: Channel,
    pub is_created: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("a channel name must be 1 to {MAX_NAME_BYTES} bytes long")]
    Length,
    #[error("a channel name must be UTF-8 without spaces or control characters")]
    Character,
    #[error("channel names that begin with `#` are reserved")]
    Reserved,
}

pub fn check_name(name: &str) -> Result<(), NameError> {
    // U+FFFD is what percent-decoding leaves of bytes that were not UTF-8.
    let is_bad = |c: char| c.is_whitespace() || c.is_control() || c == char::REPLACEMENT_CHARACTER;
    match name {
        _ if !(1..=MAX_NAME_BYTES).contains(&name.len()) => Err(NameError::Length),
        _ if name.starts_with(TO_USER_PREFIX) => Ok(()),
        _ if name.contains(is_bad) => Err(NameError::Character),
        _ if name.starts_with('#') => Err(NameError::Reserved),
        _ => Ok(()),
    }
}

/// Whether a subscriber must show a token or a signature. Every dialect asks this.
pub fn needs_authorization(app: &App, name: &str) -> bool {
    ["private-", "presence-", PROPS_PREFIX, TO_USER_PREFIX, USER_PREFIX]
        .iter()
        .any(|prefix| name.starts_with(prefix))
        || app.lifecycle_channels.iter().any(|events| events == name)
}

pub fn is_presence(name: &str) -> bool {
    name.starts_with("presence-")
}

/// Whether subscribers are told how many they are.
pub fn is_counted(app: &App, name: &str) -> bool {
    app.settings.subscription_count && !is_presence(name) && !name.starts_with('#')
}

pub fn is_encrypted(name: &str) -> bool {
    name.starts_with("private-encrypted-")
}

pub fn is_internal(name: &str) -> bool {
    name.starts_with(USER_PREFIX)
}

/// Splits off the seconds of a `#cache-{ttl}` suffix.
pub fn split_cache_suffix(name: &str) -> Option<(&str, u32)> {
    let (base, seconds) = name.rsplit_once('#')?;
    let seconds = seconds.strip_prefix("cache-").filter(|text| !text.starts_with('+'))?;
    Some((base, seconds.parse().ok()?))
}

/// How long a cache channel keeps its latest event. `None` for every other channel.
pub fn cache_ttl(app: &App, name: &str) -> Option<Duration> {
    if let Some((_, seconds)) = split_cache_suffix(name).filter(|_| !name.starts_with('#')) {
        return Some(Duration::from_secs(seconds.into()));
    }
    let kinds = ["private-encrypted-", "private-", "presence-"];
    let rest = kinds.iter().find_map(|kind| name.strip_prefix(kind)).unwrap_or(name);
    rest.starts_with("cache-").then_some(app.settings.cache_ttl.0)
}

pub fn retention_of(app: &App, name: &str) -> Retention {
    // Nobody resumes an internal channel; its history only has to outlast a sign-in.
    if is_internal(name) {
        Retention { events: 16, ttl: Duration::from_secs(10) }
    } else {
        app.retention
    }
}
