//! Checks a subscriber's request, and sets up its session.

use std::borrow::Cow;

use super::channels::{Item, is_wildcard, parse_list};
use super::headers::Headers;
use super::message::Wrapping;
use super::resume::Resume;
use super::subscriber::{Mode, Permitted, Subscriber, put_refusal};
use crate::broker::Token;
use crate::config::{PushStreamSettings, Route};
use crate::session::{
    Context, Failure, Handled, Mount, Outcome, Pass, Proof, Transport, defer_event_source,
    token_for, token_in, verify_token,
};
use crate::time::Moment;
use crate::wire::framing::Framing;
use crate::wire::http::{Request, Response, decode_path};
use crate::wire::ws::handshake;
use crate::wire::ws::handshake::Handshake;

const MAX_CALLBACK_BYTES: usize = 128;

pub fn handle(
    cx: &mut Context,
    request: &Request,
    mount: Mount<PushStreamSettings>,
    route: Route,
    rest: &str,
    headers: Headers,
) -> Handled {
    let mode_header = request.header_text("x-nginx-pushstream-mode").map(str::to_ascii_lowercase);
    let route = match mode_header.as_deref() {
        _ if route == Route::Websocket => route,
        Some("polling") => Route::Polling,
        Some("long-polling") => Route::LongPolling,
        _ => route,
    };
    let mut head = Vec::new();
    if route == Route::Websocket {
        cx.out.outgoing.is_compressed =
            read_handshake(request)?.accept(&mut head, cx.settings.compression);
    }
    let list = match &mount.settings.channels_path {
        Some(variable) => variable.read(request).unwrap_or_default(),
        None if rest.len() <= 1 => request.query.get_verbatim("channels").unwrap_or_default(),
        None => decode_path(rest),
    };
    let (channels, token) = match check_access(cx, request, mount, route, &list) {
        Ok(admitted) => admitted,
        // A browser tells its script nothing about an upgrade that failed.
        Err(failure) if route == Route::Websocket => {
            cx.broker.meter().refuse(failure.status);
            put_refusal(cx.out.buffer(), &head, &failure, mount.settings);
            cx.out.style.keep_alive = false;
            return Ok(Outcome::Responded);
        }
        Err(failure) if route == Route::Eventsource && defer_event_source(cx, &failure) => {
            return Ok(Outcome::Responded);
        }
        Err(failure) => return Err(failure),
    };
    let mode = match route {
        Route::Polling | Route::LongPolling => Mode::Poll { callback: callback(request)? },
        Route::Websocket => Mode::Stream {
            wrapping: Wrapping { route, framing: Framing::WebSocket, padding: 0 },
            head,
            header_padding: 0,
        },
        _ => stream(cx, request, mount, route, &headers),
    };
    let settings = mount.settings;
    let ttl = match route {
        Route::LongPolling => {
            settings.longpolling_connection_ttl.or(settings.subscriber_connection_ttl)
        }
        _ => settings.subscriber_connection_ttl,
    };
    let resume = Resume::read(request, settings);
    let mut session = Box::new(Subscriber::open(cx, mount, &channels, resume, mode, headers));
    let ttl = ttl.map_or(Moment::NEVER, |span| cx.now.moment + span.0);
    session.limit(cx, route, ttl, token.as_ref());
    Ok(match route {
        Route::Polling | Route::LongPolling => Outcome::Pending(session),
        Route::Websocket => Outcome::Upgraded(session),
        _ => Outcome::Streaming(session),
    })
}

/// Returns the channels, and the token that they need.
fn check_access<'a>(
    cx: &mut Context,
    request: &Request,
    mount: Mount<'a, PushStreamSettings>,
    route: Route,
    list: &'a str,
) -> Result<(Vec<Permitted<'a>>, Option<Token>), Failure> {
    let Mount { settings, app } = mount;
    let transport = match route {
        Route::Polling | Route::LongPolling => Transport::Poll,
        Route::Eventsource => Transport::Sse,
        Route::Websocket => Transport::WebSocket,
        _ => Transport::Stream,
    };
    let pass = Pass::for_request(cx, request, app, transport)?;
    let mut items = parse_list(list, mount.settings)?;
    let is_events = |name: &str| Some(name) == settings.events_channel();
    if items.iter().any(|item| is_events(item.name))
        && !settings.allow_connections_to_events_channel
    {
        return Err(Failure::new(403, "Subscription to events channel is not allowed."));
    }
    let wildcards = items.iter().filter(|item| is_wildcard(settings, item.name)).count();
    if settings
        .wildcard_channel_max_qtd
        .is_some_and(|most| wildcards > most.0 || wildcards == items.len())
    {
        return Err(Failure::new(403, "Subscribed too much wildcard channels."));
    }
    let token = if settings.is_rts() {
        // RTS always needs a token, and leaves out the channels that it does not allow.
        let token = verify_token(cx, token_in(request).as_deref(), app)?;
        let is_only_ping = items.iter().all(|item| item.name == "ping");
        items.retain(|item| token.allows(item.name) || (is_only_ping && item.name == "ping"));
        if items.is_empty() {
            return Err(Failure::new(403, "The token allows none of these channels."));
        }
        pass.rest_on(cx, &token);
        Some(token)
    } else {
        let names = items.iter().map(|item| item.name);
        token_for(cx, request, app, names.filter(|name| !is_events(name)))?
    };
    let permitted = |item: Item<'a>| {
        let permit = pass.permit(cx, item.name.into(), Proof::Mount(settings, token.as_ref()))?;
        Ok(Permitted { permit, backtrack: item.backtrack })
    };
    Ok((items.into_iter().map(permitted).collect::<Result<_, Failure>>()?, token))
}

fn read_handshake<'a>(request: &Request<'a>) -> Result<Handshake<'a>, Failure> {
    Handshake::read(request).map_err(|error| match error {
        handshake::Error::Version if request.header("sec-websocket-version").is_some() => {
            Failure::bad_request("Version not supported. Supported versions: 8, 13")
                .with_headers("Sec-WebSocket-Version: 8, 13\r\n")
        }
        _ => Failure::bad_request(
            "Don't have at least one of the mandatory headers: \
             Connection, Upgrade, Sec-WebSocket-Key and Sec-WebSocket-Version",
        ),
    })
}

/// The name ends up in a script, so it may only be a dotted identifier.
fn callback(request: &Request) -> Result<Option<Box<str>>, Failure> {
    let is_identifier = |part: &str| {
        part.starts_with(|c: char| !c.is_ascii_digit())
            && part.bytes().all(|b| b.is_ascii_alphanumeric() || b"_$".contains(&b))
    };
    match request.query.get("callback") {
        Some(name) if name.len() > MAX_CALLBACK_BYTES || !name.split('.').all(is_identifier) => {
            Err(Failure::bad_request("The callback is not a JavaScript name."))
        }
        name => Ok(name.map(Into::into)),
    }
}

fn stream(
    cx: &mut Context,
    request: &Request,
    mount: Mount<PushStreamSettings>,
    route: Route,
    headers: &Headers,
) -> Mode {
    let settings = mount.settings;
    let agent = match &settings.user_agent {
        Some(variable) => variable.read(request),
        None => request.header_text("user-agent").map(Cow::from),
    };
    let (header_padding, padding) = settings.padding_by_user_agent.of(&agent.unwrap_or_default());
    let content_type = match route {
        Route::Eventsource => "text/event-stream; charset=utf-8",
        _ => settings.default_type.as_deref().unwrap_or("text/plain"),
    };
    cx.out.style.keep_alive = false;
    let mut head = Vec::new();
    let response = headers.add(Response::start(&mut head, 200, *cx.out.style, cx.out.date));
    let framing =
        response.header("Content-Type", content_type).lines("X-Accel-Buffering: no\r\n").stream();
    Mode::Stream { wrapping: Wrapping { route, framing, padding }, head, header_padding }
}
