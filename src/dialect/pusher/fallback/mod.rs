//! pusher-js's `xhr_streaming` and `xhr_polling`, for clients that cannot have a WebSocket.
//!
//! The client's connection is a [`tunnel`]: an ordinary Pusher client without a socket, on the
//! shard that its name hashes to. The requests, wherever they land, exchange parcels with it.

mod frames;
mod inbox;
mod messages;
mod tunnel;

use std::sync::Arc;

use super::connect::check_request;
use super::protocol::CloseReason;
use crate::session::json::AtMost;
use crate::session::{
    Context, Effort, Ending, Failure, Flow, Handled, Outcome, Parcel, Session, Wake, body_text,
    expect_post, no_such_route, respond,
};
use crate::wire::Put;
use crate::wire::framing::Framing;
use crate::wire::http::Request;
use messages::{Frames, Receipt, ToTunnel};

const MAX_NAME_BYTES: usize = 256;
const MAX_MESSAGES: usize = 32_768;
const CONTENT_HEADERS: &str =
    "Content-Type: application/javascript; charset=UTF-8\r\nX-Accel-Buffering: no\r\n";

/// `path` is the app's key and the two parts that the client invented.
pub fn route(cx: &mut Context, request: &Request, path: [&str; 3], action: &str) -> Handled {
    let tunnel: Arc<str> = path.join("/").into();
    if !matches!(action, "xhr" | "xhr_streaming" | "xhr_send") || tunnel.len() > MAX_NAME_BYTES {
        return Err(no_such_route(request));
    }
    expect_post(request)?;
    let serial = request.query.get("n").and_then(|text| text.parse().ok());
    if action == "xhr_send" {
        let json = body_text(cx, request)?;
        let AtMost::<String, MAX_MESSAGES>(messages) =
            serde_json::from_str(&json).map_err(|error| {
                Failure::bad_request(format_args!("expected an array of strings: {error}"))
            })?;
        // Each message is an allocation, however short it is.
        cx.effort.spend(messages.len() * Effort::STEP / 8);
        cx.post_to_name(tunnel, ToTunnel::Send { serial, messages }, tunnel::open);
        return Ok(Outcome::Pending(Box::new(Sender)));
    }
    let is_stream = action == "xhr_streaming";
    // A shed request would open a tunnel that its client cannot follow up on.
    match check_request(cx, request, path[0])
        .and_then(|app| cx.shed.map_or(Ok(app), |denial| Err(denial.into())))
    {
        Ok(app) => cx.post_to_name(
            tunnel.clone(),
            ToTunnel::Attach { app: app.id, address: cx.address, serial, is_stream },
            tunnel::open,
        ),
        Err(reason) => {
            respond(cx, 200).lines(CONTENT_HEADERS).body(frames::refusal(reason));
            return Ok(Outcome::Responded);
        }
    }
    let stream = is_stream.then(|| {
        cx.out.style.keep_alive = false;
        respond(cx, 200).lines(CONTENT_HEADERS).stream()
    });
    let receiver = Box::new(Receiver { tunnel, stream, is_attached: true });
    Ok(if is_stream { Outcome::Streaming(receiver) } else { Outcome::Pending(receiver) })
}

/// A send that waits to hear whether its tunnel exists.
struct Sender;

impl Session for Sender {
    fn on_parcel(&mut self, cx: &mut Context, parcel: Parcel) -> Flow {
        match parcel.contents.downcast_ref() {
            Some(Receipt { has_tunnel: true }) => respond(cx, 204).empty(),
            Some(Receipt { has_tunnel: false }) => Failure::new(404, "no such session").respond(cx),
            _ => return Flow::Continue,
        }
        Flow::Finished
    }

    fn is_parked(&self) -> bool {
        false
    }
}

/// A request that carries a tunnel's output.
struct Receiver {
    tunnel: Arc<str>,
    stream: Option<Framing>,
    is_attached: bool,
}

impl Receiver {
    fn put(&self, cx: &mut Context, bytes: &[u8], is_last: bool) -> Flow {
        let Some(framing) = self.stream else {
            respond(cx, 200).lines(CONTENT_HEADERS).body(bytes);
            return Flow::Finished;
        };
        framing.wrap(cx.out.buffer(), |out| _ = out.put(bytes));
        if is_last {
            framing.finish(cx.out.buffer(), 0, "");
            return Flow::Finished;
        }
        *cx.wake = Wake::WhenDrained;
        Flow::Continue
    }
}

impl Session for Receiver {
    fn on_parcel(&mut self, cx: &mut Context, parcel: Parcel) -> Flow {
        let Ok(Frames { bytes, is_last }) = parcel.contents.downcast().map(|frames| *frames) else {
            return Flow::Continue;
        };
        self.is_attached = !is_last;
        self.put(cx, &bytes, is_last)
    }

    fn on_wake(&mut self, cx: &mut Context) -> Flow {
        if self.stream.is_some() {
            cx.post_to_name(self.tunnel.clone(), ToTunnel::Pull, tunnel::open);
        }
        Flow::Continue
    }

    fn on_ending(&mut self, cx: &mut Context, ending: Ending) -> Flow {
        let mut bytes = Vec::new();
        let reason = CloseReason::from(ending);
        frames::put_close(&mut bytes, reason.code(), &reason.to_string());
        self.put(cx, &bytes, true)
    }

    fn release(&mut self, cx: &mut Context) {
        if self.is_attached {
            cx.post_to_name(self.tunnel.clone(), ToTunnel::Detach, tunnel::open);
        }
    }
}
