//! The names of subjects. A channel's label is its app's id and its name, each in base64url.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::NodeId;
use crate::broker::{App, Channel, Revision};

const FORMAT: u32 = 1;

#[derive(Clone)]
pub struct Subjects {
    pub stream: String,
    stored_prefix: String,
    live_prefix: String,
}

/// What a subject is about.
#[derive(Clone, Copy)]
pub enum Topic<'a> {
    Record(&'a str),
    /// A channel's label, and its user's id in base64url.
    Member(&'a str, &'a str),
    Retained,
    Key,
    Tick(NodeId),
    Era,
    Unknown,
}

impl Subjects {
    pub const ALL: &str = ">";
    pub const ALL_HEADS: &str = "channel.*.*.head";
    pub const ALL_MEMBERS: &str = "room.*.*.member.*";
    pub const ALL_RETAINED: &str = "room.*.*.retained";
    pub const ERA: &str = "era";

    pub fn new(prefix: &str) -> Self {
        Self {
            stream: format!("{prefix}-{FORMAT}"),
            stored_prefix: format!("{prefix}.{FORMAT}.store."),
            live_prefix: format!("{prefix}.{FORMAT}.live."),
        }
    }

    /// The whole subject, as the stream has it.
    pub fn stored(&self, subject: &str) -> String {
        [&self.stored_prefix, subject].concat()
    }

    pub fn unprefixed<'a>(&self, subject: &'a str) -> Option<&'a str> {
        subject.strip_prefix(&self.stored_prefix)
    }

    /// Where the stream republishes its messages.
    pub fn all_live(&self) -> String {
        [&self.live_prefix, Self::ALL].concat()
    }

    /// The records that have events.
    pub fn events(label: &str) -> String {
        ["channel.", label, ".events"].concat()
    }

    /// The last record that has none.
    pub fn head(label: &str) -> String {
        ["channel.", label, ".head"].concat()
    }

    /// Both kinds of record.
    pub fn records(label: &str) -> String {
        ["channel.", label, ".*"].concat()
    }

    pub fn records_of_app(app: &App) -> String {
        format!("channel.{}.*.*", URL_SAFE_NO_PAD.encode(app.settings.id()))
    }

    pub fn member(label: &str, user: &str) -> String {
        format!("room.{label}.member.{}", URL_SAFE_NO_PAD.encode(user))
    }

    pub fn retained(label: &str) -> String {
        format!("room.{label}.retained")
    }

    /// The members and the retained event.
    pub fn room(label: &str) -> String {
        format!("room.{label}.>")
    }

    pub fn key(digest: u128) -> String {
        format!("key.{digest:032x}")
    }

    pub fn tick(node: NodeId) -> String {
        format!("tick.{node}")
    }
}

impl<'a> Topic<'a> {
    pub fn of(subject: &'a str) -> Self {
        let (first, rest) = subject.split_once('.').unwrap_or((subject, ""));
        let (middle, last) = rest.rsplit_once('.').unwrap_or(("", rest));
        let is_label = |text: &str| text.matches('.').count() == 1;
        match first {
            "channel" => Self::Record(middle),
            "room" if is_label(middle) => Self::Retained,
            "room" if let Some(label) = middle.strip_suffix(".member") => Self::Member(label, last),
            "key" => Self::Key,
            "tick" if let Ok(id) = u64::from_str_radix(last, 16) => Self::Tick(NodeId(id)),
            "era" => Self::Era,
            _ => Self::Unknown,
        }
    }
}

pub fn label_of(app: &App, name: &str) -> String {
    let mut label = URL_SAFE_NO_PAD.encode(app.settings.id());
    label.push('.');
    URL_SAFE_NO_PAD.encode_string(name, &mut label);
    label
}

pub fn channel_of(label: &str, revision: &Revision) -> Option<Channel> {
    let (id, name) = label.split_once('.')?;
    Some(Channel::new(revision.apps.by_id(&decode(id)?)?, &decode(name)?))
}

pub fn user_of(token: &str) -> Option<Arc<str>> {
    decode(token).map(Arc::from)
}

fn decode(token: &str) -> Option<String> {
    String::from_utf8(URL_SAFE_NO_PAD.decode(token).ok()?).ok()
}
