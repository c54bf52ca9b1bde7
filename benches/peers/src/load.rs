//! Subscribers and publishers on one thread. A lost or repeated delivery fails the run.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::vec;

use rustix::buffer::spare_capacity;
use rustix::event::{Timespec, epoll};
use rustls::ClientConfig;

use crate::Result;
use crate::connection::{Buffers, Connection, tls_config};
use crate::protocol::{publication, subscription};
use crate::receiver::{Inflater, Markers, Response};
use crate::scenario::{Scenario, Transport};
use crate::server::Kind;

const CONNECTS_AT_ONCE: usize = 64;
/// All subscribers count as parked once nothing has come for this long.
const QUIET_TIME: Duration = Duration::from_millis(250);
const WARM_UP_TIME: Duration = Duration::from_millis(500);
const LONGEST_DELIVERY: Duration = Duration::from_secs(20);

pub struct Load<'a> {
    kind: Kind,
    scenario: &'a Scenario,
    port: u16,
    tls: Option<Arc<ClientConfig>>,
    epoll: OwnedFd,
    /// The subscribers come first, and then the publishers.
    clients: Vec<Client>,
    /// What a publisher sends in one go. These are signed beforehand, so that the load keeps up.
    writes: vec::IntoIter<String>,
    ledger: Ledger,
    buffers: Buffers,
    inflater: Inflater,
    ready: Vec<epoll::Event>,
    arrived: Vec<usize>,
}

struct Client {
    connection: Connection,
    /// A poller repeats it.
    request: String,
    /// It is sent when the request has been answered.
    join: Vec<u8>,
    unanswered: usize,
    /// The start of a response or a frame.
    held: Vec<u8>,
    markers: Markers,
    received: Tally,
}

/// Two sets of events with the same count and sum are taken to be the same.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Tally {
    count: usize,
    sum: usize,
}

#[derive(Default)]
struct Ledger {
    /// For each event that has been published, how many subscribers have yet to get it.
    missing: Vec<usize>,
    by_channel: Vec<Tally>,
    under_way: usize,
    deliveries: usize,
}

impl Tally {
    fn add(&mut self, event: usize) {
        self.count += 1;
        self.sum += event;
    }
}

impl<'a> Load<'a> {
    pub fn new(kind: Kind, scenario: &'a Scenario, port: u16, folder: &Path) -> Result<Self> {
        let size = scenario.events_per_request;
        let request = |index: usize| publication(kind, scenario, index * size..(index + 1) * size);
        let write = |index: usize| {
            (index * scenario.pipeline..(index + 1) * scenario.pipeline).map(request).collect()
        };
        let writes: Vec<_> = (0..scenario.events / size / scenario.pipeline).map(write).collect();
        Ok(Self {
            kind,
            scenario,
            port,
            tls: scenario.uses_tls.then(|| tls_config(folder)).transpose()?,
            epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?,
            clients: Vec::new(),
            writes: writes.into_iter(),
            ledger: Ledger {
                by_channel: vec![Tally::default(); scenario.channels],
                ..Ledger::default()
            },
            buffers: Buffers::default(),
            inflater: Inflater::default(),
            ready: Vec::with_capacity(512),
            arrived: Vec::new(),
        })
    }

    pub fn subscribe(&mut self) -> Result<()> {
        for index in 0..self.scenario.subscribers {
            let (request, join) = subscription(self.kind, self.scenario, index);
            let client = self.connect()?;
            client.connection.send(format!("{request}\r\n").as_bytes())?;
            client.request = request;
            client.join = join;
            client.unanswered = 1;
            if (index + 1).is_multiple_of(CONNECTS_AT_ONCE) {
                self.receive(Duration::from_millis(1))?;
            }
        }
        while self.receive(QUIET_TIME)? > 0 {}
        Ok(())
    }

    /// Connects the publishers, and gives a server time to compile its code and grow its heap.
    pub fn warm_up(&mut self) -> Result<()> {
        for _ in 0..self.scenario.publishers {
            self.connect()?;
        }
        self.publish_until(WARM_UP_TIME, self.writes.len() * 3 / 4)?;
        Ok(())
    }

    /// Returns the number of deliveries.
    pub fn publish(&mut self, period: Duration) -> Result<usize> {
        self.publish_until(period, 0)
    }

    fn publish_until(&mut self, period: Duration, writes_to_keep: usize) -> Result<usize> {
        let end = Instant::now() + period;
        loop {
            let now = Instant::now();
            if now < end && self.writes.len() > writes_to_keep {
                self.send_where_idle()?;
            } else if self.ledger.under_way == 0 {
                break;
            } else if now > end + LONGEST_DELIVERY {
                return Err("events were lost".into());
            }
            // It never sleeps, so that the server does not pay for waking another CPU.
            self.receive(Duration::ZERO)?;
        }
        for (index, client) in self.clients[..self.scenario.subscribers].iter().enumerate() {
            if client.received != self.ledger.by_channel[self.scenario.channel_of_subscriber(index)]
            {
                return Err("a subscriber got the wrong events".into());
            }
        }
        Ok(std::mem::take(&mut self.ledger.deliveries))
    }

    fn connect(&mut self) -> Result<&mut Client> {
        let connection = Connection::open(self.port, self.tls.as_ref())?;
        let index = epoll::EventData::new_u64(self.clients.len() as u64);
        epoll::add(&self.epoll, &connection.socket, index, epoll::EventFlags::IN)?;
        Ok(self.clients.push_mut(Client {
            connection,
            request: String::new(),
            join: Vec::new(),
            unanswered: 0,
            held: Vec::new(),
            markers: Markers::default(),
            received: Tally::default(),
        }))
    }

    fn send_where_idle(&mut self) -> Result<()> {
        let Self { scenario, ledger, clients, writes, .. } = self;
        for publisher in clients[scenario.subscribers..].iter_mut().filter(|it| it.unanswered == 0)
        {
            let write = (ledger.under_way < scenario.window).then(|| writes.next());
            let Some(write) = write.flatten() else { break };
            for _ in 0..scenario.events_per_request * scenario.pipeline {
                let event = ledger.missing.len();
                let channel = scenario.channel_of_event(event);
                ledger.missing.push(scenario.audience_of(channel));
                ledger.by_channel[channel].add(event);
                ledger.under_way += 1;
            }
            publisher.unanswered = scenario.pipeline;
            publisher.connection.send(write.as_bytes())?;
        }
        Ok(())
    }

    /// Returns how many connections had something.
    fn receive(&mut self, wait: Duration) -> Result<usize> {
        self.ready.clear();
        epoll::wait(
            &self.epoll,
            spare_capacity(&mut self.ready),
            Some(&Timespec::try_from(wait)?),
        )?;
        for at in 0..self.ready.len() {
            let index = self.ready[at].data.u64() as usize;
            self.read(index)?;
            for event in self.arrived.drain(..) {
                self.clients[index].received.add(event);
                self.ledger.deliver(event)?;
            }
        }
        Ok(self.ready.len())
    }

    fn read(&mut self, index: usize) -> Result<()> {
        let Self { scenario, arrived, .. } = self;
        let is_subscriber = index < scenario.subscribers;
        let client = &mut self.clients[index];
        let bytes = client.connection.receive(&mut self.buffers)?;
        if client.unanswered == 0 && !scenario.compresses {
            client.markers.scan(bytes, arrived);
            return Ok(());
        }
        client.held.extend_from_slice(bytes);
        while client.unanswered > 0 {
            let Some(response) = Response::read(&client.held)? else { return Ok(()) };
            if is_subscriber && scenario.transport == Transport::Poll {
                client.markers.scan(response.body, arrived);
                client.connection.send(next_poll(&client.request, &response).as_bytes())?;
            } else {
                client.unanswered -= 1;
                client.connection.send(&std::mem::take(&mut client.join))?;
            }
            client.held.drain(..response.length);
        }
        if scenario.compresses {
            let length = self.inflater.scan_frames(&client.held, arrived)?;
            client.held.drain(..length);
        } else {
            client.held.clear();
        }
        Ok(())
    }
}

impl Ledger {
    fn deliver(&mut self, event: usize) -> Result<()> {
        let missing = self.missing.get_mut(event).filter(|missing| **missing > 0);
        let missing = missing.ok_or("an event came twice, or was never published")?;
        *missing -= 1;
        self.under_way -= usize::from(*missing == 0);
        self.deliveries += 1;
        Ok(())
    }
}

/// Both parkd and Nchan resume from HTTP's validators.
fn next_poll(request: &str, response: &Response) -> String {
    let mut next = request.to_owned();
    for (given, returned) in [("etag", "If-None-Match"), ("last-modified", "If-Modified-Since")] {
        if let Some(value) = response.header(given) {
            next.extend([returned, ": ", value, "\r\n"]);
        }
    }
    next + "\r\n"
}
