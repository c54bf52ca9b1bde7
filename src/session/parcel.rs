//! Messages between sessions, on whichever shards they are. Only the sessions know what is in one.

use std::any::Any;
use std::sync::Arc;

use crate::broker::{ConnectionId, ShardId};

pub struct Parcel {
    pub from: Peer,
    pub to: Address,
    pub contents: Box<dyn Any + Send>,
}

/// A connection anywhere in the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub shard: ShardId,
    pub connection: ConnectionId,
}

#[derive(Clone, Debug)]
pub enum Address {
    /// The parcel is dropped if the connection has closed.
    Connection(Peer),
    /// A session without a socket, on the shard that its name hashes to.
    Name(Arc<str>),
}
