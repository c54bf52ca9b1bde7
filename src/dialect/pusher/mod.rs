//! The Pusher Channels protocol, versions 5 to 7.

mod channels;
mod client;
mod client_events;
pub mod fallback;
mod protocol;
pub mod signature;
mod user;

use super::admission::check_origin;
use super::context::Context;
use super::router::{Handled, expect_upgrade};
use super::session::Outcome;
use crate::broker::channel::split_cache_suffix;
use crate::broker::meter::Transport;
use crate::broker::{App, TO_USER_PREFIX};
use crate::config::Protocol;
use crate::wire::http::Request;
use client::Client;
use protocol::{Fatal, Writer};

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
fn screen<'a>(cx: &Context<'a>, request: &Request, key: &str) -> Result<&'a App, Fatal> {
    let app = cx.shared.apps.by_key(key).ok_or(Fatal::UnknownApp)?;
    check_origin(request, app)?;
    match request.query.get("protocol").map(|text| text.parse::<u32>()) {
        None | Some(Ok(5..=7)) => Ok(app),
        Some(Ok(_)) => Err(Fatal::UnsupportedVersion),
        Some(Err(_)) => Err(Fatal::MalformedVersion),
    }
}

/// Pusher allows fewer characters than parkd. Without `:`, what a signature covers is unambiguous.
pub fn check_name(name: &str) -> Result<(), &'static str> {
    let base = split_cache_suffix(name).map_or(name, |(base, _)| base);
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-=@,.;".contains(&byte);
    if name.starts_with(TO_USER_PREFIX) || (!base.is_empty() && base.bytes().all(is_allowed)) {
        return Ok(());
    }
    Err("a Pusher channel name may hold only letters, digits and _ - = @ , . ;")
}
