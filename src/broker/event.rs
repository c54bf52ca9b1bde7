//! Events, stored once and shared by every log, feed and subscriber.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::member::Member;
use super::stamp::Stamp;
use crate::wire::Put;
use crate::wire::json::PutJson;

/// What the allocator and the queues spend on an event beyond its text.
const OVERHEAD_BYTES: usize = 160;
const TAG_OVERHEAD_BYTES: usize = 96;
const ANNOTATION_OVERHEAD_BYTES: usize = 64;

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
    /// The subscriber that does not get this event.
    pub except: Option<SubscriberId>,
    extras: Option<Box<Extras>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Published,
    FromClient,
    /// A member has joined. The name is its id, and the data is its info.
    MemberAdded,
    /// A member has left. The name is its id, and the data is its info.
    MemberRemoved,
    /// Ends the connections of the user whose channel this is.
    Terminate,
    /// The channel was deleted, and this is its last message.
    Deleted,
}

impl Kind {
    /// Returns whether someone sent it, as opposed to the broker noting a change.
    pub fn is_message(self) -> bool {
        matches!(self, Self::Published | Self::FromClient)
    }
}

/// Names a subscriber in the whole cluster, so that a publish can leave it out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SubscriberId(pub u64);

/// What only some events have.
#[derive(Debug, Default)]
pub struct Extras {
    pub tags: BTreeMap<String, String>,
    /// The member who sent a client event.
    pub user_id: Option<Arc<str>>,
    /// Values that a dialect keeps with the event, by key. The broker only stores them.
    pub annotations: Vec<(Box<str>, Box<RawValue>)>,
}

static NO_EXTRAS: Extras = Extras { tags: BTreeMap::new(), user_id: None, annotations: Vec::new() };

impl Extras {
    fn weight(&self) -> usize {
        let tags =
            self.tags.iter().map(|(key, value)| key.len() + value.len() + TAG_OVERHEAD_BYTES);
        let annotations = self
            .annotations
            .iter()
            .map(|(key, value)| key.len() + value.get().len() + ANNOTATION_OVERHEAD_BYTES);
        let user_id = self.user_id.as_ref().map_or(0, |id| id.len());
        size_of::<Self>() + tags.chain(annotations).sum::<usize>() + user_id
    }
}

/// The key of an annotation, with the type of its value. The key is part of the stored formats,
/// which keep `tags` and `user_id` for themselves.
pub struct Annotation<T> {
    key: &'static str,
    value: PhantomData<T>,
}

impl<T: Serialize + DeserializeOwned> Annotation<T> {
    pub const fn new(key: &'static str) -> Self {
        Self { key, value: PhantomData }
    }

    pub fn get(&self, content: &Content) -> Option<T> {
        let (_, json) = content.extras().annotations.iter().find(|(key, _)| **key == *self.key)?;
        serde_json::from_str(json.get()).ok()
    }

    /// This must be called at most once for one event.
    pub fn set(&self, content: &mut Content, value: &T) {
        let json = serde_json::value::to_raw_value(value).expect("annotations are plain data");
        content.extras_mut().annotations.push((self.key.into(), json));
    }
}

const UNSTORED: Annotation<bool> = Annotation::new("unstored");
const CLEARED: Annotation<bool> = Annotation::new("cleared");

impl Content {
    /// Makes a deletion that only takes the channel's history, and that no subscriber is told of.
    pub fn clearing() -> Arc<Self> {
        let mut content = Self { kind: Kind::Deleted, ..Self::new("", "null") };
        CLEARED.set(&mut content, &true);
        Arc::new(content)
    }

    pub fn is_clearing(&self) -> bool {
        self.kind == Kind::Deleted && CLEARED.get(self).is_some()
    }

    pub fn ends_channel(&self) -> bool {
        self.kind == Kind::Deleted && !self.is_clearing()
    }

    /// Marks an event whose publisher wants no history of it. On a channel that has one, the event
    /// joins it all the same, since a log has no holes, but leaves its limits as they are.
    pub fn mark_unstored(&mut self) {
        UNSTORED.set(self, &true);
    }

    pub fn is_unstored(&self) -> bool {
        UNSTORED.get(self).is_some()
    }

    /// `data` must be valid JSON, and `name` shorter than 64 KiB.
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

    /// Makes an event that has nothing to say but its kind.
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

    /// Returns the JSON text, byte for byte as it was published.
    pub fn data(&self) -> &str {
        &self.text[self.name_length.into()..]
    }

    /// Returns a string's content, or any other value's JSON text.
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
        if self.data().starts_with('"') {
            out.put(self.data());
        } else {
            out.put_string(self.data());
        }
    }

    /// Returns what this counts for against limits on memory and on the size of a page.
    pub fn weight(&self) -> usize {
        OVERHEAD_BYTES + self.text.len() + self.extras.as_ref().map_or(0, |extras| extras.weight())
    }
}
