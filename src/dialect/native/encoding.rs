//! How a stream's records are written.

use memchr::memmem;

use crate::broker::{Event, Stamp};
use crate::session::{Delivery, Placeholder, Template, put_open_event, put_open_record};
use crate::wire::Put;
use crate::wire::framing::Framing;
use crate::wire::json::PutJson;

const ID_FIELD: &str = "id: ";

#[derive(Clone, Copy, Hash)]
pub struct Encoding {
    pub framing: Framing,
    pub is_sse: bool,
}

impl Encoding {
    /// `open_record` writes an object up to its closing brace.
    pub fn put(
        self,
        out: &mut Vec<u8>,
        put_cursor: Option<impl Fn(&mut Vec<u8>)>,
        open_record: impl FnOnce(&mut Vec<u8>),
    ) {
        self.framing.wrap(out, |out| {
            if self.is_sse {
                if let Some(put_cursor) = &put_cursor {
                    put_cursor(out.put(ID_FIELD));
                    out.put("\n");
                }
                out.put("data: ");
            }
            open_record(out);
            if let Some(put_cursor) = &put_cursor {
                put_cursor(out.put(r#","cursor":""#));
                out.put("\"");
            }
            out.put(self.ending());
        });
    }

    /// Does what [`Self::put`] does, with room for the cursor after `position`.
    pub fn put_in_template(
        self,
        template: &mut Template,
        (position, cursor_length): (Stamp, usize),
        open_record: impl FnOnce(&mut Vec<u8>),
    ) {
        let Template { bytes, placeholders, deflate } = template;
        let start = bytes.len();
        let put_room = |out: &mut Vec<u8>| out.resize(out.len() + cursor_length, b' ');
        self.put(bytes, Some(put_room), open_record);
        if self.is_sse
            && let Some(at) = memmem::find(&bytes[start..], ID_FIELD.as_bytes())
        {
            placeholders.push(Placeholder { offset: start + at + ID_FIELD.len(), position });
        }
        let tail = cursor_length + "\"".len() + self.ending().len();
        let after_tail = match deflate {
            Some(deflate) => deflate.compress_before_tail(bytes, start, tail),
            None => self.framing.suffix().len(),
        };
        placeholders.push(Placeholder { offset: bytes.len() - after_tail - tail, position });
    }

    fn ending(self) -> &'static str {
        match self.framing {
            _ if self.is_sse => "}\n\n",
            Framing::WebSocket => "}",
            _ => "}\n",
        }
    }
}

pub fn data_as_sent(event: &Event, on_one_line: bool) -> Vec<u8> {
    let mut text = Vec::new();
    if on_one_line {
        text.put_one_line(event.content.data());
    } else {
        text.put(event.content.data());
    }
    text
}

/// Writes the event's object up to its closing brace.
pub fn put_delivery(
    out: &mut Vec<u8>,
    channel: &str,
    event: &Event,
    delivery: Delivery,
    on_one_line: bool,
) {
    match delivery {
        Delivery::Ordinary => put_open_event(out, channel, event, on_one_line),
        // Clients find the end of the data's text by this field, so it has to follow directly.
        Delivery::Whole(text) => put_open_record(out, channel, event, |out| {
            out.put(r#","data":"#).put(text).put(r#","base":true"#);
        }),
        Delivery::Delta(delta) => put_open_record(out, channel, event, |out| {
            out.put(r#","delta":""#).put(delta).put("\"");
        }),
    };
}
