//! A refused request, and the headers that all of parkd's own responses share.

use std::fmt::Display;

use super::context::Context;
use crate::broker::Refusal;
use crate::wire::Put;
use crate::wire::http::Response;
use crate::wire::json::PutJson;

/// Credentials never come from cookies, so any page may read a response.
pub const COMMON_HEADERS: &str = "Cache-Control: no-store, no-cache, no-transform\r\n\
    Access-Control-Allow-Origin: *\r\n";

#[derive(Debug)]
pub struct Failure {
    pub status: u16,
    pub cause: String,
    /// Header lines that the status calls for.
    headers: &'static str,
}

impl Failure {
    pub fn new(status: u16, cause: impl Display) -> Self {
        let headers = match status {
            401 => "WWW-Authenticate: Bearer\r\n",
            426 => "Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\n",
            503 => "Retry-After: 1\r\n",
            _ => "",
        };
        Self { status, cause: cause.to_string(), headers }
    }

    pub fn bad_request(cause: impl Display) -> Self {
        Self::new(400, cause)
    }

    /// `allow` is the whole `Allow` header line.
    pub fn wrong_method(allow: &'static str) -> Self {
        let methods = allow.trim_start_matches("Allow: ").trim_end();
        Self { headers: allow, ..Self::new(405, format_args!("this route takes {methods}")) }
    }

    pub fn respond(&self, cx: &mut Context) {
        let mut body = Vec::new();
        body.put(r#"{"ok":false,"error":"#).put_string(&self.cause);
        body.put(r#","code":"#).put_number(self.status).put("}");
        respond(cx, self.status).lines(self.headers).json(body);
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::IdempotencyKeys => Self::new(503, refusal),
        }
    }
}

/// Starts a response with the common headers.
pub fn respond<'a>(cx: &'a mut Context, status: u16) -> Response<'a> {
    cx.out.respond(status).lines(COMMON_HEADERS)
}

/// Cuts a client's text to a length that is fit to quote in an error.
pub fn excerpt(text: &str) -> &str {
    &text[..text.floor_char_boundary(64)]
}
