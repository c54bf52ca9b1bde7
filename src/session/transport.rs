//! The ways in which a subscriber can be connected, as the metrics count them.

use crate::broker::meter::MAX_TRANSPORTS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Poll,
    Sse,
    Stream,
    WebSocket,
    Pusher,
    PusherFallback,
}

impl Transport {
    pub const NAMES: [&str; 6] =
        ["poll", "sse", "stream", "websocket", "pusher", "pusher_fallback"];
}

const _: () = assert!(Transport::NAMES.len() <= MAX_TRANSPORTS);
