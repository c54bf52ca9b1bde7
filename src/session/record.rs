//! Events and members as native subscribers see them.

use crate::broker::{Event, Kind, Member};
use crate::wire::Put;
use crate::wire::json::PutJson;

/// Writes the event's object without its closing brace, so that a cursor can follow. With
/// `on_one_line`, the line breaks between the tokens of `data` are left out.
pub fn put_open_event<'a>(
    out: &'a mut Vec<u8>,
    channel: &str,
    event: &Event,
    on_one_line: bool,
) -> &'a mut Vec<u8> {
    let content = &event.content;
    put_open_record(out, channel, event, |out| {
        out.put(r#","data":"#);
        match content.kind {
            Kind::MemberAdded | Kind::MemberRemoved => {
                put_member(out, content.name(), content.data())
            }
            _ if on_one_line => {
                out.put_one_line(content.data());
            }
            _ => {
                out.put(content.data());
            }
        }
    })
}

/// Like [`put_open_event`], with the fields that `put_payload` writes in place of `data`.
pub fn put_open_record<'a>(
    out: &'a mut Vec<u8>,
    channel: &str,
    event: &Event,
    put_payload: impl FnOnce(&mut Vec<u8>),
) -> &'a mut Vec<u8> {
    let content = &event.content;
    out.put(r#"{"id":""#).put_number(event.stamp.0).put(r#"","channel":"#).put_string(channel);
    let name = match content.kind {
        Kind::MemberAdded => "parkd:member_added",
        Kind::MemberRemoved => "parkd:member_removed",
        _ => content.name(),
    };
    put_payload(out.put(r#","event":"#).put_string(name));
    let extras = content.extras();
    if !extras.tags.is_empty() {
        out.put_field("tags", &extras.tags);
    }
    if let Some(id) = &extras.user_id {
        out.put_field("user_id", id);
    }
    out
}

pub fn put_members(out: &mut Vec<u8>, members: &[Member]) {
    out.put("[");
    for member in members {
        put_member(out.put_comma(), &member.id, &member.info);
    }
    out.put("]");
}

fn put_member(out: &mut Vec<u8>, id: &str, info: &str) {
    out.put("{").put_field("id", id).put(r#","info":"#).put(info).put("}");
}
