//! Channel names, and what a name implies.

use std::sync::Arc;

use super::ids::{AppId, ShardId};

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
    pub fn owner(&self, shard_count: usize) -> ShardId {
        Self::owner_by_digest(self.digest, shard_count)
    }

    pub fn owner_by_digest(digest: u64, shard_count: usize) -> ShardId {
        // Multiplying scales the digest's upper half to the number of shards without a division.
        let upper_half = digest >> u32::BITS;
        ShardId(((upper_half * shard_count as u64) >> u32::BITS) as u16)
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
    let is_plain = name.bytes().all(|byte| byte.is_ascii_graphic());
    match name {
        _ if !(1..=MAX_NAME_BYTES).contains(&name.len()) => Err(NameError::Length),
        _ if name.starts_with(TO_USER_PREFIX) => Ok(()),
        _ if !is_plain && name.contains(is_bad) => Err(NameError::Character),
        _ if name.starts_with('#') => Err(NameError::Reserved),
        _ => Ok(()),
    }
}

pub fn is_presence(name: &str) -> bool {
    name.starts_with("presence-")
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
