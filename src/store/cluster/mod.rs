//! What every backend of a cluster needs: the way to the shards, following a log, and the peers.

mod follower;
mod peers;
mod shards;

pub use follower::{Change, Followed, Follower, Page};
pub use peers::Usages;
pub use shards::{Inbox, Port, Shards, start};

pub type Error = Box<dyn std::error::Error>;
