//! Every way in which a client can subscribe or publish, behind one interface.

use serde_json::{Value, json};

use crate::support::credentials::{hex, jwt, mac};
use crate::support::http::{get, request, upgrade};
use crate::support::simulation::{Client, START_SECONDS, Simulation, frame};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Poll,
    PollBody,
    Sse,
    Lines,
    SocketUrl,
    SocketCommand,
    Pusher,
    PusherFallback,
    PushStreamPoll,
    PushStreamStream,
    PushStreamEventSource,
    PushStreamSocket,
    Rts,
    Golongpoll,
}

use Way::*;

pub const ALL: [Way; 14] = [
    Poll,
    PollBody,
    Sse,
    Lines,
    SocketUrl,
    SocketCommand,
    Pusher,
    PusherFallback,
    PushStreamPoll,
    PushStreamStream,
    PushStreamEventSource,
    PushStreamSocket,
    Rts,
    Golongpoll,
];

pub const MOUNTS: &str = "mounts = [
    { preset = 'push-stream', websocket_allow_publish = true },
    { preset = 'rts' },
    { preset = 'golongpoll' },
]\n";
pub const TOKEN_SECONDS: u64 = 20;

impl Way {
    pub fn is_pusher(self) -> bool {
        matches!(self, Pusher | PusherFallback)
    }

    /// Whether it can add channels to an open connection.
    pub fn takes_commands(self) -> bool {
        matches!(self, SocketUrl | SocketCommand | Pusher | PusherFallback)
    }

    pub fn is_poll(self) -> bool {
        matches!(self, Poll | PollBody | PushStreamPoll | Golongpoll)
    }
}

/// Who a client is, and where it comes from.
#[derive(Clone)]
pub struct Visitor {
    pub secret: &'static str,
    pub user: String,
    pub address: &'static str,
    pub origin: &'static str,
}

impl Default for Visitor {
    fn default() -> Self {
        Self { secret: "app-secret", user: "7".into(), address: "10.0.0.1", origin: "good.test" }
    }
}

impl Visitor {
    fn token(&self) -> String {
        let exp = START_SECONDS + TOKEN_SECONDS;
        jwt("HS256", self.secret, json!({"exp": exp, "channels": ["*"], "sub": self.user}))
    }

    fn open(&self, sim: &mut Simulation, request: String) -> Client {
        let arrival = parkd::internals::Arrival { is_tls: false, peer: self.address.parse().ok() };
        let client = sim.accept(1, arrival);
        let origin = format!("\r\nOrigin: https://{}\r\n", self.origin);
        sim.write(client, request.replacen("\r\n", &origin, 1));
        sim.run();
        client
    }
}

pub struct Subscriber {
    pub client: Client,
    way: Way,
    visitor: Visitor,
    socket_id: String,
}

impl Subscriber {
    pub fn open(sim: &mut Simulation, way: Way, visitor: &Visitor, channel: &str) -> Self {
        let token = visitor.token();
        let native = |route| format!("/app/app-key/{route}?channel={channel}&auth_token={token}");
        let mounted = |route| format!("/{route}/{channel}?auth_token={token}");
        let opening = match way {
            Poll => get(&(native("poll") + "&wait=110")),
            PollBody => {
                let body = json!({"channels": [channel], "auth_token": token, "wait": 110});
                request("POST", "/app/app-key/poll", &[], &body.to_string())
            }
            Sse => get(&native("sse")),
            Lines => get(&native("stream")),
            SocketUrl => upgrade(&native("ws")),
            SocketCommand => upgrade("/app/app-key/ws"),
            Pusher => upgrade("/app/app-key"),
            PusherFallback => {
                request("POST", &tunnel(sim.socket_count(), "xhr_streaming"), &[], "")
            }
            PushStreamPoll => get(&mounted("lp")),
            PushStreamStream => get(&mounted("sub")),
            PushStreamEventSource => get(&mounted("ev")),
            PushStreamSocket => upgrade(&mounted("ws")),
            Rts => upgrade(&mounted("websocket")),
            Golongpoll => {
                get(&format!("/events?timeout=110&category={channel}&auth_token={token}"))
            }
        };
        let client = visitor.open(sim, opening);
        let greeting = sim.read_text(client);
        let after_name = greeting.split_once("socket_id").map_or("", |(_, rest)| rest);
        let socket_id = after_name.split(['\\', '"', ':']).find(|it| !it.is_empty());
        let socket_id = socket_id.unwrap_or_default().to_owned();
        let subscriber = Self { client, way, visitor: visitor.clone(), socket_id };
        if way.is_pusher() && visitor.user.len() <= 128 {
            let user = json!({"id": visitor.user}).to_string();
            let data =
                json!({"auth": subscriber.sign(&format!(":user::{user}")), "user_data": user});
            subscriber.send(sim, json!({"event": "pusher:signin", "data": data}));
        }
        if way == SocketCommand {
            subscriber.send(sim, json!({"command": "token", "auth_token": token}));
        }
        if way.takes_commands() && way != SocketUrl {
            subscriber.subscribe(sim, channel, json!({}));
        }
        sim.read(client);
        subscriber
    }

    /// It shows the credential that it came with. `more` are further fields of the message.
    pub fn subscribe(&self, sim: &mut Simulation, channel: &str, mut more: Value) {
        more["channel"] = channel.into();
        if self.way.is_pusher() {
            more["auth"] = self.sign(channel).into();
            self.send(sim, json!({"event": "pusher:subscribe", "data": more}));
        } else {
            more["command"] = "subscribe".into();
            self.send(sim, more);
        }
    }

    pub fn unsubscribe(&self, sim: &mut Simulation, channel: &str) {
        match self.way.is_pusher() {
            true => {
                self.send(sim, json!({"event": "pusher:unsubscribe", "data": {"channel": channel}}))
            }
            false => self.send(sim, json!({"command": "unsubscribe", "channel": channel})),
        }
    }

    /// Sends a client event in the way that goes with its transport.
    pub fn publish(&self, sim: &mut Simulation, channel: &str, data: &str) {
        let mut event = json!({"event": "client-e", "channel": channel, "data": data});
        match self.way {
            Pusher | PusherFallback => self.send(sim, event),
            SocketUrl | SocketCommand => {
                event["command"] = "publish".into();
                self.send(sim, event);
            }
            PushStreamSocket => self.send(sim, data.into()),
            _ => {
                event["auth_token"] = self.visitor.token().into();
                self.post(sim, "/app/app-key/publish", event);
            }
        }
    }

    /// Publishes to the channel, and returns whether the event arrives.
    pub fn hears(&self, sim: &mut Simulation, channel: &str) -> bool {
        sim.publish(channel, "are you there");
        sim.read_text(self.client).contains("are you there")
    }

    fn send(&self, sim: &mut Simulation, message: Value) {
        if self.way == PusherFallback {
            return self.post(sim, &tunnel(self.client, "xhr_send"), json!([message.to_string()]));
        }
        sim.write(self.client, frame(0x81, message.to_string().as_bytes()));
        sim.run();
    }

    fn post(&self, sim: &mut Simulation, target: &str, body: Value) {
        let client = self.visitor.open(sim, request("POST", target, &[], &body.to_string()));
        sim.reset(client);
    }

    fn sign(&self, subject: &str) -> String {
        let signature = mac(self.visitor.secret, &format!("{}:{subject}", self.socket_id));
        format!("app-key:{}", hex(&signature))
    }
}

fn tunnel(client: Client, action: &str) -> String {
    format!("/app/app-key/0/{client}/{action}")
}
