//! How a subscriber's response ends, with or without an error.

use super::state::{Mode, Subscriber};
use crate::config::{PushStreamSettings, Route};
use crate::session::{Context, Failure, Flow, defer_event_source};
use crate::wire::framing::Framing;
use crate::wire::json::PutJson;
use crate::wire::{Put, ws};

/// RTS closes a WebSocket with this plus the HTTP status.
const RTS_CLOSE_CODE_BASE: u16 = 3000;
/// A close frame has room for only a short reason.
const MAX_EXPLANATION_BYTES: usize = 80;

impl Subscriber {
    pub(super) fn finish(&mut self, cx: &mut Context, failure: Option<&Failure>) -> Flow {
        match (&self.mode, failure) {
            (Mode::Stream { wrapping, .. }, _) if self.pace.is_some() => {
                let out = cx.out.buffer();
                if !self.settings.footer_template.is_empty() {
                    wrapping.put_fixed(out, &self.settings.footer_template, 0, &self.settings);
                }
                match (wrapping.framing, failure) {
                    (Framing::WebSocket, Some(failure)) => {
                        put_refusal(out, &[], failure, &self.settings)
                    }
                    (Framing::WebSocket, None) => ws::put_close(out, None, ""),
                    (framing, _) => framing.finish(out, 0, ""),
                }
            }
            (Mode::Stream { wrapping, head, .. }, Some(failure))
                if wrapping.route == Route::Websocket =>
            {
                put_refusal(cx.out.buffer(), head, failure, &self.settings);
            }
            (Mode::Stream { wrapping, .. }, Some(failure))
                if wrapping.route == Route::Eventsource && defer_event_source(cx, failure) => {}
            (_, Some(failure)) => self.headers.refuse(cx, failure),
            (_, None) => {
                return self.finish(cx, Some(&Failure::unavailable()));
            }
        }
        Flow::Finished
    }
}

/// Ends a WebSocket, after the handshake's reply if that is still owed.
pub fn put_refusal(
    out: &mut Vec<u8>,
    head: &[u8],
    failure: &Failure,
    settings: &PushStreamSettings,
) {
    out.put(head);
    if settings.is_rts() {
        let code = RTS_CLOSE_CODE_BASE + failure.status;
        Framing::WebSocket.wrap(out, |out| {
            out.put("{").put_field("code", &code).put_field("error", &failure.cause).put("}");
        });
        ws::put_close(out, Some(code), &failure.cause);
    } else {
        let end = failure.cause.floor_char_boundary(MAX_EXPLANATION_BYTES);
        let explain = serde_json::Value::from(&failure.cause[..end]);
        let reason = format!(r#"{{"http_status": {}, "explain":{explain}}}"#, failure.status);
        ws::put_close(out, Some(ws::close::POLICY), &reason);
    }
}
