//! Fossil deltas between a channel's events. A shard computes each one once, for all its subscribers.

use std::sync::Arc;

use ahash::AHashMap;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::effort::Effort;
use super::output::Format;
use crate::broker::channel::is_encrypted;
use crate::broker::{Annotation, Channel, Content, Event, Kind, Stamp};
use crate::wire::fossil;

/// Marks an event whose publisher has said `"delta": false`.
pub const ALWAYS_WHOLE: Annotation<bool> = Annotation::new("whole");

/// The cache starts afresh when it holds this much.
const MAX_CACHED_BYTES: usize = 8 << 20;
const ENTRY_BYTES: usize = 128;
/// Hashing and matching a byte, against only copying it.
const EFFORT_PER_BYTE: usize = 8;
/// What a delta's envelope has beyond that of a whole event.
const ENVELOPE_BYTES: usize = 64;

/// The text that a subscriber has of an event, and that the next delta builds on.
#[derive(Clone, Debug)]
pub struct Base {
    stamp: Stamp,
    pub text: Arc<[u8]>,
}

impl Base {
    /// Returns its share of a text that many subscribers may have in common.
    pub fn held_bytes(&self) -> usize {
        self.text.len() / Arc::strong_count(&self.text)
    }
}

/// How an event goes to a subscriber that takes deltas.
pub enum Delivery {
    /// It goes as it does to everyone else, and the base stays.
    Ordinary,
    /// This text goes whole, and is the new base.
    Whole(Arc<[u8]>),
    /// This delta, in base 64, gives the new base.
    Delta(Arc<[u8]>),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    channel: u64,
    format: Format,
    event: Stamp,
    /// Without a base, the entry is the event's own text.
    base: Option<Stamp>,
}

#[derive(Default)]
pub struct Deltas {
    cache: AHashMap<Key, Option<Arc<[u8]>>>,
    bytes: usize,
}

impl Deltas {
    /// Returns the most work that one event takes, if its base is about as long.
    pub fn cost(content: &Content) -> usize {
        2 * EFFORT_PER_BYTE * content.data().len()
    }

    /// `render` gives the text that a client keeps of the event in this `format`, if it can keep any.
    pub fn encode(
        &mut self,
        (channel, event): (&Channel, &Event),
        format: Format,
        base: &mut Option<Base>,
        effort: &mut Effort,
        render: impl FnOnce() -> Option<Vec<u8>>,
    ) -> Delivery {
        let key = Key { channel: channel.digest, format, event: event.stamp, base: None };
        let text = self.cached(key, || {
            let content = &event.content;
            effort.spend(content.data().len());
            let is_suitable = content.kind == Kind::Published
                && !is_encrypted(&channel.name)
                && ALWAYS_WHOLE.get(content).is_none();
            is_suitable.then(render)?
        });
        let Some(text) = text else { return Delivery::Ordinary };
        let delta = base.replace(Base { stamp: event.stamp, text: text.clone() }).and_then(|old| {
            self.cached(Key { base: Some(old.stamp), ..key }, || {
                effort.spend(EFFORT_PER_BYTE * (old.text.len() + text.len()));
                let delta = STANDARD.encode(fossil::delta(&old.text, &text));
                (delta.len() + ENVELOPE_BYTES < text.len()).then(|| delta.into_bytes())
            })
        });
        delta.map_or(Delivery::Whole(text), Delivery::Delta)
    }

    fn cached(&mut self, key: Key, make: impl FnOnce() -> Option<Vec<u8>>) -> Option<Arc<[u8]>> {
        if let Some(entry) = self.cache.get(&key) {
            return entry.clone();
        }
        if self.bytes > MAX_CACHED_BYTES {
            self.cache.clear();
            self.bytes = 0;
        }
        let entry: Option<Arc<[u8]>> = make().map(Arc::from);
        self.bytes += ENTRY_BYTES + entry.as_ref().map_or(0, |bytes| bytes.len());
        self.cache.insert(key, entry.clone());
        entry
    }
}
