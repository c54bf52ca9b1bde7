//! The request line and the header fields.

use memchr::memchr;

use super::query::Query;
use super::response::Style;
use super::{Error, MAX_HEADER_FIELDS, MAX_REQUEST_LINE_BYTES};

/// This is the only ASCII control character above the space.
const DEL: u8 = 0x7f;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Get,
    Head,
    Post,
    Put,
    Delete,
    Options,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BodyLength {
    Known(u64),
    Chunked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head<'a> {
    pub method: Method,
    pub method_name: &'a str,
    /// The path is still percent-encoded.
    pub path: &'a str,
    pub query: Query<'a>,
    /// What the request implies for the shape of its response.
    pub style: Style,
    /// RFC 9112 demands one `Host`, which only HTTP/1.0 may leave out.
    pub has_valid_host: bool,
    pub(super) body_length: BodyLength,
    pub(super) expects_continue: bool,
    fields: &'a [u8],
    /// A bit for each field name seen, so that asking for an absent field needs no scan.
    names_seen: u64,
}

impl<'a> Head<'a> {
    /// Parses the head at the start of `input` and returns it with its length, or `None` if it
    /// is not all there yet.
    pub(super) fn parse(input: &'a [u8]) -> Result<Option<(Self, usize)>, Error> {
        let mut lines = Lines(input);
        // Some clients send a spare line break after a body.
        let Some(request_line) = lines.find(|line| !line.is_empty()) else {
            return check_unfinished_request_line(lines.0).map(|()| None);
        };
        let mut head = Self::from_request_line(request_line)?;
        let fields = lines.0;
        let mut framing = FramingFields::default();
        for count in 0..=MAX_HEADER_FIELDS {
            let unread = lines.0.len();
            match lines.next() {
                None => return Ok(None),
                Some([]) => {
                    head.fields = &fields[..fields.len() - unread];
                    framing.apply(&mut head)?;
                    return Ok(Some((head, input.len() - lines.0.len())));
                }
                Some(_) if count == MAX_HEADER_FIELDS => {}
                Some(line) => {
                    let (name, value) = checked_field(line)?;
                    head.names_seen |= name_bit(name);
                    framing.note(name, value)?;
                }
            }
        }
        Err(Error::TooManyFields)
    }

    /// Returns the first value of a field. Names match in any letter case.
    pub fn header(&self, name: &str) -> Option<&'a [u8]> {
        self.headers(name).next()
    }

    /// Returns the first value of a field as text. A value that is not UTF-8 counts as absent.
    pub fn header_text(&self, name: &str) -> Option<&'a str> {
        str::from_utf8(self.header(name)?).ok()
    }

    /// Returns the items of a comma-separated field, over all its lines.
    pub fn header_list(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.headers(name).flat_map(list_items)
    }

    fn headers(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        let name = name.as_bytes();
        let fields = if self.names_seen & name_bit(name) == 0 { &[] } else { self.fields };
        Lines(fields).filter_map(move |line| match line.split_at_checked(name.len())? {
            (found, [b':', value @ ..]) if found.eq_ignore_ascii_case(name) => {
                Some(value.trim_ascii())
            }
            _ => None,
        })
    }

    fn from_request_line(line: &'a [u8]) -> Result<Self, Error> {
        if line.len() > MAX_REQUEST_LINE_BYTES {
            return Err(Error::RequestLineTooLong);
        }
        let line = simdutf8::basic::from_utf8(line).map_err(|_| Error::RequestLine)?;
        let (method_name, rest) = line.split_once(' ').ok_or(Error::RequestLine)?;
        let (target, version) = rest.rsplit_once(' ').ok_or(Error::RequestLine)?;
        if !is_token(method_name.as_bytes()) || any(target.as_bytes(), |b| b <= b' ' || b == DEL) {
            return Err(Error::RequestLine);
        }
        let http_1_0 = match version {
            "HTTP/1.1" => false,
            "HTTP/1.0" => true,
            _ if version.starts_with("HTTP/") => return Err(Error::Version),
            _ => return Err(Error::RequestLine),
        };
        let method = match method_name {
            "GET" => Method::Get,
            "HEAD" => Method::Head,
            "POST" => Method::Post,
            "PUT" => Method::Put,
            "DELETE" => Method::Delete,
            "OPTIONS" => Method::Options,
            _ => Method::Other,
        };
        let (path, query) = super::query::split_at_first(b'?', target);
        Ok(Self {
            method,
            method_name,
            path: origin_form(path).ok_or(Error::RequestLine)?,
            query: Query(query),
            style: Style { http_1_0, keep_alive: !http_1_0, head_only: method == Method::Head },
            has_valid_host: false,
            body_length: BodyLength::Known(0),
            expects_continue: false,
            fields: &[],
            names_seen: 0,
        })
    }
}

/// The fields that decide where this request ends and whether another may follow.
#[derive(Default)]
struct FramingFields {
    body_length: Option<BodyLength>,
    hosts: usize,
    close: bool,
    keep_alive: bool,
    expects_continue: bool,
}

impl FramingFields {
    fn note(&mut self, name: &[u8], value: &[u8]) -> Result<(), Error> {
        let length = if name.eq_ignore_ascii_case(b"content-length") {
            BodyLength::Known(decimal(value).ok_or(Error::ContentLength)?)
        } else if name.eq_ignore_ascii_case(b"transfer-encoding") {
            if !value.eq_ignore_ascii_case(b"chunked") {
                return Err(Error::TransferEncoding);
            }
            BodyLength::Chunked
        } else {
            if name.eq_ignore_ascii_case(b"host") {
                self.hosts += 1;
            } else if name.eq_ignore_ascii_case(b"connection") {
                for option in list_items(value) {
                    self.close |= option.eq_ignore_ascii_case(b"close");
                    self.keep_alive |= option.eq_ignore_ascii_case(b"keep-alive");
                }
            } else if name.eq_ignore_ascii_case(b"expect") {
                if !value.eq_ignore_ascii_case(b"100-continue") {
                    return Err(Error::Expectation);
                }
                self.expects_continue = true;
            }
            return Ok(());
        };
        // A proxy in front might pick the other one, and so smuggle a request.
        if self.body_length.is_some() {
            return Err(Error::AmbiguousLength);
        }
        self.body_length = Some(length);
        Ok(())
    }

    fn apply(self, head: &mut Head) -> Result<(), Error> {
        let http_1_0 = head.style.http_1_0;
        if http_1_0 && self.body_length == Some(BodyLength::Chunked) {
            return Err(Error::AmbiguousLength);
        }
        head.has_valid_host = self.hosts == 1 || (self.hosts == 0 && http_1_0);
        head.body_length = self.body_length.unwrap_or(BodyLength::Known(0));
        head.expects_continue = self.expects_continue && !http_1_0;
        head.style.keep_alive = !self.close && (self.keep_alive || !http_1_0);
        Ok(())
    }
}

/// Complete lines, without their CRLF or bare LF. What is left over stays in the field.
struct Lines<'a>(&'a [u8]);

impl<'a> Iterator for Lines<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let end = memchr(b'\n', self.0)?;
        let line = &self.0[..end];
        self.0 = &self.0[end + 1..];
        Some(line.strip_suffix(b"\r").unwrap_or(line))
    }
}

/// Refuses another protocol's greeting at once, since its line break may never come.
fn check_unfinished_request_line(start: &[u8]) -> Result<(), Error> {
    match start.first() {
        _ if start.len() > MAX_REQUEST_LINE_BYTES + 1 => Err(Error::RequestLineTooLong),
        Some(&first) if first != b'\r' && !is_token(&[first]) => Err(Error::RequestLine),
        _ => Ok(()),
    }
}

/// Drops the scheme and host that a request meant for a forward proxy carries.
fn origin_form(path: &str) -> Option<&str> {
    if path.starts_with('/') || path == "*" {
        return Some(path);
    }
    let (_, rest) = path.split_once("://")?;
    Some(rest.find('/').map_or("/", |at| &rest[at..]))
}

pub(super) fn checked_field(line: &[u8]) -> Result<(&[u8], &[u8]), Error> {
    let colon = memchr(b':', line).ok_or(Error::Field)?;
    let name = &line[..colon];
    let value = &line[colon + 1..];
    if !is_token(name) || has_control(value) {
        return Err(Error::Field);
    }
    Ok((name, value.trim_ascii()))
}

pub(super) fn has_control(bytes: &[u8]) -> bool {
    any(bytes, |byte| (byte < b' ' && byte != b'\t') || byte == DEL)
}

/// Without an early exit the compiler turns this into vector code.
fn any(bytes: &[u8], test: impl Fn(u8) -> bool) -> bool {
    bytes.iter().fold(false, |found, &byte| found | test(byte))
}

fn is_token(bytes: &[u8]) -> bool {
    const TOKEN: [bool; 256] = {
        let mut table = [false; 256];
        let mut byte = 0u8;
        while byte < 128 {
            table[byte as usize] = byte.is_ascii_alphanumeric()
                || matches!(byte, b'!' | b'#'..=b'\'' | b'*' | b'+' | b'-' | b'.' | b'^'..=b'`')
                || matches!(byte, b'|' | b'~');
            byte += 1;
        }
        table
    };
    !bytes.is_empty() && bytes.iter().all(|&byte| TOKEN[usize::from(byte)])
}

/// Hashes a field name to one bit. A collision only costs a scan.
fn name_bit(name: &[u8]) -> u64 {
    let first = name.first().map_or(0, u8::to_ascii_lowercase);
    1 << ((usize::from(first) * 7 + name.len()) % 64)
}

fn list_items(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii)
}

/// Saturates, so that an absurd length is refused as too large and not as malformed.
fn decimal(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u64, |sum, &digit| {
        Some(sum.saturating_mul(10).saturating_add(char::from(digit).to_digit(10)?.into()))
    })
}
