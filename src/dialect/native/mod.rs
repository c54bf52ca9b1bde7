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
use crate::session::{Context, Failure, Pass, Transport, Wake, defer_event_source, expect_upgrade};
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
    check_method(request, Transport::Poll)?;
    let pass = Pass::for_request(cx, request, app, Transport::Poll)?;
    let params = read_params(cx, request, &pass, Transport::Poll)?;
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
    check_method(request, transport)?;
    let pass = match Pass::for_request(cx, request, app, transport) {
        Ok(pass) => pass,
        Err(error) => return refuse_stream(cx, request, transport, error.into()).map(|()| None),
    };
    let params = read_params(cx, request, &pass, transport)?;
    let stream = match transport {
        Transport::WebSocket => {
            Some(Stream::over_websocket(cx, &expect_upgrade(request)?, app, params))
        }
        _ => Stream::over_http(cx, app, params, transport == Transport::Sse),
    };
    *cx.wake = Wake::Soon;
    Ok(stream)
}

/// Responds where an error status would keep a browser from trying again.
fn refuse_stream(
    cx: &mut Context,
    request: &Request,
    transport: Transport,
    failure: Failure,
) -> Result<(), Failure> {
    match transport {
        Transport::Sse if defer_event_source(cx, &failure) => Ok(()),
        // A browser tells its script nothing about an upgrade that failed.
        Transport::WebSocket if failure.status != 403 => {
            cx.upgrade(&expect_upgrade(request)?);
            cx.broker.meter().refuse(failure.status);
            cx.out.style.keep_alive = false;
            ws::put_close(cx.out.buffer(), Some(ws::close::TRY_AGAIN), &failure.cause);
            Ok(())
        }
        _ => Err(failure),
    }
}

fn check_method(request: &Request, transport: Transport) -> Result<(), Failure> {
    match request.method {
        Method::Get | Method::Head => Ok(()),
        _ if transport == Transport::WebSocket => {
            Err(Failure::wrong_method("Allow: GET, HEAD\r\n"))
        }
        Method::Post => Ok(()),
        _ => Err(Failure::wrong_method("Allow: GET, HEAD, POST\r\n")),
    }
}

fn read_params<'a>(
    cx: &mut Context,
    request: &Request<'a>,
    pass: &Pass<'a>,
    transport: Transport,
) -> Result<Params<'a>, Failure> {
    let params = Params::read(cx, request, pass)?;
    // A WebSocket may name its channels later, in a command.
    if transport != Transport::WebSocket && params.channels.is_empty() {
        return Err(Failure::bad_request("name at least one channel, as in ?channel=chat"));
    }
    Ok(params)
}
