//! Clients on real sockets.

use std::io::{BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use serde_json::{Value, json};
use tungstenite::{Message, WebSocket};

use super::credentials::{signed, socket_auth};
use super::http::{self, Response, read_chunk, text};
use super::process::Parkd;

/// Only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(30);

fn dial(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

pub struct Http(pub BufReader<TcpStream>);

impl Http {
    pub fn connect(address: SocketAddr) -> Self {
        Self(BufReader::new(dial(address)))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    pub fn response(&mut self) -> Response {
        Response::read(&mut self.0)
    }

    pub fn call(&mut self, request: impl AsRef<[u8]>) -> Response {
        self.send(request).response()
    }

    /// Everything up to the close.
    pub fn rest(&mut self) -> String {
        let mut rest = Vec::new();
        self.0.read_to_end(&mut rest).unwrap();
        String::from_utf8_lossy(&rest).into_owned()
    }
}

pub struct Socket(pub WebSocket<TcpStream>);

impl Socket {
    pub fn connect(address: SocketAddr, target: &str) -> Self {
        Self(tungstenite::client(format!("ws://{address}{target}"), dial(address)).unwrap().0)
    }

    pub fn send(&mut self, message: Value) {
        self.0.send(Message::text(message.to_string())).unwrap();
    }

    #[track_caller]
    pub fn text(&mut self) -> String {
        match self.0.read().unwrap() {
            Message::Text(text) => text.to_string(),
            other => panic!("expected text, got {other:?}"),
        }
    }

    #[track_caller]
    pub fn next(&mut self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    /// Skips to the close frame.
    pub fn close_reason(&mut self) -> (u16, String) {
        loop {
            if let Message::Close(frame) = self.0.read().unwrap() {
                return frame
                    .map_or((1005, String::new()), |f| (f.code.into(), f.reason.to_string()));
            }
        }
    }
}

pub const STREAMING: [&str; 3] = ["sse", "stream", "ws"];

/// A native subscription on any transport that stays open.
pub enum Records {
    Sse(Http),
    Lines(Http),
    Socket(Box<Socket>),
}

impl Records {
    pub fn open(address: SocketAddr, transport: &str, query: &str) -> Self {
        let target = format!("/app/app-key/{transport}?{query}");
        if transport == "ws" {
            return Self::Socket(Box::new(Socket::connect(address, &target)));
        }
        let mut connection = Http::connect(address);
        assert_eq!(connection.call(http::get(&target)).status, 200);
        if transport == "sse" { Self::Sse(connection) } else { Self::Lines(connection) }
    }

    pub fn next(&mut self) -> Value {
        match self {
            Self::Socket(socket) => socket.next(),
            Self::Lines(connection) => {
                let chunk = read_chunk(&mut connection.0).unwrap();
                assert_eq!(chunk.find(['\r', '\n']), Some(chunk.len() - 1));
                serde_json::from_str(&chunk).unwrap()
            }
            Self::Sse(connection) => {
                let chunk = read_chunk(&mut connection.0).unwrap();
                let [id, data, "", ""] = chunk.split(['\r', '\n']).collect::<Vec<_>>()[..] else {
                    panic!("not an id and one line of data: {chunk:?}");
                };
                let record: Value =
                    serde_json::from_str(data.strip_prefix("data: ").unwrap()).unwrap();
                assert_eq!(id.strip_prefix("id: "), record["cursor"].as_str());
                record
            }
        }
    }
}

/// A Pusher client, by hand, so that exact JSON types show.
pub struct Pusher {
    pub socket: Socket,
    pub id: String,
}

impl Pusher {
    pub fn connect(address: SocketAddr) -> Self {
        let mut socket = Socket::connect(address, "/app/app-key?protocol=7");
        let hello = socket.next();
        assert_eq!(hello["event"], "pusher:connection_established", "{hello}");
        Self { id: text(&inner(&hello)["socket_id"]).to_owned(), socket }
    }

    pub fn next(&mut self) -> Value {
        self.socket.next()
    }

    pub fn call(&mut self, event: &str, data: Value) -> Value {
        self.socket.send(json!({"event": event, "data": data}));
        self.next()
    }

    #[track_caller]
    pub fn subscribe(&mut self, channel: &str) -> &mut Self {
        let auth = socket_auth(&format!("{}:{channel}", self.id));
        assert_eq!(
            self.call("pusher:subscribe", json!({"channel": channel, "auth": auth})),
            json!({"event": "pusher_internal:subscription_succeeded", "channel": channel, "data": "{}"})
        );
        self
    }

    /// Returns the reply.
    pub fn join(&mut self, channel: &str, user: impl Into<Value>) -> Value {
        let data = json!({"user_id": user.into(), "user_info": {"a": 1}}).to_string();
        let auth = socket_auth(&format!("{}:{channel}:{data}", self.id));
        self.call(
            "pusher:subscribe",
            json!({"channel": channel, "auth": auth, "channel_data": data}),
        )
    }

    /// Returns the reply.
    pub fn sign_in(&mut self, user: Value) -> Value {
        let auth = socket_auth(&format!("{}::user::{user}", self.id));
        self.call("pusher:signin", json!({"auth": auth, "user_data": user.to_string()}))
    }

    pub fn trigger(&mut self, channel: &str, data: Value) {
        self.socket.send(json!({"event": "client-e", "channel": channel, "data": data}));
    }

    /// Shows that nothing arrived before the answer to a ping.
    #[track_caller]
    pub fn assert_quiet(&mut self) {
        assert_eq!(
            self.call("pusher:ping", json!({})),
            json!({"event": "pusher:pong", "data": "{}"})
        );
    }
}

/// A Pusher message's `data`, which must be JSON inside a string.
#[track_caller]
pub fn inner(message: &Value) -> Value {
    serde_json::from_str(text(&message["data"])).unwrap()
}

impl Parkd {
    pub fn connect(&self) -> Http {
        Http::connect(self.address)
    }

    pub fn call(&self, request: impl AsRef<[u8]>) -> Response {
        self.connect().call(request)
    }

    pub fn get(&self, target: &str) -> Response {
        self.call(http::get(target))
    }

    /// With the secret, under `/apps/app-id`.
    pub fn api(&self, method: &str, target: &str, body: &str) -> Response {
        self.call(http::request(method, &format!("/apps/app-id{target}"), &[http::BEARER], body))
    }

    /// With a Pusher signature, under `/apps/app-id`.
    pub fn signed(&self, method: &str, target: &str, body: &str) -> Response {
        self.call(signed(method, &format!("/apps/app-id{target}"), body))
    }

    /// Returns the event's id.
    #[track_caller]
    pub fn publish(&self, channel: &str, data: impl Into<Value>) -> String {
        text(&self.call(http::publish(&http::event(channel, data))).ok()["id"]).to_owned()
    }

    #[track_caller]
    pub fn short_poll(&self, query: &str) -> Value {
        self.get(&format!("/app/app-key/poll?wait=0&{query}")).ok()
    }

    /// A cursor at the present.
    pub fn cursor(&self, query: &str) -> String {
        text(&self.short_poll(query)["cursor"]).to_owned()
    }

    /// A cursor at the present, as a backend fetches it.
    pub fn backend_cursor(&self, query: &str) -> String {
        text(&self.api("GET", &format!("/cursor?{query}"), "").ok()["cursor"]).to_owned()
    }

    /// Returns once the subscription is ready.
    pub fn subscribe(&self, transport: &str, query: &str) -> Records {
        let mut records = Records::open(self.address, transport, query);
        assert_eq!(records.next()["event"], "parkd:ready");
        records
    }

    pub fn pusher(&self) -> Pusher {
        Pusher::connect(self.address)
    }
}
