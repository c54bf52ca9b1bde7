//! Events, stored once and shared by every log, feed and subscriber.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::app::App;
use super::channel::needs_authorization;
use super::presence::Member;
use super::stamp::Stamp;
use crate::wire::Put;
use crate::wire::json::PutJson;

const MAX_NAME_BYTES: usize = 200;

/// What the allocator and the queues spend on an event beyond its text.
const OVERHEAD_BYTES: usize = 160;

#[derive(Clone, Debug)]
pub struct Event {
    pub stamp: Stamp,
    /// Counts the channel's messages from 1, for as long as the channel is remembered.
    pub serial: u32,
    /// A consuming poll has had it.
    pub is_taken: bool,
    pub content: Arc<Content>,
}

#[derive(Debug)]
pub struct Content {
    /// The name and then the data, in one allocation.
    text: Box<str>,
    name_length: u16,
    pub kind: Kind,
    /// The connection that does not get this event.
    pub except: Option<SocketId>,
    extras: Option<Box<Extras>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Published,
    FromClient,
    /// For this and the next, the name is the member's id and the data is its info.
    MemberAdded,
    MemberRemoved,
    /// Ends the connections of the user whose channel this is.
    Terminate,
    /// The channel was deleted, with this as the last word.
    Deleted,
}

impl Kind {
    /// Whether someone sent it, as opposed to the broker noting a change.
    pub fn is_message(self) -> bool {
        matches!(self, Self::Published | Self::FromClient)
    }
}

/// What only some events have.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Extras {
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub tags: BTreeMap<String, String>,
    /// The member who sent a client event.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_id: Option<Arc<str>>,
    /// push-stream's `Event-Id` and `Event-Type`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event_type: Option<String>,
    /// The public channels that one publish went to.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub channels: Vec<String>,
    /// The id that an imported event had.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uuid: Option<u128>,
}

static NO_EXTRAS: Extras = Extras {
    tags: BTreeMap::new(),
    user_id: None,
    event_id: None,
    event_type: None,
    channels: Vec::new(),
    uuid: None,
};

impl Extras {
    fn weight(&self) -> usize {
        let tags = self.tags.iter().map(|(key, value)| key.len() + value.len() + 96);
        let texts = self
            .channels
            .iter()
            .chain(&self.event_id)
            .chain(&self.event_type)
            .map(|text| text.len() + 32);
        size_of::<Self>()
            + tags.chain(texts).sum::<usize>()
            + self.user_id.as_ref().map_or(0, |id| id.len())
    }
}

impl Content {
    /// `data` must be valid JSON, and `name` must have passed [`check_event_name`].
    pub fn new(name: &str, data: &str) -> Self {
        let text = [name, data].concat().into_boxed_str();
        Self {
            text,
            name_length: name.len() as u16,
            kind: Kind::Published,
            except: None,
            extras: None,
        }
    }

    pub fn of_text(name: &str, text: &str) -> Self {
        Self::new(name, &serde_json::Value::from(text).to_string())
    }

    pub fn about(member: &Member, kind: Kind) -> Arc<Self> {
        Arc::new(Self { kind, ..Self::new(&member.id, &member.info) })
    }

    /// An event that has nothing to say but its kind.
    pub fn signal(kind: Kind) -> Arc<Self> {
        Arc::new(Self { kind, ..Self::new("", "null") })
    }

    pub fn extras(&self) -> &Extras {
        self.extras.as_deref().unwrap_or(&NO_EXTRAS)
    }

    pub fn extras_mut(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    pub fn name(&self) -> &str {
        &self.text[..self.name_length.into()]
    }

    /// JSON text, byte for byte as it was published.
    pub fn data(&self) -> &str {
        &self.text[self.name_length.into()..]
    }

    /// Subscribers of one channel see the list, so it names no private one.
    pub fn note_channels<'a>(&mut self, app: &App, names: impl ExactSizeIterator<Item = &'a str>) {
        if names.len() > 1 {
            self.extras_mut().channels =
                names.filter(|name| !needs_authorization(app, name)).map(String::from).collect();
        }
    }

    /// A string's content, or any other value's JSON text.
    pub fn text(&self) -> Cow<'_, str> {
        match self.data().strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(inner) if !inner.contains('\\') => inner.into(),
            Some(inner) => {
                serde_json::from_str::<String>(self.data()).map_or(inner.into(), Cow::from)
            }
            None => self.data().into(),
        }
    }

    /// Appends a string unchanged, and any other value as its JSON text in a string.
    pub fn put_data_as_string(&self, out: &mut Vec<u8>) {
        _ = if self.data().starts_with('"') {
            out.put(self.data())
        } else {
            out.put_string(self.data())
        };
    }

    /// What this counts for against limits on memory and on the size of a page.
    pub fn weight(&self) -> usize {
        OVERHEAD_BYTES + self.text.len() + self.extras.as_ref().map_or(0, |extras| extras.weight())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EventNameError {
    #[error("an event name must be 1 to {MAX_NAME_BYTES} bytes long")]
    Length,
    #[error("event names that begin with `{0}` are reserved")]
    Reserved(&'static str),
}

/// Reserved names are refused so that no event can pass for a control message.
pub fn check_event_name(name: &str) -> Result<(), EventNameError> {
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Err(EventNameError::Length);
    }
    let reserved = ["parkd:", "pusher:", "pusher_internal:", "relay:"];
    match reserved.into_iter().find(|prefix| name.starts_with(prefix)) {
        Some(prefix) => Err(EventNameError::Reserved(prefix)),
        None => Ok(()),
    }
}

/// Names a Pusher connection, as two numbers with a dot between them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SocketId(pub u32, pub u32);

impl SocketId {
    pub fn is_well_formed(text: &str) -> bool {
        let is_number = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
        text.split_once('.').is_some_and(|(left, right)| is_number(left) && is_number(right))
    }

    /// `None` for an id that this broker cannot have issued.
    pub fn parse(text: &str) -> Option<Self> {
        let (left, right) = text.split_once('.')?;
        Some(Self(left.parse().ok()?, right.parse().ok()?))
    }
}

impl fmt::Display for SocketId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}.{}", self.0, self.1)
    }
}
