//! One socket's life: its PROXY header, TLS, HTTP/1.1 and WebSocket framing, and the router.
//!
//! A [`Connection`] decodes input, hands each request to the router, and calls the session that a
//! dialect returns. Nothing here touches a socket, a thread or a clock.

mod layers;
mod lifecycle;
mod router;
mod work;

pub use layers::Arrival;
pub use lifecycle::{Connection, ReadState};
pub use router::route_channel_changes;
