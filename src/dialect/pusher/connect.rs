//! Opening a Pusher connection, or refusing it.

use super::client::Client;
use super::protocol::{Fatal, Writer};
use crate::broker::App;
use crate::broker::meter::Transport;
use crate::config::Protocol;
use crate::session::{Context, Handled, Outcome, check_origin, expect_upgrade};
use crate::wire::http::Request;

/// `GET /app/{key}`.
pub fn connect(cx: &mut Context, request: &Request, key: &str) -> Handled {
    // Clients only act on a close code, so even a refusal completes the upgrade.
    cx.upgrade(&expect_upgrade(request)?);
    Ok(match screen(cx, request, key).and_then(|app| Client::open(cx, app, Transport::Pusher)) {
        Ok(client) => Outcome::Upgraded(Box::new(client)),
        Err(fatal) => refuse(cx, cx.shared.apps.by_key(key), fatal),
    })
}

/// Tells a Pusher client that its path leads nowhere, which stops it from trying for ever.
pub fn refuse_path(cx: &mut Context, request: &Request) -> Option<Outcome> {
    request.query.get("protocol")?;
    cx.upgrade(&expect_upgrade(request).ok()?);
    Some(refuse(cx, None, Fatal::UnknownPath))
}

fn refuse(cx: &mut Context, app: Option<&App>, fatal: Fatal) -> Outcome {
    cx.broker.meter().refuse(fatal.status());
    let protocol = app.map_or(Protocol::Pusher, |app| app.settings.protocol);
    Writer::new(cx.out.buffer(), protocol).fatal(fatal);
    cx.out.style.keep_alive = false;
    Outcome::Responded
}

/// The checks that need the request.
pub fn screen<'a>(cx: &Context<'a>, request: &Request, key: &str) -> Result<&'a App, Fatal> {
    let app = cx.shared.apps.by_key(key).ok_or(Fatal::UnknownApp)?;
    check_origin(request, app)?;
    match request.query.get("protocol").map(|text| text.parse::<u32>()) {
        None | Some(Ok(5..=7)) => Ok(app),
        Some(Ok(_)) => Err(Fatal::UnsupportedVersion),
        Some(Err(_)) => Err(Fatal::MalformedVersion),
    }
}
