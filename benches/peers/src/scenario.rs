//! The loads.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    WebSocket,
    Sse,
    Poll,
}

#[derive(Clone, Copy)]
pub struct Scenario {
    pub name: &'static str,
    pub transport: Transport,
    pub subscribers: usize,
    /// The subscribers are spread over this many channels, which get the events.
    pub channels: usize,
    /// Each subscriber also follows this many quiet channels. The first is its own.
    pub quiet_channels: usize,
    pub publishers: usize,
    /// At most this many events are published and not yet seen by all their subscribers.
    pub window: usize,
    pub events_per_request: usize,
    /// How many requests a publisher sends together, without waiting for their responses.
    pub pipeline: usize,
    /// The run ends early after this many.
    pub events: usize,
    pub payload_bytes: usize,
    pub uses_tls: bool,
    pub compresses: bool,
    /// It measures what an idle subscriber costs, and publishes only to check that they are there.
    pub is_parking: bool,
}

const BROADCAST: Scenario = Scenario {
    name: "broadcast",
    transport: Transport::WebSocket,
    subscribers: 10_000,
    channels: 1,
    quiet_channels: 0,
    publishers: 1,
    window: 1,
    events_per_request: 1,
    pipeline: 1,
    events: 1000,
    payload_bytes: 100,
    uses_tls: false,
    compresses: false,
    is_parking: false,
};
const PARK: Scenario =
    Scenario { subscribers: 15_000, channels: 15_000, events: 200, is_parking: true, ..BROADCAST };
const BURST: Scenario =
    Scenario { subscribers: 1000, publishers: 64, window: 256, events: 40_000, ..BROADCAST };
const TEN: Scenario = Scenario { quiet_channels: 9, ..BURST };
const UNICAST: Scenario =
    Scenario { channels: 10_000, publishers: 64, window: 256, events: 120_000, ..BROADCAST };
const BUSY_BACKEND: Scenario = Scenario { publishers: 16, events: 200_000, ..UNICAST };
const POLL: Scenario = Scenario {
    transport: Transport::Poll,
    subscribers: 5000,
    channels: 50,
    publishers: 8,
    window: 8,
    events: 20_000,
    ..BROADCAST
};

pub const SCENARIOS: [Scenario; 16] = [
    Scenario { name: "park-ws", ..PARK },
    Scenario { name: "park-poll", transport: Transport::Poll, ..PARK },
    Scenario { name: "park-tls", subscribers: 3000, channels: 3000, uses_tls: true, ..PARK },
    BROADCAST,
    Scenario { name: "burst", ..BURST },
    Scenario {
        name: "burst-4k",
        publishers: 16,
        window: 16,
        events: 5000,
        payload_bytes: 4096,
        ..BURST
    },
    Scenario { name: "burst-tls", uses_tls: true, ..BURST },
    Scenario { name: "burst-inbox", quiet_channels: 1, ..BURST },
    Scenario { name: "burst-ten", ..TEN },
    Scenario { name: "burst-ten-sse", transport: Transport::Sse, window: 64, ..TEN },
    Scenario {
        name: "burst-ten-deflate",
        window: 16,
        payload_bytes: 1000,
        compresses: true,
        ..TEN
    },
    Scenario { name: "unicast", ..UNICAST },
    Scenario { name: "unicast-batched", events_per_request: 10, ..BUSY_BACKEND },
    Scenario { name: "unicast-pipelined", pipeline: 10, ..BUSY_BACKEND },
    Scenario { name: "poll", ..POLL },
    Scenario { name: "poll-ten", quiet_channels: 9, ..POLL },
];

impl Scenario {
    pub fn channel_of_subscriber(&self, subscriber: usize) -> usize {
        subscriber % self.channels
    }

    /// A prime step visits every channel, and no two neighbours in a row.
    pub fn channel_of_event(&self, event: usize) -> usize {
        event * 7919 % self.channels
    }

    pub fn audience_of(&self, channel: usize) -> usize {
        (self.subscribers - channel).div_ceil(self.channels)
    }

    pub fn names_for(&self, subscriber: usize) -> Vec<String> {
        let quiet = |index| match index {
            0 => format!("inbox{subscriber}"),
            _ => format!("quiet{index}"),
        };
        let busy = format!("c{}", self.channel_of_subscriber(subscriber));
        [busy].into_iter().chain((0..self.quiet_channels).map(quiet)).collect()
    }
}
