//! push-stream's positions. A stamp's second is the time, and its microsecond, plus one, the tag.

use crate::time::MICROS_PER_SECOND;
use std::borrow::Cow;

use super::date;
use crate::broker::Stamp;
use crate::config::{PushStreamSettings, Variable};
use crate::wire::http::{Date, Request};

pub fn time_and_tag(position: Stamp) -> (Date, u64) {
    (Date::from_unix(position.0 / MICROS_PER_SECOND), position.0 % MICROS_PER_SECOND + 1)
}

/// Where a request wants to go on.
pub struct Resume {
    pub position: Option<Stamp>,
    /// A part of the position cannot be read, so it was taken as the earliest that it could mean.
    pub is_in_doubt: bool,
    pub event_id: Option<Box<str>>,
    /// Other clients take their position from messages only, so an empty response cannot move it.
    pub follows_headers: bool,
}

impl Resume {
    pub fn read(request: &Request, settings: &PushStreamSettings) -> Self {
        let argument = |name| request.query.get_verbatim(name);
        let header = |name| {
            request.header(name).filter(|text| !text.is_empty()).map(String::from_utf8_lossy)
        };
        let read = |variable: &Option<Variable>, usual| {
            // A script that has no position yet sends one of these words.
            let text: Option<Cow<str>> =
                variable.as_ref().map_or(usual, |variable| variable.read(request));
            text.filter(|text| !matches!(&**text, "" | "null" | "undefined"))
        };
        let time = read(
            &settings.last_received_message_time,
            argument("time").or(header("if-modified-since")),
        );
        let tag =
            read(&settings.last_received_message_tag, argument("tag").or(header("if-none-match")));
        // A browser that reconnects keeps its first URL, so the header is the fresher.
        let event_id =
            read(&settings.last_event_id, header("last-event-id").or(argument("eventid")));

        let seconds = time.map(|text| date::unix_seconds(&text));
        let tag =
            tag.map(|text| text.trim_start_matches("W/").trim_matches('"').parse::<u64>().ok());
        let position = seconds.map(|seconds| {
            let tag = tag.map_or(MICROS_PER_SECOND, |tag| tag.unwrap_or(0).min(MICROS_PER_SECOND));
            seconds
                .map_or(Stamp::ZERO, |seconds| Stamp(seconds * MICROS_PER_SECOND + tag).previous())
        });
        let is_in_doubt = seconds.is_some_and(|seconds| seconds.is_none() || tag == Some(None));
        let follows_headers = header("if-modified-since").is_some();
        Self { position, is_in_doubt, event_id: event_id.map(Into::into), follows_headers }
    }
}
