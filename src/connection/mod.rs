//! One socket's life: its PROXY header, TLS, HTTP/1.1 and WebSocket framing, and the router.
//!
//! A [`Connection`] decodes input, hands each request to the router, and calls the session that a
//! dialect returns. Nothing here touches a socket, a thread or a clock.

mod deferred;
mod layers;
mod lifecycle;
mod pipeline;
mod read_state;
mod router;
mod work;

pub use deferred::Deferred;
pub use layers::Arrival;
pub use lifecycle::Connection;
pub use read_state::ReadState;
pub use router::route_channel_changes;
