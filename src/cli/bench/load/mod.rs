//! Subscribers and publishers on one thread.

mod receive;

use std::collections::HashMap;
use std::error::Error;
use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use rustix::event::epoll;

use super::arguments::{Arguments, Transport};
use crate::config::AppSettings;
use crate::shard::host::random;

/// Each event's data begins with this and its number.
const MARK: &str = "@bench#";
const DIGITS: usize = 10;
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(10);
/// The load checks its deadlines at least this often.
const TICK: Duration = Duration::from_millis(100);
/// No further subscriber connects while more than this many wait for their first answer.
const MAX_UNREADY: usize = 64;
const READ_BUFFER_BYTES: usize = 256 * 1024;
const HTTP_PORT: u16 = 80;
const UPGRADE: &str = "Upgrade: websocket\r\nConnection: Upgrade\r\n\
    Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: cGFya2QgYmVuY2htYXJrIQ==\r\n";

pub struct Load<'a> {
    arguments: &'a Arguments,
    epoll: OwnedFd,
    /// The subscribers, and then the publishers.
    peers: Vec<Peer>,
    idle_publishers: Vec<usize>,
    unready: usize,
    /// What each channel's subscribers have to get.
    channels: Vec<Tally>,
    /// The events that some subscriber has yet to get, by number.
    under_way: HashMap<u64, UnderWay, ahash::RandomState>,
    requests: Requests,
    outcome: Outcome,
    buffer: Vec<u8>,
}

#[derive(Default)]
pub struct Outcome {
    pub published: u64,
    pub delivered: u64,
    pub seconds: f64,
    pub latencies: Vec<Duration>,
    pub faults: usize,
}

struct UnderWay {
    sent: Instant,
    /// The number of subscribers that have yet to get the event.
    waiting: u32,
}

struct Peer {
    socket: TcpStream,
    unread: Vec<u8>,
    is_ready: bool,
    got: Tally,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Tally {
    count: u64,
    sum: u64,
}

struct Requests {
    /// A subscribe request, up to where the channel's number goes.
    subscribe: String,
    /// The body of a publish, up to where the channel's number goes.
    body: String,
    publish_head: String,
    host: String,
}

impl Tally {
    fn add(&mut self, number: u64) {
        self.count += 1;
        self.sum = self.sum.wrapping_add(number);
    }
}

impl<'a> Load<'a> {
    /// Returns once every subscriber is ready.
    pub fn connect(
        arguments: &'a Arguments,
        url: &str,
        app: &AppSettings,
    ) -> Result<Self, Box<dyn Error>> {
        let rest = url.strip_prefix("http://").ok_or("the benchmark needs an http:// URL")?;
        let (host, prefix) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let address = host
            .to_socket_addrs()
            .or_else(|_| (host, HTTP_PORT).to_socket_addrs())?
            .next()
            .ok_or("the host has no address")?;
        let channel = format!("bench-{:x}-", random()? as u32);
        let transport = arguments.transport.route();
        let requests = Requests {
            subscribe: format!("GET {prefix}/app/{}/{transport}?channel={channel}", app.key()),
            body: format!(r#"{{"event":"bench","channel":"{channel}"#),
            publish_head: format!(
                "POST {prefix}/apps/{}/events HTTP/1.1\r\nHost: {host}\r\n\
                 Authorization: Bearer {}\r\n",
                app.id(),
                app.secret.0
            ),
            host: host.to_owned(),
        };
        let mut load = Self {
            arguments,
            epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?,
            peers: Vec::new(),
            idle_publishers: Vec::new(),
            unready: 0,
            channels: vec![
                Tally::default();
                arguments.channels.min(arguments.subscribers) as usize
            ],
            under_way: HashMap::default(),
            requests,
            outcome: Outcome::default(),
            buffer: vec![0; READ_BUFFER_BYTES],
        };
        let progress = ProgressBar::new(arguments.subscribers.into());
        let subscribers = arguments.subscribers as usize;
        for index in progress.wrap_iter(0..subscribers) {
            load.dial(address)?;
            load.subscribe(index, "&wait=0")?;
            load.unready += 1;
            load.await_ready(MAX_UNREADY)?;
        }
        load.await_ready(0)?;
        progress.finish_and_clear();
        for index in 0..arguments.publishers as usize {
            load.dial(address)?;
            load.idle_publishers.push(subscribers + index);
        }
        Ok(load)
    }

    pub fn run(&mut self) -> io::Result<Outcome> {
        let started = Instant::now();
        let duration = self.arguments.duration.0;
        let progress = ProgressBar::new(duration.as_millis() as u64);
        while started.elapsed() < duration {
            let due = |published: u64| {
                self.arguments
                    .rate
                    .map_or(Duration::ZERO, |rate| Duration::from_secs(published) / rate)
            };
            let mut wait = TICK;
            while self.under_way.len() < self.arguments.window as usize
                && !self.idle_publishers.is_empty()
            {
                if let Some(early) = due(self.outcome.published).checked_sub(started.elapsed()) {
                    wait = wait.min(early);
                    break;
                }
                self.publish()?;
            }
            self.receive(wait)?;
            progress.set_position(started.elapsed().as_millis() as u64);
        }
        while !self.under_way.is_empty() && started.elapsed() < duration + RESPONSE_TIMEOUT {
            self.receive(TICK)?;
        }
        progress.finish_and_clear();
        let subscribers = self
            .peers
            .iter()
            .take(self.arguments.subscribers as usize)
            .zip(self.channels.iter().cycle());
        let faults = subscribers.filter(|(peer, sent)| peer.got != **sent).count();
        Ok(Outcome {
            seconds: started.elapsed().as_secs_f64(),
            faults,
            ..std::mem::take(&mut self.outcome)
        })
    }

    fn dial(&mut self, address: SocketAddr) -> io::Result<()> {
        let socket = TcpStream::connect(address).map_err(|error| {
            io::Error::other(format!("connection {} to {address}: {error}", self.peers.len() + 1))
        })?;
        socket.set_nodelay(true)?;
        // Closing then resets, which keeps this side's ports out of TIME_WAIT for the next run.
        rustix::net::sockopt::set_socket_linger(&socket, Some(Duration::ZERO))?;
        epoll::add(
            &self.epoll,
            &socket,
            epoll::EventData::new_u64(self.peers.len() as u64),
            epoll::EventFlags::IN,
        )?;
        self.peers.push(Peer {
            socket,
            unread: Vec::new(),
            is_ready: false,
            got: Tally::default(),
        });
        Ok(())
    }

    fn await_ready(&mut self, most_unready: usize) -> io::Result<()> {
        let started = Instant::now();
        while self.unready > most_unready {
            self.receive(TICK)?;
            if started.elapsed() > RESPONSE_TIMEOUT {
                return Err(io::Error::other(format!(
                    "{} subscribers got no answer",
                    self.unready
                )));
            }
        }
        Ok(())
    }

    fn subscribe(&mut self, index: usize, query: &str) -> io::Result<()> {
        let Requests { subscribe, host, .. } = &self.requests;
        let channel = index % self.channels.len();
        let upgrade = if self.arguments.transport == Transport::Ws { UPGRADE } else { "" };
        let request =
            format!("{subscribe}{channel}{query} HTTP/1.1\r\nHost: {host}\r\n{upgrade}\r\n");
        self.peers[index].socket.write_all(request.as_bytes())
    }

    fn publish(&mut self) -> io::Result<()> {
        let Some(publisher) = self.idle_publishers.pop() else { return Ok(()) };
        let number = self.outcome.published;
        let count = self.channels.len() as u32;
        let channel = (number % u64::from(count)) as u32;
        let filler = "x".repeat(self.arguments.size.saturating_sub(MARK.len() + DIGITS));
        let body = format!(
            r#"{}{channel}","data":"{MARK}{number:0DIGITS$}{filler}"}}"#,
            self.requests.body
        );
        let request =
            format!("{}Content-Length: {}\r\n\r\n{body}", self.requests.publish_head, body.len());
        self.channels[channel as usize].add(number);
        let waiting = (self.arguments.subscribers - channel).div_ceil(count);
        self.under_way.insert(number, UnderWay { sent: Instant::now(), waiting });
        self.outcome.published += 1;
        self.peers[publisher].socket.write_all(request.as_bytes())
    }
}
