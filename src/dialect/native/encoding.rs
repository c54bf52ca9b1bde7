//! How a stream's records are written.

use crate::broker::Event;
use crate::session::{Delivery, put_open_event, put_open_record};
use crate::wire::Put;
use crate::wire::framing::Framing;
use crate::wire::json::PutJson;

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
                    put_cursor(out.put("id: "));
                    out.put("\n");
                }
                out.put("data: ");
            }
            open_record(out);
            if let Some(put_cursor) = &put_cursor {
                put_cursor(out.put(r#","cursor":""#));
                out.put("\"");
            }
            out.put(match self.framing {
                _ if self.is_sse => "}\n\n",
                Framing::WebSocket => "}",
                _ => "}\n",
            });
        });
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
