//! The names of keys, and the slots that they belong to.

use std::sync::LazyLock;

use crate::broker::{App, Channel, Revision};
use crate::config::RedisUrl;

pub const CLUSTER_SLOTS: usize = 16_384;

/// For each slot, the smallest number that hashes to it.
static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let mut tags = vec![None; CLUSTER_SLOTS];
    let mut missing = CLUSTER_SLOTS;
    let mut number = 0;
    while missing > 0 {
        let tag = &mut tags[slot_of(itoa::Buffer::new().format(number))];
        missing -= usize::from(tag.is_none());
        tag.get_or_insert(number);
        number += 1;
    }
    tags.into_iter().flatten().collect()
});

/// The slot of a key in a Redis Cluster.
pub fn slot_of(key: &str) -> usize {
    let tag = key.split_once('{').and_then(|(_, rest)| rest.split_once('}')).map(|(tag, _)| tag);
    let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
    usize::from(crc16::State::<crc16::XMODEM>::calculate(hashed.as_bytes())) % CLUSTER_SLOTS
}

/// A key's name holds the format that introduced it.
pub struct Keys {
    pub prefix: String,
    format_1: String,
    /// Announcements reach every database, so their topic names it.
    database: i64,
}

/// The keys that all channels of a slot share. A single server counts as one slot.
pub struct SlotKeys {
    pub proof: String,
    pub idempotency: String,
}

impl Keys {
    pub fn new(url: &RedisUrl) -> Self {
        Self {
            prefix: url.prefix.clone(),
            format_1: format!("{}:1:", url.prefix),
            database: url.seeds[0].redis_settings().db(),
        }
    }

    /// An app's id has no `/`.
    pub fn label(app: &App, name: &str) -> String {
        [app.settings.id(), name].join("/")
    }

    pub fn channel_of(label: &str, revision: &Revision) -> Option<Channel> {
        let (id, name) = label.split_once('/')?;
        Some(Channel::new(revision.apps.by_id(id)?, name))
    }

    /// The braces keep all of a channel's keys on one server of a cluster.
    pub fn of(&self, label: &str, kind: &str) -> String {
        [&self.format_1, "{", label, "}:", kind].concat()
    }

    pub fn of_slot(&self, slot: usize) -> SlotKeys {
        let key = |kind| format!("{}:2:{{{}}}:{kind}", self.prefix, TAGS[slot]);
        SlotKeys { proof: key("proof"), idempotency: key("keys") }
    }

    pub fn topic(&self, label: &str) -> String {
        self.of(label, itoa::Buffer::new().format(self.database))
    }

    /// The label in a key or a topic.
    pub fn label_in<'a>(&self, key: &'a str) -> Option<&'a str> {
        Some(key.strip_prefix(&self.format_1)?.strip_prefix('{')?.rsplit_once("}:")?.0)
    }

    /// Matches logs and rooms, since a channel in use may have had its log evicted.
    pub fn channels_pattern(&self, app: &App, name_prefix: &str) -> String {
        let literal = [&self.format_1, "{", &Self::label(app, name_prefix)].concat();
        let escaped = literal
            .chars()
            .flat_map(|c| "*?[]\\".contains(c).then_some('\\').into_iter().chain([c]));
        escaped.chain("*}:[lr]o*".chars()).collect()
    }

    pub fn leases(&self) -> String {
        format!("{}nodes", self.format_1)
    }

    pub fn channels_of_node(&self, id: &str) -> String {
        format!("{}node:{id}", self.format_1)
    }
}
