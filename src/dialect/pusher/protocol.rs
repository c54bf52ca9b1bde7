//! The messages on a Pusher socket.
//!
//! `data` goes out as a string everywhere but in errors. pusher-js takes either type, but the
//! Swift client drops what has the wrong one.

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::broker::Content;
use crate::wire::framing::Framing;
use crate::wire::json::PutJson;
use crate::wire::{Put, ws};

#[derive(Deserialize)]
pub struct Incoming<'a> {
    pub event: String,
    #[serde(borrow)]
    data: Option<&'a RawValue>,
}

impl Incoming<'_> {
    /// Reads `data`, which some clients send as JSON inside a string.
    pub fn data<T: serde::de::DeserializeOwned>(&self) -> serde_json::Result<T> {
        match self.data.map_or("{}", RawValue::get) {
            text if text.starts_with('"') => {
                serde_json::from_str(&serde_json::from_str::<String>(text)?)
            }
            text => serde_json::from_str(text),
        }
    }
}

/// Why a socket is closed. The code's hundreds tell the client whether to come back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fatal {
    #[error("no app has this key")]
    UnknownApp = 4001,
    #[error("slow consumer: the client has fallen too far behind")]
    SlowConsumer = 4100,
    #[error("the broker is shutting down")]
    Shutdown = 4200,
    #[error("the client did not answer a ping")]
    NoPong = 4201,
}

pub fn put_fatal(out: &mut Vec<u8>, fatal: Fatal) {
    put_error(out, Some(fatal as u16), &fatal.to_string());
    ws::put_close(out, Some(fatal as u16), &fatal.to_string());
}

pub fn put_error(out: &mut Vec<u8>, code: Option<u16>, message: &str) {
    Framing::WebSocket.wrap(out, |out| {
        out.put(r#"{"event":"pusher:error","data":{"code":"#);
        match code {
            Some(code) => out.put_number(code),
            None => out.put("null"),
        };
        out.put(r#","message":"#).put_string(message).put("}}");
    });
}

pub fn put_subscription_error(out: &mut Vec<u8>, channel: &str, status: u16, error: &str) {
    Framing::WebSocket.wrap(out, |out| {
        out.put(r#"{"event":"pusher:subscription_error","channel":"#).put_string(channel);
        out.put(r#","data":{"type":"AuthError","error":"#).put_string(error);
        out.put(r#","status":"#).put_number(status).put("}}");
    });
}

/// A message of the protocol itself. `data` is JSON text.
pub fn put_system(out: &mut Vec<u8>, event: &str, channel: Option<&str>, data: &str) {
    Framing::WebSocket.wrap(out, |out| {
        out.put(r#"{"event":"#).put_string(event);
        if let Some(channel) = channel {
            out.put(r#","channel":"#).put_string(channel);
        }
        out.put(r#","data":"#).put_string(data).put("}");
    });
}

pub fn put_event(out: &mut Vec<u8>, channel: &str, content: &Content) {
    Framing::WebSocket.wrap(out, |out| {
        out.put(r#"{"event":"#).put_string(content.name());
        out.put(r#","channel":"#).put_string(channel).put(r#","data":"#);
        if content.data_is_string() {
            out.put(content.data());
        } else {
            out.put_string(content.data());
        }
        out.put("}");
    });
}
