//! A refused request, and the headers that all of parkd's own responses share.

use crate::time::MICROS_PER_SECOND;
use std::fmt::Display;

use super::context::Context;
use super::credentials::bearer;
use crate::broker::{Allowance, Answer, Reply, RequestError};
use crate::wire::Put;
use crate::wire::http::{Request, Response};
use crate::wire::json::PutJson;

/// Credentials never come from cookies, so any page may read a response.
pub const COMMON_HEADERS: &str = "Cache-Control: no-store, no-cache, no-transform\r\n\
    Access-Control-Allow-Origin: *\r\n";

const MAX_EXCERPT_BYTES: usize = 64;
/// A name that is refused may be of any length.
const MAX_CHANNEL_BYTES: usize = 256;
const NANOS_PER_SECOND: u128 = 1_000_000_000;

#[derive(Debug)]
pub struct Failure {
    pub status: u16,
    pub cause: String,
    /// Header lines that the status calls for.
    headers: &'static str,
    allowance: Option<Allowance>,
    /// The one channel that is at fault, so that a client can go on with its others.
    channel: Option<Box<str>>,
}

impl Failure {
    pub fn new(status: u16, cause: impl Display) -> Self {
        let headers = match status {
            401 => "WWW-Authenticate: Bearer\r\n",
            426 => "Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\n",
            429 | 503 => "Retry-After: 1\r\n",
            _ => "",
        };
        Self { status, cause: cause.to_string(), headers, allowance: None, channel: None }
    }

    pub fn bad_request(cause: impl Display) -> Self {
        Self::new(400, cause)
    }

    /// `allow` is the whole `Allow` header line.
    pub fn wrong_method(allow: &'static str) -> Self {
        let methods = allow.trim_start_matches("Allow: ").trim_end();
        Self { headers: allow, ..Self::new(405, format_args!("this route takes {methods}")) }
    }

    /// Tools such as wget send a password only once they are offered Basic. A browser that was offered
    /// it would raise its login box over the page.
    pub fn needs_secret(request: &Request, cause: impl Display) -> Self {
        let is_browser =
            request.header("sec-fetch-mode").is_some() || request.header("origin").is_some();
        let failure = Self::new(401, cause);
        if is_browser || bearer(request).is_some() {
            return failure;
        }
        failure
            .with_headers("WWW-Authenticate: Basic realm=\"parkd\"\r\nWWW-Authenticate: Bearer\r\n")
    }

    /// To call the app unknown would tell clients not to come back.
    pub fn awaiting_apps() -> Self {
        Self::new(503, "the list of apps has not arrived yet")
    }

    pub fn unavailable() -> Self {
        Self::new(503, "the channels are not available")
    }

    pub fn with_headers(self, headers: &'static str) -> Self {
        Self { headers, ..self }
    }

    pub fn about(self, channel: &str) -> Self {
        let channel = &channel[..channel.floor_char_boundary(MAX_CHANNEL_BYTES)];
        Self { channel: Some(channel.into()), ..self }
    }

    pub fn over_rate(allowance: Allowance) -> Self {
        Self::new(429, "the app is over its rate limit").with_allowance(allowance)
    }

    /// The allowance says when to retry.
    pub fn with_allowance(self, allowance: Allowance) -> Self {
        Self { headers: "", allowance: Some(allowance), ..self }
    }

    pub fn respond(&self, cx: &mut Context) {
        let mut body = Vec::new();
        body.put(r#"{"ok":false"#).put_field("error", &self.cause).put_field("code", &self.status);
        if let Some(channel) = &self.channel {
            body.put_field("channel", channel);
        }
        self.begin_response(cx).lines(COMMON_HEADERS).json(body.put("}"));
    }

    /// Counts the refusal, and writes the status with the headers that go with it.
    pub fn begin_response<'a>(&self, cx: &'a mut Context) -> Response<'a> {
        cx.broker.meter().refuse(self.status);
        let now = cx.now.unix_micros;
        with_allowance(cx.out.respond(self.status).lines(self.headers), self.allowance, now)
    }
}

impl From<RequestError> for Failure {
    fn from(error: RequestError) -> Self {
        match error {
            RequestError::Full => Self::new(507, error),
            RequestError::IdempotencyKeys
            | RequestError::Conflict
            | RequestError::Unavailable(_) => Self::new(503, error),
            RequestError::NoSuchChannel => Self::new(404, error),
            RequestError::Members(_) => Self::new(429, error),
        }
    }
}

/// Returns the replies, unless any request was refused.
pub fn replies(answers: &mut [Answer]) -> Result<impl Iterator<Item = &mut Reply>, Failure> {
    match answers.iter().find_map(|answer| answer.as_ref().err()) {
        Some(error) => Err(error.clone().into()),
        None => Ok(answers.iter_mut().flatten()),
    }
}

/// Starts a response with the common headers.
pub fn respond<'a>(cx: &'a mut Context, status: u16) -> Response<'a> {
    cx.out.respond(status).lines(COMMON_HEADERS)
}

pub fn with_allowance(
    response: Response,
    allowance: Option<Allowance>,
    unix_micros: u64,
) -> Response {
    let Some(allowance) = allowance else { return response };
    let full_at = unix_micros + allowance.full_in.as_micros() as u64;
    let response = response
        .number("X-RateLimit-Limit", allowance.limit)
        .number("X-RateLimit-Remaining", allowance.remaining)
        .number("X-RateLimit-Reset", full_at.div_ceil(MICROS_PER_SECOND));
    match allowance.retry_in {
        Some(wait) => response.number("Retry-After", wait.as_nanos().div_ceil(NANOS_PER_SECOND)),
        None => response,
    }
}

/// Cuts a client's text to a length that is fit to quote in an error.
pub fn excerpt(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_EXCERPT_BYTES)]
}
