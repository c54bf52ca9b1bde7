//! Deltas as Sockudo's client takes them on protocol 7.

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::client::Client;
use super::protocol::Writer;
use crate::broker::Event;
use crate::session::Context;
use crate::session::json::text_of;
use crate::wire::Put;
use crate::wire::json::PutJson;

/// The client cuts these fields out of a frame's text, wherever they stand.
const CLIENT_MARKERS: [&str; 2] = ["__delta_seq", "__conflation_key"];

/// Reads a subscription's `delta`. Every delta names its algorithm, so fossil serves any request.
pub fn is_enabled(setting: &RawValue) -> bool {
    #[derive(Deserialize)]
    struct Setting<'a> {
        #[serde(borrow)]
        enabled: Option<&'a RawValue>,
    }
    let is_on = |value: &RawValue| match value.get().as_bytes() {
        [b'"', ..] => !["disabled", "none", "false"].contains(&&*text_of(value).to_lowercase()),
        other => other == b"true",
    };
    match serde_json::from_str::<Setting>(setting.get()) {
        Ok(Setting { enabled }) if setting.get().starts_with('{') => enabled.is_none_or(is_on),
        _ => is_on(setting),
    }
}

impl Client {
    pub(super) fn enable_deltas(&mut self, cx: &mut Context) {
        let extras = self.extras.to_mut();
        extras.has_deltas = true;
        extras.may_have_bases = true;
        let data = r#"{"enabled":true,"algorithm":"fossil"}"#;
        self.writer(cx).system("delta_compression_enabled", None, data);
    }
}

/// Makes the frame that the client keeps as a base, which `sequence` marks as one.
///
/// The client parses a string of JSON in a whole frame but not in a rebuilt one, and mistakes a
/// value such as 0 for none. So JSON goes in as a value, and a scalar is never a base.
pub fn base_frame(channel: &str, event: &Event) -> Option<Vec<u8>> {
    let content = &event.content;
    let text = content.text();
    let is_json = serde_json::from_str::<IgnoredAny>(&text).is_ok();
    let data = match text.trim_start().as_bytes().first()? {
        b'{' | b'[' if is_json => &text,
        _ if is_json => return None,
        _ => content.data(),
    };
    let mut frame = Vec::new();
    frame.put("{").put_field("event", content.name()).put_field("channel", channel);
    frame.put(r#","data":"#).put(data).put_field("sequence", &event.serial).put("}");
    let is_marked = |marker: &str| memchr::memmem::find(&frame, marker.as_bytes()).is_some();
    (!CLIENT_MARKERS.into_iter().any(is_marked)).then_some(frame)
}

pub fn put_delta(writer: &mut Writer, channel: &str, event: &Event, delta: &[u8]) {
    writer.control("pusher:", "delta", Some(channel), |out| {
        out.put("{").put_field("event", event.content.name());
        out.put(r#","delta":""#).put(delta).put("\"").put_field("seq", &event.serial);
        out.put(r#","algorithm":"fossil"}"#);
    });
}
