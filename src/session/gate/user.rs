//! How the holder of a token learns that the app has turned its user out.

use std::sync::Arc;

use crate::broker::channel::USER_PREFIX;
use crate::broker::{App, Budget, Cursor, Kind, Reader, Start, Token};
use crate::session::context::Context;

pub const TERMINATED: &str = "the app has terminated this user's connections";

/// Follows the user's internal channel. It must be closed at the end.
pub struct UserWatch {
    pub user: Arc<str>,
    pub reader: Reader,
}

impl UserWatch {
    /// Returns `None` for a token without a user. With a cursor it also learns of what happened
    /// since that was written, as a poller must between its polls.
    pub fn open(
        cx: &mut Context,
        app: &App,
        token: &Token,
        cursor: Option<&Cursor>,
    ) -> Option<Self> {
        let user = token.user()?;
        let name = format!("{USER_PREFIX}{user}");
        let start = cursor.map_or(Start::Now, |cursor| cursor.start(app, &name));
        let mut reader = Reader::default();
        reader.subscribe(cx.authority, cx.broker, cx.id, (app, &name), start, ());
        Some(Self { user, reader })
    }

    /// Returns whether the app has turned the user out since the last call.
    pub fn take_termination(&mut self, cx: &mut Context) -> bool {
        if !self.reader.prepare(cx.broker, cx.id) {
            return false;
        }
        let feeds = cx.broker.feeds();
        self.reader.pass_gaps(feeds);
        let mut is_terminated = false;
        // Nothing is written of these events, so each run has a budget of its own.
        while let Some(run) = self.reader.next_run(feeds, &mut { Budget::VISIT }) {
            is_terminated |= run.events().any(|event| event.content.kind == Kind::Terminate);
        }
        self.reader.skip_to_present(cx.broker);
        is_terminated
    }

    pub fn close(&mut self, cx: &mut Context) {
        self.reader.close(cx.broker);
    }
}
