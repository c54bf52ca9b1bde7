//! One message, through the template and into its transport's framing.

use std::borrow::Cow;
use std::io::Write;

use serde::de::IgnoredAny;

use super::annotations::{EVENT_ID, EVENT_TYPE};
use super::resume::time_and_tag;
use crate::broker::{Content, Event, Kind, Stamp};
use crate::config::{Escape, Piece, PushStreamSettings, Route};
use crate::session::SIBLING_CHANNELS;
use crate::wire::Put;
use crate::wire::framing::Framing;
use crate::wire::json::PutJson;

// push-stream gives its control messages these ids.
pub const PING: i64 = -1;
const DELETED: i64 = -2;
pub const TIMED_OUT: i64 = -3;

const DATA_FIELD: &str = "data: ";
/// push-stream pads in steps of this many bytes.
const PADDING_STEP: usize = 100;

pub struct Message<'a> {
    id: i64,
    channel: &'a str,
    text: Cow<'a, str>,
    position: Stamp,
    content: Option<&'a Content>,
}

impl<'a> Message<'a> {
    pub fn is_shown(event: &Event) -> bool {
        event.content.kind.is_message() || event.content.ends_channel()
    }

    pub fn of(event: &'a Event, channel: &'a str) -> Self {
        let id = if event.content.kind == Kind::Deleted { DELETED } else { event.serial.into() };
        Self {
            id,
            channel,
            text: event.content.text(),
            position: event.stamp,
            content: Some(&event.content),
        }
    }

    /// A control message carries the subscriber's position, since clients resume from any message.
    pub fn control(id: i64, text: &'a str, position: Stamp) -> Self {
        Self { id, channel: "", text: text.into(), position, content: None }
    }

    pub fn put(&self, out: &mut Vec<u8>, settings: &PushStreamSettings) {
        if settings.is_rts() {
            self.put_envelope(out)
        } else {
            self.put_through(out, &settings.message_template.0, settings.escape)
        }
    }

    fn event_id(&self) -> Option<String> {
        EVENT_ID.get(self.content?)
    }

    fn event_type(&self) -> Option<String> {
        EVENT_TYPE.get(self.content?)
    }

    fn put_through(&self, out: &mut Vec<u8>, template: &[Piece], escape: Escape) {
        for piece in template {
            match piece {
                Piece::Literal(text) => out.put(text),
                Piece::Id => out.put_number(self.id),
                Piece::Size => out.put_number(self.text.len()),
                Piece::Time => out.put(time_and_tag(self.position).0),
                Piece::Tag => out.put_number(time_and_tag(self.position).1),
                Piece::Text => put_escaped(out, &self.text, escape),
                Piece::Channel => put_escaped(out, self.channel, escape),
                Piece::EventId => put_escaped(out, &self.event_id().unwrap_or_default(), escape),
                Piece::EventType => {
                    put_escaped(out, &self.event_type().unwrap_or_default(), escape)
                }
            };
        }
    }

    /// Text that is JSON goes in as that value, and any other as a string.
    fn put_envelope(&self, out: &mut Vec<u8>) {
        let (channel, text) =
            if self.id == PING { ("ping", "{}") } else { (self.channel, &*self.text) };
        out.put("{").put_field("id", &self.position.0.to_string()).put_field("channel", channel);
        let siblings = self.content.and_then(|content| SIBLING_CHANNELS.get(content));
        match siblings.filter(|all| all.iter().any(|name| name == channel)) {
            Some(all) => out.put_field("channels", &all),
            None => out.put_field("channels", &[channel]),
        };
        match serde_json::from_str::<IgnoredAny>(text) {
            Ok(_) => out.put(r#","message":"#).put_one_line(text),
            Err(_) => out.put_field("message", text),
        };
        let (time, tag) = time_and_tag(self.position);
        out.put(r#","tag":""#).put_number(tag).put(r#"","time":""#).put(time).put("\"}");
    }
}

fn put_escaped<'a>(out: &'a mut Vec<u8>, text: &str, escape: Escape) -> &'a mut Vec<u8> {
    if escape == Escape::None {
        return out.put(text);
    }
    for character in text.chars() {
        match character {
            '\0'..' ' | '"' | '\'' | '\\' | '<' | '>' | '&' | '}' | '\u{2028}' | '\u{2029}' => {
                write!(out, "\\u{:04x}", u32::from(character)).expect("a Vec takes any write");
            }
            _ => {
                out.put(character.encode_utf8(&mut [0; 4]));
            }
        }
    }
    out
}

/// How a response that stays open wraps its parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Wrapping {
    pub route: Route,
    pub framing: Framing,
    /// The least size of a message.
    pub padding: u16,
}

impl Wrapping {
    pub fn put_message(self, out: &mut Vec<u8>, message: &Message, settings: &PushStreamSettings) {
        self.put_padded(out, self.padding, settings, |out| {
            if self.route != Route::Eventsource {
                return message.put(out, settings);
            }
            let fields = [("id: ", message.event_id()), ("event: ", message.event_type())];
            for (field, value) in fields {
                if let Some(value) = value {
                    out.put(field).put(value).put("\n");
                }
            }
            let mut text = Vec::new();
            message.put(&mut text, settings);
            let has_own_field = match settings.message_template.0.first() {
                Some(Piece::Literal(start)) => start.starts_with(DATA_FIELD),
                _ => false,
            };
            let data =
                if has_own_field { text[DATA_FIELD.len()..].trim_ascii_end() } else { &text };
            put_lines(out, DATA_FIELD, data).put("\n");
        });
    }

    /// Writes text that bypasses the template, such as the header or the footer.
    pub fn put_fixed(
        self,
        out: &mut Vec<u8>,
        text: &str,
        least: u16,
        settings: &PushStreamSettings,
    ) {
        self.put_padded(out, least, settings, |out| {
            if self.route == Route::Eventsource {
                put_lines(out, ": ", text.trim_end_matches(['\r', '\n']).as_bytes());
            } else {
                out.put(text);
            }
        });
    }

    fn put_padded(
        self,
        out: &mut Vec<u8>,
        least: u16,
        settings: &PushStreamSettings,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        self.framing.wrap(out, |out| {
            let start = out.len();
            write(out);
            let shortfall = usize::from(least).saturating_sub(out.len() - start);
            if shortfall > 0 {
                let rounded = PADDING_STEP * (shortfall / PADDING_STEP + 1);
                let length = rounded.min(settings.padding_by_user_agent.largest());
                match self.route {
                    Route::Eventsource => {
                        out.extend(std::iter::repeat_n(b':', length - 1).chain([b'\n']))
                    }
                    _ => out.extend(b"\r\n".iter().cycle().take(length)),
                }
            }
        });
    }
}

/// CR, LF and CRLF each end a line of an event stream, so each begins a new field.
fn put_lines<'a>(out: &'a mut Vec<u8>, field: &str, mut text: &[u8]) -> &'a mut Vec<u8> {
    while let Some(end) = memchr::memchr2(b'\r', b'\n', text) {
        out.put(field).put(&text[..end]).put("\n");
        let rest = &text[end..];
        text = rest.strip_prefix(b"\r\n").unwrap_or(&rest[1..]);
    }
    out.put(field).put(text).put("\n")
}
