//! The small names by which shards refer to things.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShardId(pub u16);

impl ShardId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AppId(pub(super) u32);

slotmap::new_key_type! {
    /// A connection on one shard. A closed connection's id is never mistaken for a new one's.
    pub struct ConnectionId;
}

slotmap::new_key_type! {
    /// One of a shard's feeds.
pub struct FeedId;
}

slotmap::new_key_type! {
    /// One of the channels that a shard owns.
pub struct OwnedId;
}
