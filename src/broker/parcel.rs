//! Messages between connections. One Pusher client on the HTTP fallback is many requests, which
//! land on any shard, and one tunnel, which has a name and no socket.

use std::sync::Arc;

use super::app::AppId;
use super::message::{ConnectionId, ShardId};

#[derive(Debug)]
pub struct Parcel {
    pub from: Peer,
    pub to: Address,
    pub contents: Contents,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub shard: ShardId,
    pub connection: ConnectionId,
}

#[derive(Clone, Debug)]
pub enum Address {
    Request(Peer),
    Tunnel(Arc<str>),
}

#[derive(Debug)]
pub enum Contents {
    /// To a tunnel: a new request wants its output. `serial` is the client's count of requests.
    Attach { app: AppId, serial: Option<u64>, is_stream: bool },
    /// To a tunnel: the attached stream has room for more.
    Pull,
    /// To a tunnel: the client has dropped the attached request.
    Detach,
    /// To a tunnel: the client's messages.
    Send { serial: Option<u64>, messages: Vec<String> },

    /// To a request: bytes for its body.
    Frames { bytes: Vec<u8>, is_last: bool },
    /// To a request: whether there is such a tunnel.
    Receipt { is_found: bool },
}

impl Contents {
    pub fn shows_client_alive(&self) -> bool {
        matches!(self, Self::Attach { .. } | Self::Send { .. })
    }
}
