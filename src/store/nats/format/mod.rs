//! What is stored, in format 1. Numbers in binary messages are little-endian.

mod head;
mod record;
mod room;
mod subjects;

use serde::{Deserialize, Serialize};

pub use head::{Checkpoint, Head};
pub use record::{Record, Shift};
pub use room::{attendance_message, read_attendance, read_retained, retained_message};
pub use subjects::{Subjects, Topic, channel_of, label_of, user_of};

use crate::store::cluster::Shares;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u64);

impl std::fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

/// This is stored as JSON.
#[derive(Serialize, Deserialize)]
pub struct Tick {
    pub number: u64,
    /// Whether the node knows the era, and so would notice a loss.
    pub is_witness: bool,
    pub is_last: bool,
    pub usage: Shares,
}

/// This is stored as JSON.
#[derive(Serialize, Deserialize)]
pub struct Era {
    pub began: u64,
    /// The last term of the stream's leader that a node has vouched for.
    pub term: String,
}
