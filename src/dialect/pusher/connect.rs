//! Opening a Pusher connection, or refusing it.

use super::client::Client;
use super::protocol::{CloseReason, Writer};
use crate::broker::App;
use crate::config::Protocol;
use crate::session::{Context, Failure, Outcome, Pass, Transport, check_origin, expect_upgrade};
use crate::wire::http::Request;

const OLDEST_PROTOCOL: u32 = 5;
const NEWEST_PROTOCOL: u32 = 7;

/// Serves `GET /app/{key}`. Returns `None` if the client has been sent away.
pub fn connect(cx: &mut Context, request: &Request, key: &str) -> Result<Option<Client>, Failure> {
    // Clients only act on a close code, so even a refusal completes the upgrade.
    cx.upgrade(&expect_upgrade(request)?);
    let client = check_request(cx, request, key).and_then(|app| {
        let pass = Pass::for_request(cx, request, app, Transport::Pusher)?;
        Ok(Client::open(cx, &pass))
    });
    Ok(client.map_err(|reason| refuse(cx, cx.apps.by_key(key), reason)).ok())
}

/// Tells a Pusher client that its path leads nowhere, which stops it from trying for ever.
pub fn refuse_path(cx: &mut Context, request: &Request) -> Option<Outcome> {
    request.query.get("protocol")?;
    cx.upgrade(&expect_upgrade(request).ok()?);
    refuse(cx, None, CloseReason::UnknownPath);
    Some(Outcome::Responded)
}

fn refuse(cx: &mut Context, app: Option<&App>, reason: CloseReason) {
    cx.broker.meter().refuse(reason.status());
    let protocol = app.map_or(Protocol::Pusher, |app| app.settings.protocol);
    Writer::new(cx.out.buffer(), protocol).close(reason);
    cx.out.style.keep_alive = false;
}

/// Checks the key, the origin and the protocol's version, and returns the app.
pub fn check_request<'a>(
    cx: &Context<'a>,
    request: &Request,
    key: &str,
) -> Result<&'a App, CloseReason> {
    let app = cx.apps.by_key(key).ok_or(CloseReason::UnknownApp)?;
    check_origin(request, app)?;
    match request.query.get("protocol").map(|text| text.parse::<u32>()) {
        None | Some(Ok(OLDEST_PROTOCOL..=NEWEST_PROTOCOL)) => Ok(app),
        Some(Ok(_)) => Err(CloseReason::UnsupportedVersion),
        Some(Err(_)) => Err(CloseReason::MalformedVersion),
    }
}
