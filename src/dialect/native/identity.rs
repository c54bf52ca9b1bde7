//! Who a subscriber is: the sender of its own events, and a user whom the app may turn out.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::broker::channel::USER_PREFIX;
use crate::broker::{App, Budget, Cursor, Kind, Reader, Start, SubscriberId};
use crate::session::Context;

pub const TERMINATED: &str = "the app has terminated this user's connections";

#[derive(Default)]
pub struct Identity {
    pub sender: Option<SubscriberId>,
    pub user: Option<Arc<str>>,
    /// Follows the user's internal channel. A stream leaves this out of its cursors, so that the
    /// subscribers of one channel can share their records. A poller needs it between its polls.
    pub terminations: Reader,
}

impl Identity {
    pub fn set_user(
        &mut self,
        cx: &mut Context,
        app: &App,
        user: Arc<str>,
        cursor: Option<&Cursor>,
    ) {
        let name = format!("{USER_PREFIX}{user}");
        let start = cursor.map_or(Start::Now, |cursor| cursor.start(app, &name));
        self.terminations.subscribe(cx.broker, cx.id, app, &name, start, ());
        self.user = Some(user);
    }

    /// Returns whether the app has turned the user out since the last call.
    pub fn take_termination(&mut self, cx: &Context) -> bool {
        let feeds = cx.broker.feeds();
        self.terminations.pass_gaps(feeds);
        let mut is_terminated = false;
        let mut budget = Budget::UNLIMITED;
        while let Some(run) = self.terminations.next_run(feeds, &mut budget) {
            is_terminated |= run.events().any(|event| event.content.kind == Kind::Terminate);
        }
        self.terminations.skip_to_present(cx.broker);
        is_terminated
    }
}

/// A client chooses its id. The hash keeps it from choosing the id of a Pusher connection.
pub fn sender_of(client_id: &str) -> SubscriberId {
    let digest = Sha256::digest(client_id);
    SubscriberId(u64::from_le_bytes(std::array::from_fn(|index| digest[index])))
}
