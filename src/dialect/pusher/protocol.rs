//! The messages on a Pusher socket, as WebSocket frames.
//!
//! `data` goes out as a string everywhere but in errors and the sign-in's reply. pusher-js takes
//! either type, but the Swift client drops what has the wrong one.

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::broker::{Content, Kind, Member};
use crate::config::Protocol;
use crate::session::{AdmissionError, Ending, Failure};
use crate::wire::framing::Framing;
use crate::wire::json::PutJson;
use crate::wire::{Put, ws};

// The socket can stay open after an error with one of these codes.
pub const NOT_AUTHORIZED: u16 = 4009;
pub const CLIENT_EVENT_REFUSED: u16 = 4301;
pub const WATCHLIST_TOO_LONG: u16 = 4302;

// These codes always close the socket.
const APP_NOT_FOUND: u16 = 4001;
const APP_DISABLED: u16 = 4003;
const OVER_QUOTA: u16 = 4004;
const PATH_NOT_FOUND: u16 = 4005;
const INVALID_VERSION: u16 = 4006;
const UNSUPPORTED_VERSION: u16 = 4007;
const RECONNECT_LATER: u16 = 4100;
const RECONNECT_NOW: u16 = 4200;
const PONG_NOT_RECEIVED: u16 = 4201;

#[derive(Deserialize)]
pub struct Incoming<'a> {
    pub event: String,
    pub channel: Option<String>,
    #[serde(borrow)]
    pub data: Option<&'a RawValue>,
}

impl Incoming<'_> {
    /// Reads `data`, which some clients send as JSON inside a string.
    pub fn data<T: serde::de::DeserializeOwned>(&self) -> serde_json::Result<T> {
        serde_json::from_str(&unquoted(self.data.map_or("{}", RawValue::get))?)
    }
}

/// Returns the content of a JSON string, or any other JSON as it is.
pub fn unquoted(json: &str) -> serde_json::Result<String> {
    if json.starts_with('"') { serde_json::from_str(json) } else { Ok(json.to_owned()) }
}

/// Why a socket is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CloseReason {
    #[error("no app has this key")]
    UnknownApp,
    #[error("no such path; connect to /app/{{key}}")]
    UnknownPath,
    #[error("`protocol` is not a number")]
    MalformedVersion,
    #[error("only protocols 5 to 7 are supported")]
    UnsupportedVersion,
    #[error(transparent)]
    Denied(#[from] AdmissionError),
    #[error("the connection was not authorized in time")]
    Unauthorized,
    #[error("the app has terminated this user's connections")]
    Terminated,
    #[error("over capacity")]
    OverCapacity,
    #[error(transparent)]
    Ended(#[from] Ending),
    #[error("events were lost; reconnect")]
    Gap,
    #[error("the client did not answer a ping")]
    NoPong,
}

impl CloseReason {
    /// Returns the HTTP status that means the same.
    pub fn status(self) -> u16 {
        match self {
            Self::Denied(error) => Failure::from(error).status,
            Self::UnknownApp | Self::UnknownPath => 404,
            _ => 400,
        }
    }

    /// The hundreds tell the client whether to stop, to come back later or to come back at once.
    pub fn code(self) -> u16 {
        match self {
            Self::UnknownApp => APP_NOT_FOUND,
            Self::Denied(AdmissionError::Disabled) | Self::Ended(Ending::AppRemoved) => {
                APP_DISABLED
            }
            Self::Denied(AdmissionError::Quota) => OVER_QUOTA,
            Self::UnknownPath => PATH_NOT_FOUND,
            Self::MalformedVersion => INVALID_VERSION,
            Self::UnsupportedVersion => UNSUPPORTED_VERSION,
            Self::Denied(AdmissionError::Origin) | Self::Unauthorized | Self::Terminated => {
                NOT_AUTHORIZED
            }
            Self::Denied(
                AdmissionError::Rate(_)
                | AdmissionError::AddressRate(_)
                | AdmissionError::Capacity
                | AdmissionError::Address,
            )
            | Self::OverCapacity
            | Self::Ended(Ending::SlowConsumer) => RECONNECT_LATER,
            Self::Ended(Ending::Shutdown | Ending::Revoked) | Self::Gap => RECONNECT_NOW,
            Self::NoPong => PONG_NOT_RECEIVED,
        }
    }
}

pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
    protocol: Protocol,
}

impl<'a> Writer<'a> {
    pub fn new(out: &'a mut Vec<u8>, protocol: Protocol) -> Self {
        Self { out, protocol }
    }

    pub fn close(&mut self, reason: CloseReason) {
        self.error(Some(reason.code()), &reason.to_string());
        ws::put_close(self.out, Some(reason.code()), &reason.to_string());
    }

    pub fn error(&mut self, code: Option<u16>, message: &str) {
        self.error_about(None, code, message);
    }

    pub fn error_about(&mut self, channel: Option<&str>, code: Option<u16>, message: &str) {
        self.control("pusher:", "error", channel, |out| {
            out.put("{").put_field("code", &code).put_field("message", message).put("}");
        });
    }

    pub fn subscription_error(&mut self, channel: &str, status: u16, error: &str) {
        let kind = if matches!(status, 400 | 401 | 403) { "AuthError" } else { "LimitReached" };
        self.control("pusher:", "subscription_error", Some(channel), |out| {
            out.put("{")
                .put_field("type", kind)
                .put_field("error", error)
                .put_field("status", &status)
                .put("}");
        });
    }

    pub fn signed_in(&mut self, user_data: &str) {
        self.control("pusher:", "signin_success", None, |out| {
            out.put("{").put_field("user_data", user_data).put("}");
        });
    }

    /// `data` is JSON text, which goes out inside a string.
    pub fn system(&mut self, event: &str, channel: Option<&str>, data: &str) {
        self.control("pusher:", event, channel, |out| {
            out.put_string(data);
        });
    }

    /// `data` is JSON text, which goes out inside a string.
    pub fn internal(&mut self, event: &str, channel: Option<&str>, data: &[u8]) {
        self.control("pusher_internal:", event, channel, |out| {
            out.put_string(&String::from_utf8_lossy(data));
        });
    }

    pub fn subscribed(&mut self, channel: &str, members: Option<&[Member]>) {
        let mut data = b"{".to_vec();
        if let Some(members) = members {
            data.put(r#""presence":{"ids":["#);
            for member in members {
                data.put_comma().put_string(&member.id);
            }
            data.put(r#"],"hash":{"#);
            for member in members {
                data.put_comma().put_string(&member.id).put(":").put(&*member.info);
            }
            data.put("}").put_field("count", &members.len()).put("}");
        }
        self.internal("subscription_succeeded", Some(channel), data.put("}"));
    }

    pub fn event(&mut self, channel: &str, content: &Content) {
        match content.kind {
            Kind::Published | Kind::FromClient => Framing::WebSocket.wrap(self.out, |out| {
                out.put(r#"{"event":"#).put_string(content.name());
                out.put(r#","channel":"#).put_string(channel).put(r#","data":"#);
                if content.kind == Kind::FromClient {
                    out.put(content.data());
                } else {
                    content.put_data_as_string(out);
                }
                if let Some(id) = &content.extras().user_id {
                    out.put_field("user_id", id);
                }
                out.put("}");
            }),
            Kind::MemberAdded => self.member("member_added", channel, content),
            Kind::MemberRemoved => self.member("member_removed", channel, content),
            _ => {}
        }
    }

    pub fn frame(&mut self, text: &[u8]) {
        Framing::WebSocket.wrap(self.out, |out| {
            out.put(text);
        });
    }

    fn member(&mut self, event: &str, channel: &str, member: &Content) {
        let mut data = b"{".to_vec();
        let is_relay = self.protocol == Protocol::Relay;
        data.put_field("user_id", member.name());
        if is_relay {
            data.put_field("id", member.name());
        }
        if is_relay || member.kind == Kind::MemberAdded {
            data.put(r#","user_info":"#).put(member.data());
        }
        self.internal(event, Some(channel), data.put("}"));
    }

    pub fn control(
        &mut self,
        prefix: &str,
        event: &str,
        channel: Option<&str>,
        data: impl FnOnce(&mut Vec<u8>),
    ) {
        let prefix = if self.protocol == Protocol::Relay { "relay:" } else { prefix };
        Framing::WebSocket.wrap(self.out, |out| {
            out.put(r#"{"event":""#).put(prefix).put(event).put("\"");
            if let Some(channel) = channel {
                out.put_field("channel", channel);
            }
            data(out.put(r#","data":"#));
            out.put("}");
        });
    }
}
