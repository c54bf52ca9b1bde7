//! The names of keys, format 1.

use crate::broker::{App, Channel, Revision};
use crate::config::RedisUrl;

const FORMAT: u32 = 1;

pub struct Keys {
    prefix: String,
    /// Announcements reach every database, so their topic names it.
    database: i64,
}

impl Keys {
    pub fn new(url: &RedisUrl) -> Self {
        Self {
            prefix: format!("{}:{FORMAT}:", url.prefix),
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
        [&self.prefix, "{", label, "}:", kind].concat()
    }

    pub fn topic(&self, label: &str) -> String {
        self.of(label, itoa::Buffer::new().format(self.database))
    }

    /// The label in a key or a topic.
    pub fn label_in<'a>(&self, key: &'a str) -> Option<&'a str> {
        Some(key.strip_prefix(&self.prefix)?.strip_prefix('{')?.rsplit_once("}:")?.0)
    }

    pub fn logs_pattern(&self, app: &App, name_prefix: &str) -> String {
        let literal = [&self.prefix, "{", &Self::label(app, name_prefix)].concat();
        let escaped = literal
            .chars()
            .flat_map(|c| "*?[]\\".contains(c).then_some('\\').into_iter().chain([c]));
        escaped.chain("*}:log".chars()).collect()
    }

    pub fn leases(&self) -> String {
        format!("{}nodes", self.prefix)
    }

    pub fn channels_of_node(&self, id: &str) -> String {
        format!("{}node:{id}", self.prefix)
    }
}
