//! Simulated publishers that retry with a key until they are acknowledged, and pollers that follow
//! their cursors and check the promise. Both survive the loss of their server.

use fastrand::Rng;
use serde_json::{Value, json};

use super::http::{Response, get, publish, text};
use super::promise::Expectation;
use super::simulation::{Client, Simulation};

pub const CHANNELS: usize = 4;

#[derive(Default)]
pub struct Publisher {
    /// The number of the event that is being published, and so how many were acknowledged.
    pub next: u32,
    pub client: Option<Client>,
}

#[derive(Default)]
pub struct Poller {
    pub expected: [Expectation; CHANNELS],
    /// Whether a gap may be followed by events that it has had before.
    pub may_rewind: bool,
    /// The number and the id of each channel's last event, and whether a gap has come since.
    pub last: [Option<(u32, String, bool)>; CHANNELS],
    pub cursor: String,
    pub client: Option<Client>,
}

fn send(sim: &mut Simulation, random: &mut Rng, request: String) -> Client {
    let client = sim.connect(random.usize(..sim.engines.len()));
    sim.write(client, request);
    client
}

fn receive(sim: &mut Simulation, slot: &mut Option<Client>) -> Option<Response> {
    let client = slot.take_if(|client| !sim.socket(*client).received.is_empty())?;
    let response = sim.read_with(client, |mut bytes| Response::read(&mut bytes));
    sim.reset(client);
    Some(response)
}

impl Publisher {
    /// Sends the next request, or takes the answer to the last.
    pub fn act(&mut self, sim: &mut Simulation, random: &mut Rng, channel: usize) {
        if self.client.is_some() {
            return self.take_answer(sim);
        }
        let filler = "x".repeat(if random.u32(..12) == 0 { 40_000 } else { random.usize(..600) });
        let body = json!({"channel": format!("c{channel}"), "event": "e", "data": [self.next, filler], "idempotency_key": self.next.to_string()});
        self.client = Some(send(sim, random, publish(&body.to_string())));
    }

    pub fn take_answer(&mut self, sim: &mut Simulation) {
        if let Some(response) = receive(sim, &mut self.client) {
            assert!(matches!(response.status, 200 | 503), "{}", response.body);
            self.next += u32::from(response.status == 200);
        }
    }
}

impl Poller {
    pub fn act(&mut self, sim: &mut Simulation, random: &mut Rng, publishers: &[Publisher]) {
        if self.client.is_some() {
            return self.take_answer(sim, publishers);
        }
        let channels: String =
            (0..CHANNELS).map(|channel| format!("&channel=c{channel}")).collect();
        let wait = if self.cursor.is_empty() { 0 } else { random.u32(..2) };
        let request =
            get(&format!("/app/app-key/poll?wait={wait}&cursor={}{channels}", self.cursor));
        self.client = Some(send(sim, random, request));
    }

    pub fn take_answer(&mut self, sim: &mut Simulation, publishers: &[Publisher]) {
        let Some(response) = receive(sim, &mut self.client).filter(|it| it.status != 503) else {
            return;
        };
        let page = response.ok();
        let index = |name: &Value| text(name)[1..].parse::<usize>().unwrap();
        for channel in page["gaps"].as_array().unwrap().iter().map(index) {
            // The event that is being published may have been stored and lost as well.
            self.expected[channel].see_gap(publishers[channel].next + 1);
            if let Some((.., has_gap)) = &mut self.last[channel] {
                *has_gap = true;
            }
            if self.may_rewind {
                self.expected[channel].rewind();
            }
        }
        for event in page["events"].as_array().unwrap() {
            let channel = index(&event["channel"]);
            let number = event["data"][0].as_u64().unwrap() as u32;
            let id = text(&event["id"]).to_owned();
            // A key is lost together with its event, so a retry may then make a new event.
            let is_retry = matches!(&self.last[channel], Some((last, last_id, true)) if *last == number && *last_id != id);
            if !is_retry || self.expected[channel].next <= number {
                self.expected[channel].see(number);
            }
            self.last[channel] = Some((number, id, false));
        }
        self.cursor = text(&page["cursor"]).to_owned();
    }

    pub fn gaps(&self) -> usize {
        self.expected.iter().map(|expected| expected.gaps).sum()
    }
}
