//! Who a subscriber is: the sender of its own events, and a user whom the app may turn out.

use sha2::{Digest, Sha256};

use crate::broker::SubscriberId;
use crate::session::UserWatch;

#[derive(Default)]
pub struct Identity {
    pub sender: Option<SubscriberId>,
    /// A stream leaves this out of its cursors, so that the subscribers of one channel can share
    /// their records. A poller needs it between its polls.
    pub user: Option<UserWatch>,
}

/// A client chooses its id. The hash keeps it from choosing the id of a Pusher connection.
pub fn sender_of(client_id: &str) -> SubscriberId {
    let digest = Sha256::digest(client_id);
    SubscriberId(u64::from_le_bytes(std::array::from_fn(|index| digest[index])))
}
