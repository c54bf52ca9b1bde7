//! The requests that each server takes. parkd's publishes are signed, as Pusher's SDKs sign them.

use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use base16ct::lower::encode_string;
use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use serde_json::{Value, json};
use sha2::Sha256;

use crate::scenario::{Scenario, Transport};
use crate::server::Kind;

pub const APP_ID: &str = "app-id";
pub const APP_KEY: &str = "app-key";
pub const APP_SECRET: &str = "app-secret";
/// Each payload has this sign, followed by the number of its event.
pub const MARKER: u8 = b'@';
pub const MARKER_DIGITS: usize = 8;

/// Returns the request without the empty line that ends it, and what to send once it is answered.
pub fn subscription(kind: Kind, scenario: &Scenario, subscriber: usize) -> (String, Vec<u8>) {
    let names = scenario.names_for(subscriber);
    let query = format!("channel={}", names.join("&channel="));
    let target = match (kind, scenario.transport) {
        (Kind::Pusher, _) => format!("/app/{APP_KEY}?protocol=7"),
        (Kind::Native, Transport::WebSocket) => format!("/app/{APP_KEY}/ws?{query}"),
        (Kind::Native, Transport::Sse) => format!("/app/{APP_KEY}/sse?{query}"),
        (Kind::Native, Transport::Poll) => format!("/app/{APP_KEY}/poll?{query}&wait=55"),
        (Kind::Bun | Kind::Nchan, _) => format!("/sub/{}", names.join(",")),
    };
    let mut request = format!("GET {target} HTTP/1.1\r\nHost: localhost\r\nUser-Agent: load\r\n");
    request += match scenario.transport {
        Transport::WebSocket => {
            "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n\
             Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"
        }
        Transport::Sse => "Accept: text/event-stream\r\n",
        Transport::Poll => "",
    };
    if scenario.compresses {
        request += "Sec-WebSocket-Extensions: permessage-deflate; server_no_context_takeover\r\n";
    }
    let joins = names.iter().filter(|_| kind == Kind::Pusher).flat_map(|name| join_frame(name));
    (request, joins.collect())
}

/// A mask of zeros leaves the text as it is.
fn join_frame(channel: &str) -> Vec<u8> {
    let text = json!({"event": "pusher:subscribe", "data": {"channel": channel}}).to_string();
    [&[0x81, 0x80 | text.len() as u8, 0, 0, 0, 0], text.as_bytes()].concat()
}

pub fn publication(kind: Kind, scenario: &Scenario, events: Range<usize>) -> String {
    let channel = |event| format!("c{}", scenario.channel_of_event(event));
    let data = |event| payload(event, scenario.payload_bytes);
    let as_json = |event| json!({"name": "e", "channel": channel(event), "data": data(event)});
    let first = events.start;
    let batch = || events.clone().map(as_json).collect::<Value>();
    match (kind.is_parkd(), events.len()) {
        (true, 1) => signed("events", &as_json(first)),
        (true, _) => signed("batch_events", &json!({"batch": batch()})),
        (false, 1) => post(&format!("/pub/{}", channel(first)), &data(first)),
        (false, _) => post("/pub/batch", &batch().to_string()),
    }
}

/// The text is a list of numbers, which compresses about as well as ordinary JSON does.
fn payload(event: usize, bytes: usize) -> String {
    let mut text = format!(r#"{{"seq":"{}{event:0MARKER_DIGITS$}","text":""#, MARKER as char);
    for index in 1.. {
        if text.len() >= bytes {
            break;
        }
        text += &format!("price {} ", (event + index) * index % 977);
    }
    text.truncate(bytes - 2);
    text + "\"}"
}

fn signed(route: &str, body: &Value) -> String {
    let body = body.to_string();
    let path = format!("/apps/{APP_ID}/{route}");
    let seconds = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let digest = encode_string(&Md5::digest(&body));
    let query =
        format!("auth_key={APP_KEY}&auth_timestamp={seconds}&auth_version=1.0&body_md5={digest}");
    let mac = Hmac::<Sha256>::new_from_slice(APP_SECRET.as_bytes()).expect("any length will do");
    let signature = mac.chain_update(format!("POST\n{path}\n{query}")).finalize().into_bytes();
    post(&format!("{path}?{query}&auth_signature={}", encode_string(&signature)), &body)
}

fn post(target: &str, body: &str) -> String {
    format!(
        "POST {target} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n\
         Content-Length: {}\r\n\r\n{body}",
        body.len()
    )
}
