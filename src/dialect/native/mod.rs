//! parkd's own way to subscribe: `GET /app/{key}/{poll|sse|stream|ws}`.

mod params;
mod poll;
mod record;
mod stream;
mod subscriber;

pub use poll::Poll;
pub use record::put_open_event;

use super::admission::{admit, check_origin};
use super::context::{Context, Wake};
use super::router::{Handled, expect_upgrade};
use super::session::Outcome;
use crate::broker::App;
use crate::wire::http::Request;
use params::Params;
use stream::Stream;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Poll,
    Sse,
    Stream,
    WebSocket,
}

impl Transport {
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "poll" => Some(Self::Poll),
            "sse" => Some(Self::Sse),
            "stream" => Some(Self::Stream),
            "ws" => Some(Self::WebSocket),
            _ => None,
        }
    }
}

pub fn subscribe(cx: &mut Context, request: &Request, app: &App, transport: Transport) -> Handled {
    let params = Params::read(request, app, cx.now)?;
    check_origin(request, app)?;
    admit(cx, app)?;
    let outcome = match transport {
        Transport::Poll => Outcome::Poll(Poll::open(cx, request, app, params)?),
        Transport::WebSocket => Stream::over_websocket(cx, &expect_upgrade(request)?, app, params),
        _ => Stream::over_http(cx, app, params, transport == Transport::Sse),
    };
    *cx.wake = Wake::Soon;
    Ok(outcome)
}
