//! Events, stored once and shared by every log, feed and subscriber.

use std::fmt;
use std::sync::Arc;

use super::{Channel, Stamp};

const MAX_NAME_BYTES: usize = 200;

/// What the allocator and the queues spend on an event beyond its text.
const OVERHEAD_BYTES: usize = 160;

#[derive(Clone, Debug)]
pub struct Event {
    pub stamp: Stamp,
    pub content: Arc<Content>,
}

/// An event on its way to its channel's owner, who stamps it.
#[derive(Debug)]
pub struct Draft {
    pub channel: Channel,
    pub content: Arc<Content>,
    /// A digest of the publisher's idempotency key and the channel.
    pub idempotency: Option<u128>,
}

#[derive(Debug)]
pub struct Content {
    /// The name and then the data, in one allocation.
    text: Box<str>,
    name_length: u16,
    /// The connection that does not get this event.
    pub except: Option<SocketId>,
    pub tags: Box<[(Box<str>, Box<str>)]>,
}

impl Content {
    /// `data` must be valid JSON, and `name` must have passed [`check_event_name`].
    pub fn new(name: &str, data: &str) -> Self {
        let text = [name, data].concat().into_boxed_str();
        Self { text, name_length: name.len() as u16, except: None, tags: Box::default() }
    }

    pub fn name(&self) -> &str {
        &self.text[..self.name_length.into()]
    }

    /// JSON text, byte for byte as it was published.
    pub fn data(&self) -> &str {
        &self.text[self.name_length.into()..]
    }

    pub fn data_is_string(&self) -> bool {
        self.data().starts_with('"')
    }

    /// What this counts for against limits on memory and on the size of a page.
    pub fn weight(&self) -> usize {
        let tags = self.tags.iter().map(|(key, value)| key.len() + value.len() + 64);
        OVERHEAD_BYTES + self.text.len() + tags.sum::<usize>()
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
    let reserved = ["parkd:", "pusher:", "pusher_internal:"];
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
