//! An event as native subscribers see it.

use crate::broker::Event;
use crate::wire::Put;
use crate::wire::json::PutJson;

/// Writes the event's object without its closing brace, so that a cursor can follow. With
/// `on_one_line`, the line breaks between the tokens of `data` are left out.
pub fn put_open_event(out: &mut Vec<u8>, channel: &str, event: &Event, on_one_line: bool) {
    let content = &event.content;
    out.put(r#"{"id":""#).put_number(event.stamp.0).put(r#"","channel":"#).put_string(channel);
    out.put(r#","event":"#).put_string(content.name()).put(r#","data":"#);
    if on_one_line {
        out.put_one_line(content.data());
    } else {
        out.put(content.data());
    }
    if !content.tags.is_empty() {
        out.put(r#","tags":{"#);
        for (key, value) in &content.tags {
            out.put_comma().put_string(key).put(":").put_string(value);
        }
        out.put("}");
    }
}
