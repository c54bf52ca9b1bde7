//! push-stream's positions. A stamp's second is the time, and its microsecond, plus one, the tag.

use crate::time::MICROS_PER_SECOND;
use std::borrow::Cow;
use std::time::UNIX_EPOCH;

use crate::broker::Stamp;
use crate::config::{PushStreamSettings, Variable};
use crate::wire::http::{Date, Request};

pub fn time_and_tag(position: Stamp) -> (Date, u64) {
    (Date::from_unix(position.0 / MICROS_PER_SECOND), position.0 % MICROS_PER_SECOND + 1)
}

/// Where a request wants to go on. What cannot be read counts as absent.
pub struct Resume {
    pub position: Option<Stamp>,
    pub event_id: Option<Box<str>>,
    /// Other clients take their position from messages only, so an empty response cannot move it.
    pub follows_headers: bool,
}

impl Resume {
    pub fn read(request: &Request, settings: &PushStreamSettings) -> Self {
        let argument = |name| request.query.get_verbatim(name);
        let header =
            |name| request.header_text(name).filter(|text| !text.is_empty()).map(Cow::from);
        let read = |variable: &Option<Variable>, usual| {
            variable.as_ref().map_or(usual, |variable| variable.read(request))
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

        let time = time.and_then(|text| {
            httpdate::parse_http_date(&text.replace('+', " ")).ok()?.duration_since(UNIX_EPOCH).ok()
        });
        let tag = tag
            .and_then(|text| text.trim_start_matches("W/").trim_matches('"').parse::<u64>().ok());
        let position = time.map(|time| {
            let tag = tag.map_or(MICROS_PER_SECOND, |tag| tag.min(MICROS_PER_SECOND));
            Stamp(time.as_secs() * MICROS_PER_SECOND + tag).previous()
        });
        let follows_headers = header("if-modified-since").is_some();
        Self { position, event_id: event_id.map(Into::into), follows_headers }
    }
}
