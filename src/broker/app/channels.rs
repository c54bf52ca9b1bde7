//! What an app's settings make of a channel's name.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::registry::{App, Retention};
use crate::broker::channel::{
    Channel, PROPS_PREFIX, TO_USER_PREFIX, USER_PREFIX, is_internal, is_presence,
    split_cache_suffix,
};

/// Nobody resumes an internal channel, so its history only has to outlast a sign-in.
const INTERNAL_RETENTION: Retention = Retention { events: 16, ttl: Duration::from_secs(10) };

/// Returns whether a subscriber must show a token or a signature. Every dialect asks this.
pub fn needs_authorization(app: &App, name: &str) -> bool {
    ["private-", "presence-", PROPS_PREFIX, TO_USER_PREFIX, USER_PREFIX]
        .iter()
        .any(|prefix| name.starts_with(prefix))
        || app.lifecycle_channels.iter().any(|events| events == name)
}

/// Returns whether subscribers are told how many they are.
pub fn is_counted(app: &App, name: &str) -> bool {
    app.settings.subscription_count && !is_presence(name) && !name.starts_with('#')
}

/// Returns how long a cache channel keeps its latest event, or `None` for any other channel.
pub fn cache_ttl(app: &App, name: &str) -> Option<Duration> {
    if let Some((_, seconds)) = split_cache_suffix(name).filter(|_| !name.starts_with('#')) {
        return Some(Duration::from_secs(seconds.into()));
    }
    let kinds = ["private-encrypted-", "private-", "presence-"];
    let rest = kinds.iter().find_map(|kind| name.strip_prefix(kind)).unwrap_or(name);
    rest.starts_with("cache-").then_some(app.settings.cache_ttl.0)
}

pub fn retention_of(app: &App, name: &str) -> Retention {
    if is_internal(name) {
        return INTERNAL_RETENTION;
    }
    let rule = app.settings.channels.find(name);
    rule.map_or(app.retention, |rule| app.retention.overridden_by(&rule.history))
}

pub fn member_quota(app: &App, name: &str) -> Option<usize> {
    app.settings.quotas.members.filter(|_| !is_internal(name)).map(|quota| quota.0)
}

pub fn allows_client_events(app: &App, name: &str) -> bool {
    let of_rule = app.settings.channels.find(name).and_then(|rule| rule.client_events);
    of_rule.unwrap_or(app.settings.client_events)
}

/// Returns whether native subscribers are sent the joins and leaves.
pub fn announces_members(app: &App, name: &str) -> bool {
    app.settings.channels.find(name).is_none_or(|rule| rule.announce_members)
}

impl Channel {
    pub fn new(app: &App, name: &str) -> Self {
        Self { app: app.id, name: name.into(), digest: Self::digest_of(app, name) }
    }

    pub fn digest_of(app: &App, name: &str) -> u64 {
        xxh3_64_with_seed(name.as_bytes(), app.seed)
    }
}
