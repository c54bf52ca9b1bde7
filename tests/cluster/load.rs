//! Publishers and subscribers on several nodes, and the check of the promise. It knows nothing of
//! the backend: a case starts the nodes and causes the trouble.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::{Value, json};
use tungstenite::Message;

use crate::support::client::Pusher;
use crate::support::http::text;
use crate::support::process::{Parkd, eventually};

pub const CHANNELS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
/// History is long enough that every gap is the backend's doing.
pub const CONFIG: &str = "history.events = 100000";
const NODES: usize = 3;

pub struct Load<'a> {
    start_node: &'a (dyn Fn(usize) -> Parkd + Sync),
    nodes: Mutex<Vec<Parkd>>,
    client: reqwest::blocking::Client,
    attempts: AtomicUsize,
    accepted: [AtomicUsize; CHANNELS.len()],
    is_over: AtomicBool,
}

#[derive(Debug, Default)]
pub struct Outcome {
    /// Acknowledged events that a subscriber did not get, summed over the subscribers.
    pub lost: usize,
    pub gaps: usize,
    /// Gaps for a subscriber that had missed nothing on that channel.
    pub needless_gaps: usize,
    /// Pusher clients that were told to reconnect. There is one on each node.
    pub closed: usize,
    pub accepted_share: f64,
}

struct Acknowledged {
    data: String,
    /// When the attempt that was acknowledged began.
    sent_at: Instant,
}

enum Seen {
    Event { id: u64, data: String },
    Gap(Instant),
}

type History = HashMap<String, Vec<Seen>>;

/// Ends the load also when a case panics.
struct EndOnDrop<'a>(&'a AtomicBool);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn body_of(request: reqwest::blocking::RequestBuilder) -> Option<String> {
    request.send().ok()?.error_for_status().ok()?.text().ok()
}

impl Load<'_> {
    /// Runs `trouble` under load, and panics if the promise was broken.
    pub fn run(start_node: impl Fn(usize) -> Parkd + Sync, trouble: impl FnOnce(&Load)) -> Outcome {
        _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let client = reqwest::blocking::Client::builder().no_proxy();
        let load = &Load {
            start_node: &start_node,
            nodes: Mutex::new((0..NODES).map(&start_node).collect()),
            client: client.timeout(Duration::from_secs(5)).build().unwrap(),
            attempts: 0.into(),
            accepted: Default::default(),
            is_over: false.into(),
        };
        let is_read = &AtomicBool::new(false);
        let cursor = &text(&load.poll(0, "wait=0").unwrap()["cursor"]).to_owned();
        let outcome = thread::scope(|scope| {
            let _guards = [EndOnDrop(&load.is_over), EndOnDrop(is_read)];
            let followers =
                [0, 1, 2].map(|node| scope.spawn(move || load.follow(node, cursor, is_read)));
            let listeners = [0, 1, 2].map(|node| {
                let mut client = Pusher::connect(load.address(node));
                client.subscribe(CHANNELS[node]);
                scope.spawn(move || is_closed(client))
            });
            let publishers: Vec<_> = (0..CHANNELS.len())
                .map(|channel| scope.spawn(move || load.publish_all(channel)))
                .collect();
            load.recover();
            trouble(load);
            load.recover();
            load.is_over.store(true, Relaxed);
            let published: Vec<_> = publishers.into_iter().map(|it| it.join().unwrap()).collect();
            let accepted: usize = published.iter().map(Vec::len).sum();
            let accepted_share = accepted as f64 / load.attempts.load(Relaxed) as f64;
            for channel in CHANNELS {
                eventually(|| load.publish(0, channel, "end"));
            }
            eventually(|| followers.iter().all(|it| it.is_finished()));
            let mut histories = Vec::from(followers.map(|it| it.join().unwrap()));
            // This one was offline all the while.
            histories.push(load.follow(NODES - 1, cursor, is_read));
            let closed = listeners.into_iter().map(|it| usize::from(it.join().unwrap())).sum();
            let mut outcome = Outcome { accepted_share, closed, ..Outcome::default() };
            for history in &histories {
                for (channel, acknowledged) in CHANNELS.iter().zip(&published) {
                    check(channel, &history[*channel], acknowledged, &mut outcome);
                }
            }
            outcome
        });
        println!("{}: {outcome:.3?}", thread::current().name().unwrap_or_default());
        outcome
    }

    /// Waits until all nodes serve and every channel has had more events.
    pub fn recover(&self) {
        self.nodes
            .lock()
            .unwrap()
            .iter()
            .map(|node| node.address)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|address| {
                eventually(|| {
                    body_of(self.client.get(format!("http://{address}/ready"))).is_some()
                });
            });
        self.go_on();
    }

    pub fn go_on(&self) {
        let before = self.accepted.each_ref().map(|count| count.load(Relaxed));
        eventually(|| {
            self.accepted.iter().zip(before).all(|(now, before)| now.load(Relaxed) > before + 20)
        });
    }

    /// Kills a node, and puts a new one in its place.
    pub fn replace(&self, node: usize) {
        self.signal(node, Signal::KILL);
        let fresh = (self.start_node)(node);
        self.nodes.lock().unwrap()[node] = fresh;
    }

    pub fn signal(&self, node: usize, signal: Signal) {
        self.nodes.lock().unwrap()[node].signal(signal);
    }

    pub fn address(&self, node: usize) -> SocketAddr {
        self.nodes.lock().unwrap()[node].address
    }

    /// Repeats each event with its key, on any node, until it is acknowledged.
    fn publish_all(&self, channel: usize) -> Vec<Acknowledged> {
        let mut acknowledged = Vec::new();
        while !self.is_over.load(Relaxed) {
            let data = acknowledged.len().to_string();
            let sent_at = Instant::now();
            self.attempts.fetch_add(1, Relaxed);
            if self.publish(fastrand::usize(..NODES), CHANNELS[channel], &data) {
                self.accepted[channel].fetch_add(1, Relaxed);
                acknowledged.push(Acknowledged { data, sent_at });
            }
            thread::sleep(Duration::from_millis(5));
        }
        acknowledged
    }

    fn publish(&self, node: usize, channel: &str, data: &str) -> bool {
        let body = json!({"channel": channel, "event": "e", "data": data, "idempotency_key": data});
        let request = self.client.post(format!("http://{}/apps/app-id/events", self.address(node)));
        body_of(request.bearer_auth("app-secret").body(body.to_string())).is_some()
    }

    fn poll(&self, node: usize, query: &str) -> Option<Value> {
        let channels: String = CHANNELS.iter().map(|name| format!("channel={name}&")).collect();
        let url = format!("http://{}/app/app-key/poll?{channels}{query}", self.address(node));
        serde_json::from_str(&body_of(self.client.get(url))?).ok()
    }

    fn follow(&self, node: usize, cursor: &str, is_abandoned: &AtomicBool) -> History {
        let mut cursor = cursor.to_owned();
        let mut history = History::new();
        let mut ended = HashSet::new();
        while ended.len() < CHANNELS.len() && !is_abandoned.load(Relaxed) {
            thread::sleep(Duration::from_millis(10));
            let Some(page) = self.poll(node, &format!("wait=0.5&cursor={cursor}")) else {
                continue;
            };
            for channel in page["gaps"].as_array().unwrap() {
                history
                    .entry(text(channel).to_owned())
                    .or_default()
                    .push(Seen::Gap(Instant::now()));
            }
            for event in page["events"].as_array().unwrap() {
                let channel = text(&event["channel"]).to_owned();
                let data = text(&event["data"]).to_owned();
                ended.extend((data == "end").then(|| channel.clone()));
                let id = text(&event["id"]).parse().unwrap();
                history.entry(channel).or_default().push(Seen::Event { id, data });
            }
            cursor = text(&page["cursor"]).to_owned();
        }
        history
    }
}

/// Reads up to the last event. A client whose node is killed was not closed by it.
fn is_closed(mut client: Pusher) -> bool {
    loop {
        match client.socket.0.read() {
            Ok(Message::Close(_)) => return true,
            Ok(Message::Text(text)) if text.contains("end") => return false,
            Ok(_) => {}
            Err(_) => return false,
        }
    }
}

fn check(channel: &str, history: &[Seen], acknowledged: &[Acknowledged], outcome: &mut Outcome) {
    let mut last_id = 0;
    let mut gaps = Vec::new();
    let mut since_gap = HashSet::new();
    let mut received = HashSet::new();
    for seen in history {
        match seen {
            // A key is lost together with its event, so a retry may then make a new event.
            Seen::Gap(at) => {
                gaps.push(*at);
                since_gap.clear();
            }
            Seen::Event { id, data } => {
                assert!(*id > last_id, "{data} on {channel} came again or late");
                assert!(since_gap.insert(data), "{data} on {channel} was published twice");
                last_id = *id;
                received.insert(data);
            }
        }
    }
    let lost: Vec<_> =
        acknowledged.iter().filter(|event| !received.contains(&event.data)).collect();
    for event in &lost {
        let is_told = gaps.iter().any(|at| *at > event.sent_at);
        assert!(is_told, "{} on {channel} was lost without a gap", event.data);
    }
    outcome.lost += lost.len();
    outcome.gaps += gaps.len();
    outcome.needless_gaps += if lost.is_empty() { gaps.len() } else { 0 };
}

impl Outcome {
    #[track_caller]
    pub fn assert_seamless(&self) {
        assert_eq!((self.lost, self.gaps, self.closed), (0, 0, 0), "{self:?}");
    }
}

/// Trouble that any backend has to take without a gap.
pub fn kill_and_pause_nodes(load: &Load) {
    load.replace(0);
    load.recover();
    load.signal(1, Signal::STOP);
    thread::sleep(Duration::from_millis(2500));
    load.signal(1, Signal::CONT);
    load.recover();
}
