//! Which handler a request goes to.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::work::Work;
use crate::broker::App;
use crate::config::{Claim, Preset};
use crate::dialect::push_stream::announce_channel;
use crate::dialect::{admin, api, golongpoll, native, probe, push_stream, pusher};
use crate::session::{
    Context, Failure, Handled, Handler, Mount, Outcome, Services, Session, dismiss, no_such_route,
    respond, without_prefix,
};
use crate::wire::http::{Method, Request, decode_path};

const MAX_SEGMENTS: usize = 8;

pub fn route(cx: &mut Context, request: &Request, sole_handler: Option<Handler>) -> Work {
    let routed = match sole_handler {
        Some(handler) => handler(cx, request).map(Work::from),
        None => dispatch(cx, request),
    };
    let work = routed.unwrap_or_else(|failure| {
        failure.respond(cx);
        Work::Idle
    });
    if matches!(work, Work::Idle) {
        dismiss(cx);
    }
    work
}

/// Whether it is a publish to the API on a connection that stays open. Such a request writes nothing
/// until its owners have answered.
pub fn is_publish(cx: &Context, request: &Request) -> bool {
    if request.method != Method::Post || !request.style.keep_alive || request.style.http_1_0 {
        return false;
    }
    let settings = cx.settings;
    let path = without_prefix(request.path, &settings.path_prefix.0);
    let route = path.strip_prefix("/apps/").and_then(|rest| rest.split_once('/'));
    route.is_some_and(|(_, rest)| api::may_be_pipelined(rest))
        && !settings.has_only_mounts
        && settings.claim_on(path).is_none_or(|(claim, _)| claim.path.is_empty())
}

/// For a request that [`is_publish`]. A failure is left to the caller to send.
pub fn route_publish(cx: &mut Context, request: &Request) -> Result<Box<dyn Session>, Failure> {
    match dispatch(cx, request)? {
        Work::Pending(session) => Ok(session),
        _ => Err(no_such_route(request)),
    }
}

fn dispatch(cx: &mut Context, request: &Request) -> Result<Work, Failure> {
    if !request.has_valid_host {
        return Err(Failure::bad_request("the request needs exactly one Host header"));
    }
    let settings = &cx.settings;
    let path = without_prefix(request.path, &settings.path_prefix.0);
    // A mount at the root gets what parkd's own routes leave.
    let claimed = settings.claim_on(path);
    if let Some((claim, rest)) = claimed
        && (!claim.path.is_empty() || path == "/" || settings.has_only_mounts)
    {
        return route_to_mount(cx, request, claim, rest).map(Work::from);
    }
    if request.method == Method::Options {
        return preflight(cx, request).map(Work::from);
    }
    let decoded: SmallVec<[Cow<str>; MAX_SEGMENTS]> =
        path.trim_end_matches('/').splitn(MAX_SEGMENTS, '/').skip(1).map(decode_path).collect();
    let segments: SmallVec<[&str; MAX_SEGMENTS]> = decoded.iter().map(|text| &**text).collect();
    let handled = match segments[..] {
        ["apps" | "app" | "pusher" | "v1" | "users", ..] if settings.awaits_apps() => {
            Err(Failure::awaiting_apps())
        }
        ["apps", id, ref rest @ ..] => api::route(cx, request, app_by_id(cx, id)?, rest),
        ["app", key] => {
            return Ok(pusher::connect(cx, request, key)?.map_or(Work::Idle, Work::Pusher));
        }
        ["app", key, "poll"] => {
            return native::poll(cx, request, app_by_key(cx, key)?).map(Work::Poll);
        }
        ["app", key, "publish"] => native::publish(cx, request, app_by_key(cx, key)?),
        ["app", key, transport] if let Some(transport) = native::stream_named(transport) => {
            let stream = native::stream(cx, request, app_by_key(cx, key)?, transport)?;
            return Ok(stream.map_or(Work::Idle, Work::Native));
        }
        ["app", key, server, id, action] | ["pusher", "app", key, server, id, action] => {
            pusher::fallback::route(cx, request, [key, server, id], action)
        }
        ["v1", "apps", key, "events"] => api::publish_by_key(cx, request, app_by_key(cx, key)?),
        // Pusher's Python SDK leaves the app out of this one path.
        ["users", _, "terminate_connections"] => {
            let app = app_by_key(cx, &request.query.get("auth_key").unwrap_or_default())?;
            api::route(cx, request, app, &segments)
        }
        _ if let Some(handled) = admin::route(cx, request, &segments) => handled,
        _ if let Some((claim, rest)) = claimed => route_to_mount(cx, request, claim, rest),
        _ => pusher::refuse_path(cx, request).ok_or_else(|| no_such_route(request)),
    };
    handled.map(Work::from)
}

fn preflight(cx: &mut Context, request: &Request) -> Handled {
    const HEADERS: &[u8] =
        b"Authorization, Content-Type, Idempotency-Key, If-None-Match, Last-Event-ID, Prefer";
    let asked = request.header("access-control-request-headers");
    respond(cx, 204)
        .lines("Access-Control-Allow-Methods: GET, HEAD, POST, OPTIONS\r\n")
        .lines("Access-Control-Max-Age: 86400\r\n")
        .header("Access-Control-Allow-Headers", asked.unwrap_or(HEADERS))
        .empty();
    Ok(Outcome::Responded)
}

fn app_by_id<'a>(cx: &Context<'a>, id: &str) -> Result<&'a App, Failure> {
    cx.apps.by_id(id).ok_or_else(|| Failure::new(404, "no app has this id"))
}

fn app_by_key<'a>(cx: &Context<'a>, key: &str) -> Result<&'a App, Failure> {
    cx.apps.by_key(key).ok_or_else(|| Failure::new(404, "no app has this key"))
}

fn route_to_mount(cx: &mut Context, request: &Request, claim: &Claim, rest: &str) -> Handled {
    let mount = &cx.settings.mounts[claim.mount];
    let app = cx.apps.by_id(cx.settings.app_id_of(mount));
    let app = app.ok_or_else(|| match cx.settings.awaits_apps() {
        true => Failure::awaiting_apps(),
        false => Failure::new(404, "the mount has no app"),
    })?;
    match &mount.preset {
        Preset::PushStream(settings) => {
            push_stream::route(cx, request, Mount { settings, app }, claim.route, rest)
        }
        Preset::Golongpoll(settings) => {
            golongpoll::route(cx, request, Mount { settings, app }, claim.route)
        }
        Preset::Probe(settings) => probe::hold(cx, request, settings),
    }
}

/// Hands the channels that have come or gone to the dialect that tells of them.
pub fn route_channel_changes(services: &mut Services) {
    for change in services.broker.take_channel_changes() {
        let revision = services.revision.clone();
        announce_channel(
            &mut services.broker.frontend,
            &revision.apps[change.channel.app],
            &change,
        );
    }
}
