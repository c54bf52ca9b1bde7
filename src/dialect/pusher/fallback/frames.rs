//! SockJS's frames, one to a line.

use std::io::Write;

use crate::dialect::pusher::protocol::CloseReason;
use crate::wire::json::PutJson;
use crate::wire::{Put, ws};

pub const OPEN: &str = "o\n";
pub const HEARTBEAT: &str = "h\n";
/// Answers the client's ping. A heartbeat would not do, since the client answers those.
pub const NO_MESSAGES: &str = "a[]\n";

/// A client only acts on the code if the connection was opened first.
pub fn refusal(reason: CloseReason) -> Vec<u8> {
    let mut out = OPEN.into();
    put_close(&mut out, reason.code(), &reason.to_string());
    out
}

pub fn put_close(out: &mut Vec<u8>, code: u16, reason: &str) {
    put_ascii_string(out.put("c[").put_number(code).put(","), reason.as_bytes());
    out.put("]\n");
}

/// Rewrites WebSocket frames until `out` is longer than `enough`. Returns how many bytes were
/// used, and whether they ended with a close.
pub fn translate(frames: &[u8], out: &mut Vec<u8>, enough: usize) -> (usize, bool) {
    let mut rest = frames;
    let mut close = None;
    let mut is_open = false;
    let mut is_pinged = false;
    while close.is_none()
        && out.len() <= enough
        && let Some((opcode, payload, after)) = ws::split_own_frame(rest)
    {
        match (opcode, payload) {
            (ws::Opcode::Text, _) => {
                put_ascii_string(out.put(if is_open { "," } else { "a[" }), payload);
                is_open = true;
            }
            (ws::Opcode::Close, [high, low, reason @ ..]) => {
                close = Some((u16::from_be_bytes([*high, *low]), reason))
            }
            (ws::Opcode::Ping, _) => is_pinged = true,
            _ => {}
        }
        rest = after;
    }
    if is_open {
        out.put("]\n");
    }
    // A busy stream has no other heartbeats, and its client nothing else to answer.
    if is_pinged {
        out.put(HEARTBEAT);
    }
    if let Some((code, reason)) = close {
        put_close(out, code, &String::from_utf8_lossy(reason));
    }
    (frames.len() - rest.len(), close.is_some())
}

/// The client measures a response in UTF-16 units. In ASCII those are bytes.
fn put_ascii_string(out: &mut Vec<u8>, text: &[u8]) {
    let start = out.len();
    let text = String::from_utf8_lossy(text);
    out.put_string(&text);
    if !text.is_ascii() {
        for unit in String::from_utf8_lossy(&out.split_off(start)).encode_utf16() {
            match u8::try_from(unit) {
                Ok(byte @ ..0x80) => out.push(byte),
                _ => _ = write!(out, "\\u{unit:04x}"),
            }
        }
    }
}
