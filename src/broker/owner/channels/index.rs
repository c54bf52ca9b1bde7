//! The channels that hold events, in the order in which they will lose them.

use std::collections::BTreeSet;

use crate::broker::ids::OwnedId;
use crate::broker::stamp::Stamp;

#[derive(Default)]
pub struct HistoryIndex {
    pub by_age: BTreeSet<(Stamp, OwnedId)>,
    pub by_expiry: BTreeSet<(Stamp, OwnedId)>,
    pub bytes: usize,
    /// Whether the limit on memory has to be checked again.
    pub has_grown: bool,
}

#[derive(Default)]
pub struct RetainedIndex {
    pub by_expiry: BTreeSet<(Stamp, OwnedId)>,
    pub bytes: usize,
    /// The part of the bytes that never expires.
    pub permanent_bytes: usize,
}

impl HistoryIndex {
    pub fn add(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.has_grown = true;
    }

    pub fn subtract(&mut self, bytes: usize) {
        self.bytes = self.bytes.checked_sub(bytes).expect("history frees only what it counted");
    }
}
