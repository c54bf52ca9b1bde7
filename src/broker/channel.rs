//! Channel names, and what a name implies.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{App, AppId, ShardId};

const MAX_NAME_BYTES: usize = 200;

/// Identifies a channel in the whole process.
#[derive(Clone, Debug, PartialEq, Eq)]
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
        ShardId((((self.digest >> 32) * shard_count as u64) >> 32) as u16)
    }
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
        _ if name.contains(is_bad) => Err(NameError::Character),
        _ if name.starts_with('#') => Err(NameError::Reserved),
        _ => Ok(()),
    }
}

/// Whether a subscriber must show a token or a signature. Every dialect asks this.
pub fn needs_authorization(name: &str) -> bool {
    name.starts_with("private-") || name.starts_with("presence-")
}
