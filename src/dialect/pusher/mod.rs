//! The Pusher Channels protocol, versions 5 to 7.

mod client;
mod protocol;
pub mod signature;

use super::context::Context;
use super::router::{Handled, expect_upgrade};
use super::session::Outcome;
use crate::wire::http::Request;
use client::Client;
use protocol::Fatal;

/// `GET /app/{key}`.
pub fn connect(cx: &mut Context, request: &Request, key: &str) -> Handled {
    // Clients only act on a close code, so even a refusal completes the upgrade.
    expect_upgrade(request)?.accept(cx.out.buffer());
    match cx.shared.apps.by_key(key) {
        Some(app) => Ok(Outcome::Upgraded(Box::new(Client::open(cx, app)))),
        None => {
            protocol::put_fatal(cx.out.buffer(), Fatal::UnknownApp);
            cx.out.style.keep_alive = false;
            Ok(Outcome::Responded)
        }
    }
}
