//! parkd's own way to subscribe: `/app/{key}/{poll|sse|stream|ws}`.

mod body;
mod commands;
mod encoding;
mod identity;
mod params;
mod poll;
mod publish;
mod stream;
mod subscriber;
mod view;

pub use poll::Poll;
pub use publish::publish;
pub use stream::Stream;

use crate::broker::App;
use crate::session::{
    Context, Failure, Transport, Wake, admit, check_origin, defer_event_source, expect_upgrade,
};
use crate::wire::http::{Method, Request};
use crate::wire::ws;
use params::Params;

pub fn stream_named(name: &str) -> Option<Transport> {
    match name {
        "sse" => Some(Transport::Sse),
        "stream" => Some(Transport::Stream),
        "ws" => Some(Transport::WebSocket),
        _ => None,
    }
}

pub fn poll(cx: &mut Context, request: &Request, app: &App) -> Result<Poll, Failure> {
    let params = read_params(cx, request, app, Transport::Poll)?;
    check_origin(request, app)?;
    admit(cx, app, Transport::Poll)?;
    let poll = Poll::open(cx, request, app, params)?;
    *cx.wake = Wake::Soon;
    Ok(poll)
}

/// Returns `None` if the request has had its whole response.
pub fn stream(
    cx: &mut Context,
    request: &Request,
    app: &App,
    transport: Transport,
) -> Result<Option<Stream>, Failure> {
    let params = read_params(cx, request, app, transport)?;
    check_origin(request, app)?;
    if let Err(failure) = admit(cx, app, transport).map_err(Failure::from) {
        return match transport {
            Transport::Sse if defer_event_source(cx, &failure) => Ok(None),
            // A browser tells its script nothing about an upgrade that failed.
            Transport::WebSocket if failure.status != 403 => {
                cx.upgrade(&expect_upgrade(request)?);
                cx.broker.meter().refuse(failure.status);
                cx.out.style.keep_alive = false;
                ws::put_close(cx.out.buffer(), Some(ws::close::TRY_AGAIN), &failure.cause);
                Ok(None)
            }
            _ => Err(failure),
        };
    }
    let stream = match transport {
        Transport::WebSocket => {
            Some(Stream::over_websocket(cx, &expect_upgrade(request)?, app, params))
        }
        _ => Stream::over_http(cx, app, params, transport == Transport::Sse),
    };
    *cx.wake = Wake::Soon;
    Ok(stream)
}

fn read_params<'a>(
    cx: &mut Context,
    request: &Request<'a>,
    app: &App,
    transport: Transport,
) -> Result<Params<'a>, Failure> {
    let is_websocket = transport == Transport::WebSocket;
    match request.method {
        Method::Get | Method::Head => {}
        _ if is_websocket => return Err(Failure::wrong_method("Allow: GET, HEAD\r\n")),
        Method::Post => {}
        _ => return Err(Failure::wrong_method("Allow: GET, HEAD, POST\r\n")),
    }
    let params = Params::read(cx, request, app)?;
    // A WebSocket may name its channels later, in a command.
    if !is_websocket {
        params.expect_channels()?;
    }
    Ok(params)
}
