//! The real engines and rings in one thread, with simulated sockets and a fake clock.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parkd::Config;
use parkd::internals::{
    Arrival, ConnectionId, Engine, Moment, Network, Now, ReadState, Revision, ShardId,
    SocketHandle, mesh, settings,
};
use serde_json::Value;

use super::http::{self, Response};

pub const START_SECONDS: u64 = 1_800_000_000;

pub type Client = usize;

pub struct Socket {
    pub shard: usize,
    connection: ConnectionId,
    /// What the server has written and the client has not read.
    pub received: Vec<u8>,
    /// The size of the socket's buffer.
    pub capacity: usize,
    pub read_state: ReadState,
    pub writes: usize,
    awaits_room: bool,
}

#[derive(Default)]
struct Wires {
    sockets: Vec<Socket>,
    is_awake: Vec<bool>,
}

impl Network for Wires {
    fn send<'a>(
        &mut self,
        writes: impl Iterator<Item = (SocketHandle, &'a [u8])>,
        sent: &mut Vec<io::Result<usize>>,
    ) {
        for (handle, bytes) in writes {
            let socket = &mut self.sockets[handle.index()];
            assert!(
                !socket.awaits_room
                    && !matches!(socket.read_state, ReadState::Closed | ReadState::Lingering)
            );
            let count = bytes.len().min(socket.capacity.saturating_sub(socket.received.len()));
            socket.received.extend_from_slice(&bytes[..count]);
            socket.awaits_room = count < bytes.len();
            socket.writes += 1;
            sent.push(Ok(count));
        }
    }

    fn set_read_state(&mut self, handle: SocketHandle, read_state: ReadState) {
        self.sockets[handle.index()].read_state = read_state;
    }

    fn wake(&mut self, shard: ShardId) {
        self.is_awake[shard.index()] = true;
    }
}

/// A shard only takes a turn when a real one would be woken, so a lost wake-up shows as a hang.
pub struct Simulation {
    pub engines: Vec<Engine>,
    pub now: Now,
    wires: Wires,
    input: Vec<u8>,
}

impl Simulation {
    pub fn new(shards: usize, config: &str) -> Self {
        let now = Now { moment: Moment(0), unix_micros: START_SECONDS * 1_000_000 };
        let settings = settings(Config::from_toml(config).unwrap());

        let mut revision = Revision::without_past(settings, shards, 42, now);
        revision.tls = revision.settings.tls.load().unwrap();
        Self::of_revision(revision, now)
    }

    pub fn of_revision(revision: Revision, now: Now) -> Self {
        let shards = revision.node.shard_count;
        let links = mesh::connect(shards, revision.settings.ring_capacity.0);
        let revision = Arc::new(revision);
        let engine = |(shard, links)| Engine::new(revision.clone(), ShardId(shard), links, now);
        let wires = Wires { sockets: Vec::new(), is_awake: vec![false; shards] };
        Self { engines: (0..).zip(links).map(engine).collect(), now, wires, input: Vec::new() }
    }

    pub fn connect(&mut self, shard: usize) -> Client {
        self.accept(shard, Arrival::default())
    }

    pub fn accept(&mut self, shard: usize, arrival: Arrival) -> Client {
        let client = self.wires.sockets.len();
        let connection = self.engine(shard).accept(SocketHandle::new(client), arrival);
        self.wires.sockets.push(Socket {
            shard,
            connection,
            received: Vec::new(),
            capacity: usize::MAX,
            read_state: ReadState::Open,
            writes: 0,
            awaits_room: false,
        });
        client
    }

    pub fn socket(&mut self, client: Client) -> &mut Socket {
        &mut self.wires.sockets[client]
    }

    pub fn socket_count(&self) -> usize {
        self.wires.sockets.len()
    }

    /// Whether the server has closed its side.
    pub fn is_closed(&mut self, client: Client) -> bool {
        matches!(self.socket(client).read_state, ReadState::Lingering | ReadState::Closed)
    }

    /// The shard takes the bytes, but no turn.
    pub fn write(&mut self, client: Client, bytes: impl AsRef<[u8]>) {
        let mut input = std::mem::take(&mut self.input);
        input.clear();
        input.extend_from_slice(bytes.as_ref());
        let Socket { shard, connection, .. } = *self.socket(client);
        self.engine(shard).handle_input(connection, &mut input);
        self.input = input;
    }

    /// Lends `read` what has arrived, which makes room for more.
    pub fn read_with<T>(&mut self, client: Client, read: impl FnOnce(&[u8]) -> T) -> T {
        let socket = self.socket(client);
        let result = read(&socket.received);
        socket.received.clear();
        if std::mem::take(&mut socket.awaits_room) {
            let Socket { shard, connection, .. } = *socket;
            self.engine(shard).handle_writable(connection);
        }
        result
    }

    /// Reads until nothing more comes.
    pub fn read(&mut self, client: Client) -> Vec<u8> {
        let mut all = Vec::new();
        loop {
            self.run();
            if self.socket(client).received.is_empty() {
                return all;
            }
            self.read_with(client, |bytes| all.extend_from_slice(bytes));
        }
    }

    pub fn read_text(&mut self, client: Client) -> String {
        String::from_utf8_lossy(&self.read(client)).into_owned()
    }

    pub fn hang_up(&mut self, client: Client) {
        let Socket { shard, connection, .. } = *self.socket(client);
        self.engine(shard).handle_end_of_input(connection);
    }

    pub fn reset(&mut self, client: Client) {
        let Socket { shard, connection, .. } = *self.socket(client);
        self.engine(shard).remove(connection);
    }

    /// Drops every connection, also those that have no socket.
    pub fn drop_connections(&mut self) {
        self.engines.iter_mut().for_each(Engine::remove_all);
    }

    /// Gives a shard one turn, if it is due one.
    pub fn step(&mut self, shard: usize) -> bool {
        let engine = &mut self.engines[shard];
        engine.set_time(self.now);
        let is_due = self.wires.is_awake[shard] || engine.next_deadline() <= self.now.moment;
        if is_due {
            engine.turn(&mut self.wires);
            engine.update_meter(self.now);
            self.wires.is_awake[shard] = engine.has_work();
        }
        is_due
    }

    /// Runs until every shard sleeps.
    pub fn run(&mut self) {
        while (0..self.engines.len()).filter(|&shard| self.step(shard)).count() > 0 {}
    }

    /// Lets time pass, stopping at each deadline on the way.
    pub fn advance(&mut self, span: Duration) {
        let end = self.now.moment + span;
        loop {
            self.run();
            if self.now.moment == end {
                return;
            }
            let next = self.engines.iter().map(Engine::next_deadline).fold(end, Moment::min);
            self.skip(next.since(self.now.moment));
        }
    }

    /// Moves the clocks without giving any shard a turn.
    pub fn skip(&mut self, span: Duration) {
        self.now.moment = self.now.moment + span;
        self.now.unix_micros += span.as_micros() as u64;
    }

    pub fn advance_seconds(&mut self, seconds: u64) {
        self.advance(Duration::from_secs(seconds));
    }

    /// Connects, sends a request and runs.
    pub fn open(&mut self, shard: usize, request: impl AsRef<[u8]>) -> Client {
        let client = self.connect(shard);
        self.write(client, request);
        self.run();
        client
    }

    pub fn response(&mut self, client: Client) -> Response {
        Response::read(&mut &self.read(client)[..])
    }

    pub fn call(&mut self, shard: usize, request: impl AsRef<[u8]>) -> Response {
        let client = self.open(shard, request);
        let response = self.response(client);
        self.reset(client);
        self.run();
        response
    }

    pub fn publish(&mut self, channel: &str, data: impl Into<Value>) {
        self.call(0, http::publish(&http::event(channel, data))).ok();
    }

    pub fn short_poll(&mut self, query: &str) -> Value {
        self.call(self.engines.len() - 1, http::get(&format!("/app/app-key/poll?wait=0&{query}")))
            .ok()
    }

    pub fn cursor(&mut self, query: &str) -> String {
        http::text(&self.short_poll(query)["cursor"]).to_owned()
    }

    /// Publishes several pages of events, and returns a backend's cursor from before them.
    pub fn fill_history(&mut self, channel: &str) -> String {
        let target = format!("/apps/app-id/cursor?channel={channel}");
        let answer = self.call(0, http::request("GET", &target, &[http::BEARER], "")).ok();
        (0..16).for_each(|_| self.publish(channel, "x".repeat(60_000)));
        http::text(&answer["cursor"]).to_owned()
    }

    pub fn connection_count(&self) -> usize {
        self.engines.iter().map(Engine::connection_count).sum()
    }

    /// The bytes that count against `limits.buffers`.
    pub fn buffered(&self) -> usize {
        self.engines.iter().map(Engine::buffered).sum()
    }

    /// Replaces the settings, as SIGHUP does.
    pub fn reload(&mut self, config: &str) {
        let running = self.engines[0].revision();
        let settings = settings(Config::from_toml(config).unwrap());
        let tls = settings.tls.load().unwrap();
        let next = running.with_settings(settings, tls);
        running.replace_with(Arc::new(next));
        self.wires.is_awake.fill(true);
        self.run();
    }

    pub fn channel_count(&self) -> usize {
        self.engines.iter().map(Engine::channel_count).sum()
    }

    /// A connected Pusher client on one channel, with nothing left to read.
    pub fn pusher(&mut self, shard: usize, channel: &str) -> Client {
        let client = self.open(shard, http::upgrade("/app/app-key?protocol=7"));
        let subscribe =
            format!(r#"{{"event":"pusher:subscribe","data":{{"channel":"{channel}"}}}}"#);
        self.write(client, frame(0x81, subscribe.as_bytes()));
        assert!(self.read_text(client).contains("subscription_succeeded"));
        client
    }

    /// Wakes a shard, and lends its engine.
    pub fn engine(&mut self, shard: usize) -> &mut Engine {
        self.wires.is_awake[shard] = true;
        self.engines[shard].set_time(self.now);
        &mut self.engines[shard]
    }
}

/// A client's frame. `first` holds the final bit and the opcode.
pub fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
    let mut bytes = vec![first];
    match payload.len() {
        length @ 0..126 => bytes.push(0x80 | length as u8),
        length @ 126..65_536 => {
            bytes.extend([0xfe].into_iter().chain((length as u16).to_be_bytes()))
        }
        length => bytes.extend([0xff].into_iter().chain((length as u64).to_be_bytes())),
    }
    let mask = [0x12, 0x34, 0x56, 0x78];
    bytes.extend(mask);
    bytes.extend(payload.iter().zip(mask.iter().cycle()).map(|(byte, key)| byte ^ key));
    bytes
}

/// The JSON lines of a `stream` response, whole or in part.
pub fn records(text: &str) -> Vec<Value> {
    let lines = text.lines().filter(|line| line.starts_with('{'));
    lines.map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Runs `count` seeds, or the one in the variable `SEED`, and names the one that fails.
pub fn for_each_seed<T>(count: u64, run: impl Fn(u64) -> T) -> Vec<T> {
    let chosen = std::env::var("SEED").ok().map(|seed| seed.parse().unwrap());
    let seeds = chosen.map_or(0..count, |seed| seed..seed + 1);
    let checked = |seed| {
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(seed)));
        result.unwrap_or_else(|_| panic!("seed {seed} failed"))
    };
    seeds.map(checked).collect()
}
