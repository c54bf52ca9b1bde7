//! Every event, once and in order, or an explicit gap, while everything races.

use std::collections::HashMap;
use std::thread;

use serde_json::Value;

use crate::support::client::{Http, Records};
use crate::support::http::{event, get, publish, text};
use crate::support::process::Parkd;

const CHANNELS: usize = 12;
const PUBLISHERS: u64 = 4;
const EVENTS_EACH: usize = 600;
const SUBSCRIBERS: u64 = 8;

#[derive(Debug, PartialEq)]
enum Seen {
    Event(u64),
    Gap,
}

/// Follows its cursor while it drops connections and switches transport at random.
struct Subscriber {
    query: String,
    cursor: String,
    seen: HashMap<String, Vec<Seen>>,
    unfinished: usize,
    random: fastrand::Rng,
}

impl Subscriber {
    fn new(parkd: &Parkd, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let count = random.usize(1..=5);
        let channels = random.choose_multiple((0..CHANNELS).map(|n| format!("c{n}")), count);
        let query: String = channels.iter().map(|name| format!("channel={name}&")).collect();
        let seen = channels.into_iter().map(|name| (name, Vec::new())).collect();
        Self { cursor: parkd.cursor(&query), query, seen, unfinished: count, random }
    }

    fn follow(mut self, parkd: &Parkd) -> HashMap<String, Vec<Seen>> {
        let mut poller = parkd.connect();
        while self.unfinished > 0 {
            let query = format!("{}cursor={}", self.query, self.cursor);
            let poll = get(&format!("/app/app-key/poll?{query}"));
            match self.random.choice(["poll", "poll", "abandon", "sse", "stream", "ws"]).unwrap() {
                "abandon" => _ = parkd.connect().send(poll),
                "poll" => self.take_page(&poller.call(poll).ok()),
                transport => self.take_some(Records::open(parkd.address, transport, &query)),
            }
        }
        self.seen
    }

    fn take_page(&mut self, page: &Value) {
        for channel in page["gaps"].as_array().unwrap() {
            self.seen.get_mut(text(channel)).unwrap().push(Seen::Gap);
        }
        page["events"].as_array().unwrap().iter().for_each(|event| self.take_event(event));
        self.cursor = text(&page["cursor"]).to_owned();
    }

    fn take_some(&mut self, mut records: Records) {
        for _ in 0..self.random.usize(1..30) {
            let record = records.next();
            match text(&record["event"]) {
                "parkd:gap" => self.seen.get_mut(text(&record["channel"])).unwrap().push(Seen::Gap),
                "e" => self.take_event(&record),
                _ => {}
            }
            self.cursor = text(&record["cursor"]).to_owned();
            if self.unfinished == 0 {
                return;
            }
        }
    }

    fn take_event(&mut self, event: &Value) {
        let id = text(&event["id"]).parse().unwrap();
        self.seen.get_mut(text(&event["channel"])).unwrap().push(Seen::Event(id));
        self.unfinished -= usize::from(event["data"] == "end");
    }
}

fn send(connection: &mut Http, channel: usize, data: &str) -> (String, u64) {
    let channel = format!("c{channel}");
    let id = text(&connection.call(publish(&event(&channel, data))).ok()["id"]).parse().unwrap();
    (channel, id)
}

/// Returns the number of gaps.
fn race(shards: usize, config: &str) -> usize {
    let parkd = &Parkd::start(shards, config);
    let subscribers: Vec<_> = (0..SUBSCRIBERS).map(|seed| Subscriber::new(parkd, seed)).collect();
    let mut pusher = parkd.pusher();
    (0..CHANNELS).for_each(|n| _ = pusher.subscribe(&format!("c{n}")));

    let (mut published, seen) = thread::scope(|scope| {
        let following: Vec<_> =
            subscribers.into_iter().map(|s| scope.spawn(|| s.follow(parkd))).collect();
        let publisher = |seed| {
            scope.spawn(move || {
                let mut connection = parkd.connect();
                let mut random = fastrand::Rng::with_seed(seed);
                let mut next =
                    |n| send(&mut connection, random.usize(..CHANNELS), &format!("{seed} {n}"));
                (0..EVENTS_EACH).map(&mut next).collect::<Vec<_>>()
            })
        };
        let publishers: Vec<_> = (0..PUBLISHERS).map(publisher).collect();
        let mut published: Vec<_> =
            publishers.into_iter().flat_map(|p| p.join().unwrap()).collect();
        published.extend((0..CHANNELS).map(|channel| send(&mut parkd.connect(), channel, "end")));
        (published, following.into_iter().flat_map(|s| s.join().unwrap()).collect::<Vec<_>>())
    });
    published.sort();

    let mut gaps = 0;
    for (channel, seen) in seen {
        let mut ids = published.iter().filter(|(name, _)| *name == channel).map(|(_, id)| *id);
        for (index, item) in seen.iter().enumerate() {
            match *item {
                Seen::Gap => gaps += 1,
                Seen::Event(id) if index > 0 && seen[index - 1] == Seen::Gap => {
                    assert_ne!(ids.next(), Some(id), "a needless gap on {channel}");
                    assert!(ids.any(|next| next == id), "{id} on {channel} is out of order");
                }
                Seen::Event(id) => assert_eq!(ids.next(), Some(id), "on {channel}"),
            }
        }
        assert_eq!(ids.next(), None);
    }

    let mut latest = HashMap::new();
    for _ in &published {
        let message = pusher.next();
        if let Some((publisher, n)) = text(&message["data"]).split_once(' ') {
            let n: usize = n.parse().unwrap();
            assert!(
                latest.insert((message["channel"].to_string(), publisher.to_owned()), n) < Some(n)
            );
        }
    }
    pusher.assert_quiet();
    gaps
}

#[test]
fn with_enough_history_nothing_is_lost() {
    for shards in [1, 4] {
        assert_eq!(race(shards, "history.events = 10000"), 0);
    }
}

#[test]
fn with_tiny_rings_nothing_is_lost() {
    assert_eq!(race(4, "ring_capacity = 2\nhistory.events = 10000"), 0);
}

#[test]
fn with_little_history_every_loss_is_a_gap() {
    for (shards, rings) in [(1, 512), (4, 512), (4, 2)] {
        assert!(race(shards, &format!("ring_capacity = {rings}\nhistory.events = 1")) > 0);
    }
}
