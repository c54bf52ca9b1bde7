//! The interfaces. Each turns requests into broker commands and events into bytes, and keeps no
//! history or registry of its own.
//!
//! A [`Connection`] decodes input and hands each request to the router. A request that cannot be
//! answered on the spot becomes a session, which is called as answers, events and deadlines come.
//!
//! Nothing here touches a socket, a thread or a clock.

mod admission;
pub mod api;
mod assets;
mod connection;
mod context;
mod failure;
mod gate;
mod metrics;
pub mod mounts;
mod native;
mod output;
mod pusher;
mod router;
mod session;
mod status;

pub use connection::{Connection, Intake};
pub use context::{Context, Services};
pub use gate::Arrival;
pub use pusher::fallback::open_tunnel;
pub use session::{Ending, Outcome};
#[cfg(feature = "internals")]
pub use {
    router::{Router, expect_upgrade},
    session::{Flow, Session},
};
