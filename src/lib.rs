//! parkd is a real-time push broker: backends publish over HTTP, and clients receive by long
//! poll, SSE, HTTP streaming or WebSocket. This crate runs it inside your own program.
//!
//! ```
//! use std::time::Duration;
//!
//! use parkd::{Config, Server};
//!
//! let server = Server::start(Config::default().listen("127.0.0.1:0".parse()?))?;
//! let id = server.publish("app-id", "chat", "message", "hello")?;
//! println!("event {id} is at http://{}/app/app-key/poll?channel=chat&last=1", server.local_addr());
//! server.shutdown(Duration::from_secs(5));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(not(target_os = "linux"))]
compile_error!("parkd is built on io_uring and runs on Linux only");

mod abort;
mod add_on;
mod broker;
#[doc(hidden)]
pub mod cli;
mod config;
mod connection;
mod dialect;
mod outbound;
mod server;
mod session;
mod shard;
mod sparse;
mod store;
mod time;
mod wire;

pub use add_on::{AddOn, Event};
pub use config::{Config, ConfigError};
pub use server::{PublishError, Server};
pub use shard::StartError;

/// For this repository's benchmarks and tests. Nothing here is stable.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::broker::{Apps, Broker, FactsByShard, LocalTimeline, Node, Timeline};
    pub use crate::broker::{
        Asker, Channel, Command, Draft, Event, Extent, OwnedId, Reply, Report, Request,
        RequestError, Stamp, Synced,
    };
    pub use crate::broker::{ConnectionId, Mailbox, Message, Revision, ShardId};
    pub use crate::broker::{Content, Filter, SignatureCache, Token};
    pub use crate::broker::{Cursor, Start, checksum as cursor_checksum};
    pub use crate::config::{PublicKey, SyncMode};
    pub use crate::connection::{Arrival, ReadState};
    pub use crate::session::{BodyParser, Context, Flow, Outcome, Session, expect_upgrade};
    pub use crate::shard::{Engine, Network, SocketHandle, mesh};
    pub use crate::store::{cluster, journal};
    pub use crate::time::{Moment, Now};
    pub use crate::wire::framing::Framing;
    pub use crate::wire::{http, proxy, text, ws};

    pub fn settings(config: crate::Config) -> crate::config::Settings {
        config.0
    }

    /// Replaces all routes, so that conformance suites can reach the framing and the sockets.
    pub fn start_with_handler(
        config: crate::Config,
        handler: crate::session::Handler,
    ) -> Result<crate::Server, crate::StartError> {
        let extensions =
            crate::shard::Extensions { sole_handler: Some(handler), ..Default::default() };
        crate::Server::start_extended(config, extensions)
    }

    pub fn run_on_shard(server: &crate::Server, work: fn()) {
        let job = move |_: &mut crate::session::Context| {
            work();
            crate::session::Outcome::Responded
        };
        server.pool.submit(ShardId(0), Box::new(job));
    }
}
