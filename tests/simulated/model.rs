//! The promise, checked against a model while shards, rings, sockets and clocks misbehave.
//!
//! `SEED=7 cargo test --test simulated model` repeats one run.

use crate::support::promise::Expectation;
use std::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use crate::support::http::{Response, event, get, publish, request, resume_headers, text, upgrade};
use crate::support::process::mount;
use crate::support::simulation::{Client, Simulation, for_each_seed, frame};

const SEEDS: u64 = 300;
const STEPS: usize = 1500;
const CHANNELS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Poll,
    Stream,
    PushStream,
    Pusher,
}

struct Subscriber {
    way: Way,
    channels: Vec<usize>,
    expected: [Expectation; CHANNELS],
    cursor: String,
    client: Option<Client>,
    input: Vec<u8>,
    /// How many events each channel had been sent when it last acted.
    sent: [u32; CHANNELS],
}

struct World {
    sim: Simulation,
    random: Rng,
    /// Each channel's publisher, and the requests it has sent on its one connection.
    publishers: [(Client, u32); CHANNELS],
    subscribers: Vec<Subscriber>,
}

impl Subscriber {
    fn new(sim: &mut Simulation, random: &mut Rng) -> Self {
        let way = random.choice([Way::Poll, Way::Stream, Way::PushStream, Way::Pusher]).unwrap();
        let count = random.usize(1..=CHANNELS);
        let channels = random.choose_multiple(0..CHANNELS, count);
        let mut new = Self {
            way,
            channels,
            expected: Default::default(),
            cursor: String::new(),
            client: None,
            input: Vec::new(),
            sent: [0; CHANNELS],
        };
        match way {
            Way::PushStream => {
                new.cursor = resume_headers(&sim.call(0, get(&format!("/poll{}", new.list("/c")))))
            }
            Way::Poll | Way::Stream => new.cursor = sim.cursor(&new.list("&channel=c")),
            Way::Pusher => {
                let client = sim.open(random.usize(..sim.engines.len()), upgrade("/app/app-key"));
                for channel in &new.channels {
                    sim.write(client, frame(0x81, format!(r#"{{"event":"pusher:subscribe","data":{{"channel":"c{channel}"}}}}"#).as_bytes()));
                }
                sim.read(client);
                new.client = Some(client);
            }
        }
        new
    }

    fn list(&self, before_each: &str) -> String {
        self.channels.iter().map(|channel| format!("{before_each}{channel}")).collect()
    }

    fn act(
        &mut self,
        sim: &mut Simulation,
        random: &mut Rng,
        publishers: &[(Client, u32); CHANNELS],
    ) {
        self.sent = publishers.map(|(_, sent)| sent);
        let Some(client) = self.client else { return self.connect(sim, random) };
        sim.read_with(client, |bytes| self.input.extend_from_slice(bytes));
        let is_over = match self.way {
            Way::Stream | Way::Pusher => {
                self.take_records();
                self.way == Way::Stream && sim.is_closed(client)
            }
            Way::Poll | Way::PushStream => self.take_response(),
        };
        if is_over {
            self.disconnect(sim);
        }
    }

    fn connect(&mut self, sim: &mut Simulation, random: &mut Rng) {
        let query = format!("cursor={}{}", self.cursor, self.list("&channel=c"));
        let request = match self.way {
            Way::Poll => get(&format!("/app/app-key/poll?wait=2&{query}")),
            Way::Stream => {
                get(&format!("/app/app-key/stream?{query}")).replace("HTTP/1.1", "HTTP/1.0")
            }
            _ => request("GET", &format!("/lp{}", self.list("/c")), &[&self.cursor], ""),
        };
        let client = sim.connect(random.usize(..sim.engines.len()));
        sim.socket(client).capacity = random.choice([97, 400, usize::MAX]).unwrap();
        let (start, end) = request.split_at(random.usize(1..request.len()));
        [start, end].iter().for_each(|part| sim.write(client, part));
        self.client = Some(client);
    }

    /// Pusher cannot resume, so its clients stay.
    fn disconnect(&mut self, sim: &mut Simulation) {
        if let Some(client) = self.client.take_if(|_| self.way != Way::Pusher) {
            sim.reset(client);
            self.input.clear();
        }
    }

    fn take_records(&mut self) {
        let (delimiter, opening) =
            if self.way == Way::Stream { (b'\n', "{\"") } else { (b'}', "{\"event\"") };
        while let Some(end) = self.input.iter().position(|&byte| byte == delimiter) {
            let piece = String::from_utf8_lossy(self.input.drain(..=end).as_slice()).into_owned();
            let Some(start) = piece.find(opening) else { continue };
            let record: Value = serde_json::from_str(&piece[start..]).unwrap();
            match text(&record["event"]) {
                "e" => self.see(text(&record["data"])),
                "parkd:gap" => self.see_gap(text(&record["channel"])),
                _ => {}
            }
            self.cursor = record["cursor"].as_str().unwrap_or_default().to_owned();
        }
    }

    fn take_response(&mut self) -> bool {
        let Some(head) = self.input.windows(4).position(|bytes| bytes == b"\r\n\r\n") else {
            return false;
        };
        let length = Response::read_head(&mut &self.input[..])
            .header("content-length")
            .map_or(0, |text| text.parse().unwrap());
        if self.input.len() < head + 4 + length {
            return false;
        }
        let response = Response::read(&mut &self.input[..]);
        if self.way == Way::PushStream {
            response
                .header("x-parkd-gap")
                .iter()
                .flat_map(|list| list.split(", "))
                .for_each(|channel| self.see_gap(channel));
            response.body.split_whitespace().for_each(|data| self.see(data));
            self.cursor = resume_headers(&response);
        } else {
            let page = response.ok();
            page["gaps"].as_array().unwrap().iter().for_each(|channel| self.see_gap(text(channel)));
            page["events"]
                .as_array()
                .unwrap()
                .iter()
                .for_each(|event| self.see(text(&event["data"])));
            self.cursor = text(&page["cursor"]).to_owned();
        }
        true
    }

    fn see_gap(&mut self, channel: &str) {
        let channel: usize = channel[1..].parse().unwrap();
        self.expected[channel].see_gap(self.sent[channel]);
    }

    fn see(&mut self, data: &str) {
        let (channel, number) = data.split_once(':').unwrap();
        self.expected[channel.parse::<usize>().unwrap()].see(number.parse().unwrap());
    }

    fn gaps(&self) -> usize {
        self.expected.iter().map(|expected| expected.gaps).sum()
    }
}

fn publish_next(sim: &mut Simulation, publishers: &mut [(Client, u32)], channel: usize) {
    let (client, sent) = &mut publishers[channel];
    sim.write(*client, publish(&event(&format!("c{channel}"), format!("{channel}:{sent}"))));
    *sent += 1;
}

impl World {
    fn step(&mut self) {
        let Self { sim, random, publishers, subscribers } = self;
        let subscriber = random.choice(subscribers.iter_mut()).unwrap();
        let channel = random.usize(..CHANNELS);
        match random.u32(..1000) {
            0..150 => {
                publish_next(sim, publishers, channel);
            }
            // Low shards get more turns, so that the others' rings fill.
            150..600 => {
                _ = sim.step(
                    random.usize(..sim.engines.len()).min(random.usize(..sim.engines.len() + 2)),
                )
            }
            600..950 => subscriber.act(sim, random, publishers),
            950..975 => subscriber.disconnect(sim),
            975..993 => {
                sim.skip(Duration::from_millis(random.u64(..150)));
            }
            993..997 => sim.now.unix_micros -= random.u64(..2_000_000),
            _ => sim.advance_seconds(random.u64(..8)),
        }
    }
}

/// Returns the number of gaps.
fn run(seed: u64) -> usize {
    let mut random = Rng::with_seed(seed);
    let history = random
        .choice([
            "events = 9999\nttl = '1d'",
            "events = 0",
            "events = 3",
            "ttl = '1s'",
            "memory = '4KiB'",
        ])
        .unwrap();
    let rings = random.choice([1, 2, 512]).unwrap();
    let push_stream =
        mount("push-stream", "message_template = '~text~ '\nlongpolling_connection_ttl = 2");
    let mut sim = Simulation::new(
        random.usize(1..=8),
        &format!("ring_capacity = {rings}\n[history]\n{history}\n{push_stream}"),
    );
    let subscribers =
        (0..random.usize(1..7)).map(|_| Subscriber::new(&mut sim, &mut random)).collect();
    let publishers = [(); CHANNELS].map(|()| (sim.connect(random.usize(..sim.engines.len())), 0));
    let mut world = World { sim, random, publishers, subscribers };
    (0..STEPS).for_each(|_| world.step());

    let World { mut sim, mut random, mut publishers, mut subscribers } = world;
    for subscriber in &mut subscribers {
        // A gap excuses what came before it, so each channel must deliver a new event.
        for channel in subscriber.channels.clone() {
            let has_new_event = (0..2000).any(|round| {
                if round % 20 == 5 {
                    publish_next(&mut sim, &mut publishers, channel);
                }
                sim.advance(Duration::from_millis(10));
                subscriber.act(&mut sim, &mut random, &publishers);
                round >= 5 && subscriber.expected[channel].next == publishers[channel].1
            });
            assert!(has_new_event, "{:?} never got the last event", subscriber.way);
        }
        assert!(
            subscriber.gaps() == 0 || !history.contains("9999"),
            "a gap although history held everything"
        );
    }
    for (client, sent) in publishers {
        assert_eq!(sim.read_text(client).matches("200 OK").count(), sent as usize);
        sim.reset(client);
    }
    subscribers
        .iter()
        .filter_map(|subscriber| subscriber.client)
        .for_each(|client| sim.reset(client));
    sim.advance_seconds(2 * 86_400);
    assert_eq!((sim.connection_count(), sim.channel_count()), (0, 0));
    subscribers.iter().map(Subscriber::gaps).sum()
}

#[test]
fn the_promise_holds_for_every_seed() {
    let gaps = for_each_seed(SEEDS, run);
    let total: usize = gaps.iter().sum();
    assert!(gaps.len() == 1 || total > 1000, "only {total} gaps, so the runs are too kind");
}
