//! Finds responses, frames and the numbers of events in bytes that may be split anywhere.

use flate2::{Decompress, FlushDecompress};
use memchr::{memchr, memmem};

use crate::Result;
use crate::protocol::{MARKER, MARKER_DIGITS};

const COMPRESSED: u8 = 0x40;
const DEFLATE_TRAILER: [u8; 4] = [0, 0, 0xff, 0xff];

/// The number and the count of the digits since a marker, if the last bytes ended within one.
#[derive(Default)]
pub struct Markers(Option<(usize, usize)>);

impl Markers {
    pub fn scan(&mut self, mut bytes: &[u8], events: &mut Vec<usize>) {
        loop {
            let Some((number, digits)) = &mut self.0 else {
                let Some(at) = memchr(MARKER, bytes) else { return };
                bytes = &bytes[at + 1..];
                self.0 = Some((0, 0));
                continue;
            };
            match bytes.first() {
                None => return,
                Some(digit @ b'0'..=b'9') => {
                    *number = *number * 10 + usize::from(digit - b'0');
                    *digits += 1;
                    bytes = &bytes[1..];
                    if *digits == MARKER_DIGITS {
                        events.push(*number);
                        self.0 = None;
                    }
                }
                Some(_) => self.0 = None,
            }
        }
    }
}

pub struct Response<'a> {
    head: &'a str,
    pub body: &'a [u8],
    pub length: usize,
}

impl<'a> Response<'a> {
    /// Returns `None` until it is complete. One without a length ends with its head.
    pub fn read(bytes: &'a [u8]) -> Result<Option<Self>> {
        let Some(end) = memmem::find(bytes, b"\r\n\r\n") else { return Ok(None) };
        let head = str::from_utf8(&bytes[..end])?;
        let status = head.split(' ').nth(1).unwrap_or_default();
        if !(status.starts_with('2') || ["101", "304"].contains(&status)) {
            return Err(format!("the server answered {}", String::from_utf8_lossy(bytes)).into());
        }
        let mut response = Self { head, body: &[], length: end + 4 };
        let body_length = response.header("content-length").map_or(Ok(0), str::parse)?;
        let Some(body) = bytes[response.length..].get(..body_length) else { return Ok(None) };
        response.body = body;
        response.length += body_length;
        Ok(Some(response))
    }

    pub fn header(&self, name: &str) -> Option<&'a str> {
        let mut fields = self.head.lines().filter_map(|line| line.split_once(':'));
        fields.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }
}

pub struct Inflater {
    state: Decompress,
    text: Vec<u8>,
}

impl Default for Inflater {
    fn default() -> Self {
        Self { state: Decompress::new(false), text: Vec::with_capacity(1 << 16) }
    }
}

impl Inflater {
    /// Scans the whole WebSocket frames at the start of `bytes`, and returns their length.
    pub fn scan_frames(&mut self, bytes: &[u8], events: &mut Vec<usize>) -> Result<usize> {
        let mut rest = bytes;
        loop {
            let (first, length, after) = match rest {
                [first, 126, high, low, after @ ..] => {
                    (first, usize::from(u16::from_be_bytes([*high, *low])), after)
                }
                [first, length @ ..126, after @ ..] => (first, usize::from(*length), after),
                _ => break,
            };
            let Some((payload, after)) = after.split_at_checked(length) else { break };
            let text = if first & COMPRESSED == 0 { payload } else { self.inflate(payload)? };
            Markers::default().scan(text, events);
            rest = after;
        }
        Ok(bytes.len() - rest.len())
    }

    fn inflate(&mut self, payload: &[u8]) -> Result<&[u8]> {
        self.state.reset(false);
        self.text.clear();
        for input in [payload, &DEFLATE_TRAILER] {
            self.state.decompress_vec(input, &mut self.text, FlushDecompress::Sync)?;
        }
        Ok(&self.text)
    }
}
