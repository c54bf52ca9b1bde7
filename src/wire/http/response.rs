//! Writing responses.

use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

use crate::wire::Put;
use crate::wire::framing::Framing;

/// What a request implies for the shape of its response.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Style {
    pub http_1_0: bool,
    pub keep_alive: bool,
    pub head_only: bool,
}

impl Style {
    /// Returns how a body of unknown length is delimited.
    pub fn framing(self) -> Framing {
        if self.http_1_0 { Framing::UntilClose } else { Framing::Chunked }
    }
}

const DATE_BYTES: usize = 29;

/// A time in the form HTTP uses, such as `Thu, 01 Jan 1970 00:00:00 GMT`.
#[derive(Clone, Copy, Debug)]
pub struct Date([u8; DATE_BYTES]);

impl Date {
    pub fn from_unix(seconds: u64) -> Self {
        const LAST_SECOND_OF_9999: u64 = 253_402_300_799;
        let time = UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND_OF_9999));
        let mut text = [0; DATE_BYTES];
        write!(&mut text[..], "{}", httpdate::HttpDate::from(time)).expect("the width is fixed");
        Self(text)
    }
}

impl AsRef<[u8]> for Date {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// A response whose head is still open.
#[must_use = "a response needs a body, or none, to be complete"]
pub struct Response<'a> {
    buffer: &'a mut Vec<u8>,
    style: Style,
    status: u16,
}

impl<'a> Response<'a> {
    pub fn start(buffer: &'a mut Vec<u8>, status: u16, style: Style, date: &Date) -> Self {
        buffer.put("HTTP/1.1 ").put_number(status).put(" ").put(reason(status));
        buffer.put("\r\nDate: ").put(date).put("\r\n");
        Self { buffer, style, status }
    }

    /// Adds fixed header lines, each ending in CRLF.
    pub fn lines(self, lines: &'static str) -> Self {
        self.buffer.put(lines);
        self
    }

    /// Adds a field. Control characters become spaces, so no value can forge another field.
    pub fn header(self, name: &'static str, value: impl AsRef<[u8]>) -> Self {
        let clean = value.as_ref().iter().map(|&b| if b.is_ascii_control() { b' ' } else { b });
        self.buffer.put(name).put(": ").extend(clean);
        self.lines("\r\n")
    }

    pub fn optional(self, name: &'static str, value: Option<&str>) -> Self {
        match value {
            Some(value) => self.header(name, value),
            None => self,
        }
    }

    pub fn number(self, name: &'static str, value: impl itoa::Integer) -> Self {
        self.header(name, itoa::Buffer::new().format(value))
    }

    pub fn json(self, body: impl AsRef<[u8]>) {
        self.lines("Content-Type: application/json\r\n").body(body);
    }

    pub fn empty(self) {
        self.body("");
    }

    pub fn body(self, body: impl AsRef<[u8]>) {
        if matches!(self.status, 204 | 304) {
            self.end_head();
            return;
        }
        let body = body.as_ref();
        let head_only = self.style.head_only;
        let buffer = self.number("Content-Length", body.len()).end_head();
        if !head_only {
            buffer.put(body);
        }
    }

    /// Ends the head of a response of unknown length, and says how to delimit its body.
    pub fn stream(mut self) -> Framing {
        let framing = self.style.framing();
        match framing {
            Framing::Chunked => self = self.lines("Transfer-Encoding: chunked\r\n"),
            _ => self.style.keep_alive = false,
        }
        self.end_head();
        framing
    }

    fn end_head(self) -> &'a mut Vec<u8> {
        self.buffer.put(match self.style {
            Style { keep_alive: false, .. } => "Connection: close\r\n\r\n",
            Style { http_1_0: true, .. } => "Connection: keep-alive\r\n\r\n",
            _ => "\r\n",
        })
    }
}

fn reason(status: u16) -> &'static str {
    match status {
        200 => "OK",
        202 => "Accepted",
        204 => "No Content",
        304 => "Not Modified",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        408 => "Request Timeout",
        413 => "Content Too Large",
        414 => "URI Too Long",
        417 => "Expectation Failed",
        426 => "Upgrade Required",
        429 => "Too Many Requests",
        431 => "Request Header Fields Too Large",
        500 => "Internal Server Error",
        503 => "Service Unavailable",
        507 => "Insufficient Storage",
        _ => "",
    }
}
