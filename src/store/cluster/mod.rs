//! What every backend of a cluster needs: the way to the shards, following a log, and the peers.

mod follower;
mod lease;
mod peers;
mod shards;
pub mod survey;

use std::time::Duration;

pub use follower::{Change, Followed, Follower, Page};
pub use lease::{LEASE, Renewals};
#[cfg(feature = "nats")]
pub use peers::Shares;
pub use peers::Usages;
pub use shards::{Inbox, Port, Shards, start};

/// A request waits this long for the backend. That covers a restart or a planned failover.
pub const LONGEST_WAIT: Duration = Duration::from_secs(3);
/// A server cuts off a client that leaves too much unread, so a node asks for no more at a time.
pub const MAX_BYTES_UNDER_WAY: usize = 4 << 20;
/// Each request counts as at least this against that limit, which bounds their number.
pub const LEAST_BYTES: usize = 2048;
/// A node that stops has this long to take its members out. The others sweep up the rest.
pub const FAREWELL: Duration = Duration::from_secs(2);

pub type Error = Box<dyn std::error::Error>;
