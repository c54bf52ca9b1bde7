//! A shard without its I/O.
//!
//! The driver sets the time, reports what the sockets have, and calls [`Engine::turn`]. It does so
//! again while [`Engine::has_work`], and otherwise sleeps until [`Engine::next_deadline`].

mod closing;
mod flush;
mod mail;
mod schedule;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use slotmap::SlotMap;

use super::mesh::Link;
use super::network::{Network, SocketHandle};
use super::wheel::{TimerId, Wheel};
use crate::broker::{Command, ConnectionId, Fact, JournalSource, Report, Revision, ShardId};
use crate::connection::{Arrival, Connection, Deferred, ReadState, route_channel_changes};
use crate::session::{Context, Handler, Outcome, Services};
use crate::time::{Moment, Now};
use closing::Drain;
use schedule::SLICE;

pub struct Engine {
    services: Services,
    connections: SlotMap<ConnectionId, Entry>,
    wheel: Wheel<ConnectionId>,
    links: Vec<Link>,
    to_wake: VecDeque<ConnectionId>,
    to_write: Vec<ConnectionId>,
    writing: Vec<ConnectionId>,
    sent: Vec<io::Result<usize>>,
    /// The connections whose input waits, by kind. Each is in one queue at most.
    deferred: [VecDeque<ConnectionId>; Deferred::ALL.len()],
    has_put_off_large: bool,
    effort_at_last_turn: u64,
    /// The network hears of these at the end of the turn, when many have changed back.
    read_state_changes: Vec<ConnectionId>,
    closed: Vec<SocketHandle>,
    /// The sum of what the entries hold.
    buffered: usize,
    drain: Option<Drain>,
    revoked: Drain,
    is_stopping: bool,
}

struct Entry {
    connection: Connection,
    socket: Option<SocketHandle>,
    /// Only ever moved earlier. One that fires too soon is set again, which is cheaper than
    /// moving it for every write.
    timer: Option<TimerId>,
    timer_deadline: Moment,
    buffered: u32,
    /// What the network was last told.
    read_state: ReadState,
    is_deferred: bool,
    is_queued_to_wake: bool,
    is_queued_to_write: bool,
}

impl Engine {
    pub fn new(revision: Arc<Revision>, shard: ShardId, links: Vec<Link>, now: Now) -> Self {
        Self {
            services: Services::new(revision, shard, now),
            connections: SlotMap::with_key(),
            wheel: Wheel::new(now.moment),
            links,
            to_wake: VecDeque::new(),
            to_write: Vec::new(),
            writing: Vec::new(),
            sent: Vec::new(),
            deferred: Default::default(),
            has_put_off_large: false,
            effort_at_last_turn: 0,
            read_state_changes: Vec::new(),
            closed: Vec::new(),
            buffered: 0,
            drain: None,
            revoked: Drain::default(),
            is_stopping: false,
        }
    }

    pub fn restore(&mut self, facts: Vec<Fact>) {
        self.services.broker.restore(facts);
    }

    pub fn set_sole_handler(&mut self, handler: Option<Handler>) {
        self.services.sole_handler = handler;
    }

    pub fn revision(&self) -> &Revision {
        &self.services.revision
    }

    pub fn journal_source(&mut self) -> Option<JournalSource<'_>> {
        self.services.broker.journal_source()
    }

    pub fn take_commands(&mut self) -> Vec<Command> {
        self.services.broker.take_commands()
    }

    /// Like mail, reports wait while the shard is behind.
    pub fn takes_reports(&self) -> bool {
        let is_stalled =
            self.links.iter().any(|link| self.services.broker.mailbox().has_mail_for(link.peer));
        !self.is_overrun() && !is_stalled
    }

    pub fn take_reports(&mut self, reports: impl Iterator<Item = Report>) {
        if self.takes_reports() {
            reports.take(4 * SLICE).for_each(|report| {
                self.follow_reload();
                self.services.broker.handle_report(report);
            });
        }
    }

    pub fn set_time(&mut self, now: Now) {
        self.services.set_time(now);
        self.follow_reload();
    }

    pub fn accept(&mut self, socket: SocketHandle, arrival: Arrival) -> ConnectionId {
        let id = self
            .insert(Connection::accept(arrival, &self.services.revision, self.now()), Some(socket));
        self.reconcile(id);
        id
    }

    /// Runs work that comes from within the process as if it were a request.
    pub fn begin(&mut self, start: impl FnOnce(&mut Context) -> Outcome) {
        let id = self.insert(Connection::new(self.now()), None);
        self.with(id, |connection, services| connection.begin(services, id, start));
    }

    pub fn handle_input(&mut self, id: ConnectionId, input: &mut [u8]) {
        self.with(id, |connection, services| connection.handle_input(services, id, input));
    }

    pub fn handle_end_of_input(&mut self, id: ConnectionId) {
        self.with(id, |connection, services| connection.handle_end_of_input(services, id));
    }

    pub fn handle_writable(&mut self, id: ConnectionId) {
        self.with(id, |connection, _| connection.handle_writable());
    }

    /// Drops a connection at once, as when its socket has failed.
    pub fn remove(&mut self, id: ConnectionId) {
        let Some(mut entry) = self.connections.remove(id) else { return };
        self.buffered -= entry.buffered as usize;
        assert!(
            !self.connections.is_empty() || self.buffered == 0,
            "bytes outlast their connections"
        );
        if entry.socket.is_some() {
            entry.connection.release_socket(&self.services.revision);
        }
        entry.connection.release(&mut self.services, id);
        if let Some(timer) = entry.timer {
            self.wheel.remove(timer);
        }
        self.closed.extend(entry.socket);
    }

    /// Takes mail and timers, and then writes one slice of what is waiting.
    ///
    /// Everything that can produce output comes before the one flush, so that a socket is written once.
    /// `docs/architecture.md` gives the reason for the place of each step.
    pub fn turn(&mut self, network: &mut impl Network) {
        self.receive_mail(network);
        self.fire_timers();
        self.continue_drain();
        self.deliver_mail(network);
        self.serve_deferred(network);
        self.services.broker.maintain();
        route_channel_changes(&mut self.services);
        self.wake_slice();
        self.deliver_mail(network);
        self.flush(network);
        self.limit_buffers();
        self.update_read_states(network);
        self.effort_at_last_turn = self.effort();
    }

    fn update_read_states(&mut self, network: &mut impl Network) {
        let now = self.now();
        for id in self.read_state_changes.drain(..) {
            let Some(entry) = self.connections.get_mut(id) else { continue };
            let wanted = entry.connection.read_state(now);
            // The timer of a connection whose time is up removes it.
            if let Some(socket) = entry.socket
                && wanted != entry.read_state
                && wanted != ReadState::Closed
            {
                entry.read_state = wanted;
                network.set_read_state(socket, wanted);
            }
        }
        for socket in self.closed.drain(..) {
            network.set_read_state(socket, ReadState::Closed);
        }
    }

    pub fn has_work(&self) -> bool {
        let broker = &self.services.broker;
        !self.to_wake.is_empty()
            || !self.to_write.is_empty()
            || self.deferred.iter().any(|queue| !queue.is_empty())
            || broker.frontend.feeds().has_visits_due()
            || broker.mailbox().has_mail_for(broker.mailbox().shard())
            || broker.mailbox().has_acknowledgements_due()
            || self.links.iter().any(|link| link.has_work(broker.mailbox()))
    }

    pub fn next_deadline(&self) -> Moment {
        let drain = self.drain.as_ref().map_or(Moment::NEVER, Drain::next_deadline);
        let closes = drain.min(self.revoked.next_deadline());
        self.wheel.next_deadline().min(self.services.broker.next_deadline()).min(closes)
    }

    /// To be called after each turn, with a fresh time.
    pub fn update_meter(&mut self, now: Now) {
        self.services.set_time(now);
        self.services.broker.update_meter();
        let meter = self.services.meter();
        meter.connections.set(self.connections.len());
        meter.buffered_bytes.set(self.buffered);
    }

    pub fn connection_count(&self) -> usize {
        self.connections.len()
    }

    #[cfg(feature = "internals")]
    pub fn remove_all(&mut self) {
        for id in self.connections.keys().collect::<Vec<_>>() {
            self.remove(id);
        }
    }

    #[cfg(feature = "internals")]
    pub fn buffered(&self) -> usize {
        self.buffered
    }

    #[cfg(feature = "internals")]
    pub fn channel_count(&self) -> usize {
        self.services.broker.channel_count()
    }

    fn now(&self) -> Moment {
        self.services.broker.now().moment
    }

    /// While a feed is overrun, a shard takes no mail and acknowledges no publish. The rings then
    /// fill, and publishers everywhere wait for it.
    fn is_overrun(&self) -> bool {
        self.services.broker.frontend.feeds().is_overrun()
    }

    fn fire_timers(&mut self) {
        let now = self.now();
        for _ in 0..SLICE {
            let Some(id) = self.wheel.pop_due(now) else { return };
            let entry = &mut self.connections[id];
            entry.timer = None;
            entry.timer_deadline = Moment::NEVER;
            self.with(id, |connection, services| {
                if connection.deadline(&services.revision) <= now {
                    connection.handle_deadline(services, id);
                }
            });
        }
    }

    fn insert(&mut self, connection: Connection, socket: Option<SocketHandle>) -> ConnectionId {
        self.connections.insert(Entry {
            connection,
            socket,
            timer: None,
            timer_deadline: Moment::NEVER,
            buffered: 0,
            read_state: ReadState::Open,
            is_deferred: false,
            is_queued_to_wake: false,
            is_queued_to_write: false,
        })
    }

    /// Calls into a connection, if it still exists.
    fn with(&mut self, id: ConnectionId, call: impl FnOnce(&mut Connection, &mut Services)) {
        if let Some(entry) = self.connections.get_mut(id) {
            call(&mut entry.connection, &mut self.services);
            self.reconcile(id);
        }
    }

    /// Brings queues, timer and socket into line with what a connection now wants.
    fn reconcile(&mut self, id: ConnectionId) {
        let now = self.now();
        let entry = &mut self.connections[id];
        let connection = &entry.connection;
        match (connection.read_state(now), entry.socket) {
            (ReadState::Closed, _) | (ReadState::Lingering, None) => return self.remove(id),
            (ReadState::Lingering, _) if self.is_stopping => return self.remove(id),
            (read_state, Some(_)) if read_state != entry.read_state => {
                self.read_state_changes.push(id)
            }
            _ => {}
        }
        let buffered = connection.buffered().try_into().unwrap_or(u32::MAX);
        self.buffered = self.buffered + buffered as usize
            - std::mem::replace(&mut entry.buffered, buffered) as usize;
        let can_write =
            entry.socket.is_some() && connection.has_output() && !connection.is_blocked();
        if can_write && !std::mem::replace(&mut entry.is_queued_to_write, true) {
            self.to_write.push(id);
        }
        if connection.wants_wake() && !std::mem::replace(&mut entry.is_queued_to_wake, true) {
            self.to_wake.push_back(id);
        }
        if !entry.is_deferred
            && let Some(kind) = connection.deferred()
        {
            entry.is_deferred = true;
            self.deferred[kind as usize].push_back(id);
        }
        let deadline = connection.deadline(&self.services.revision);
        if deadline < entry.timer_deadline {
            entry.timer_deadline = deadline;
            if let Some(later) = entry.timer.replace(self.wheel.insert(deadline, id)) {
                self.wheel.remove(later);
            }
        }
    }
}
