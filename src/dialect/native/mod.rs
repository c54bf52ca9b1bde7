//! parkd's own way to subscribe: `GET /app/{key}/{poll|sse|stream|ws}`.

mod params;
mod poll;
mod stream;
mod subscriber;

pub use poll::Poll;

use crate::broker::App;
use crate::session::{
    Context, Failure, Handled, Outcome, Transport, Wake, admit, check_origin, defer_event_source,
    expect_upgrade,
};
use crate::wire::http::Request;
use crate::wire::ws;
use params::Params;
use stream::Stream;

pub fn stream_named(name: &str) -> Option<Transport> {
    match name {
        "sse" => Some(Transport::Sse),
        "stream" => Some(Transport::Stream),
        "ws" => Some(Transport::WebSocket),
        _ => None,
    }
}

pub fn poll(cx: &mut Context, request: &Request, app: &App) -> Result<Poll, Failure> {
    let params = Params::read(request, app, cx.now, cx.effort)?;
    check_origin(request, app)?;
    admit(cx, app, Transport::Poll)?;
    let poll = Poll::open(cx, request, app, params)?;
    *cx.wake = Wake::Soon;
    Ok(poll)
}

pub fn stream(cx: &mut Context, request: &Request, app: &App, transport: Transport) -> Handled {
    let params = Params::read(request, app, cx.now, cx.effort)?;
    check_origin(request, app)?;
    if let Err(failure) = admit(cx, app, transport).map_err(Failure::from) {
        return match transport {
            Transport::Sse if defer_event_source(cx, &failure) => Ok(Outcome::Responded),
            // A browser tells its script nothing about an upgrade that failed.
            Transport::WebSocket if failure.status != 403 => {
                cx.upgrade(&expect_upgrade(request)?);
                cx.broker.meter().refuse(failure.status);
                cx.out.style.keep_alive = false;
                ws::put_close(cx.out.buffer(), Some(ws::close::TRY_AGAIN), &failure.cause);
                Ok(Outcome::Responded)
            }
            _ => Err(failure),
        };
    }
    let outcome = match transport {
        Transport::WebSocket => Stream::over_websocket(cx, &expect_upgrade(request)?, app, params),
        _ => Stream::over_http(cx, app, params, transport == Transport::Sse),
    };
    *cx.wake = Wake::Soon;
    Ok(outcome)
}
