//! A shard's sockets on epoll. Each is registered once, edge-triggered, and owns no buffer.

use std::collections::VecDeque;
use std::io;
use std::net::{Shutdown, TcpStream};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::event::epoll::{CreateFlags, Event, EventData, EventFlags};
use rustix::event::{Timespec, epoll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recv, send};
use slab::Slab;

use crate::broker::{ConnectionId, ShardId};
use crate::connection::ReadState;
use crate::shard::acceptor::Acceptor;
use crate::shard::doorbell::Doorbell;
use crate::shard::engine::Engine;
use crate::shard::network::{Network, SocketHandle};
use crate::shard::runner::Sockets;
use crate::time::Moment;

/// Reads after which the engine gets its turn, however much more input is ready.
const INPUT_BUDGET: usize = 512;
const ACCEPTS_PER_ROUND: usize = 64;
const READ_BYTES: usize = 16 * 1024;
/// An event's tag is a socket's index, or this plus a listener's.
const FIRST_LISTENER: u64 = 1 << 32;
const DOORBELL: u64 = u64::MAX;

struct Socket {
    fd: TcpStream,
    connection: ConnectionId,
    read_state: ReadState,
    /// An edge has come, and no read has found the socket empty since.
    has_input: bool,
    /// The peer has hung up, so the end of the input follows without another edge.
    is_ending: bool,
    input_ended: bool,
    is_queued: bool,
    awaits_room: bool,
}

pub struct EpollSockets {
    epoll: OwnedFd,
    events: Vec<Event>,
    /// Whether `events` is from a wait that has just ended.
    has_waited: bool,
    sockets: Slab<Socket>,
    to_read: VecDeque<usize>,
    acceptor: Acceptor,
    /// The listeners that may have an arrival.
    to_accept: VecDeque<usize>,
    buffer: Box<[u8]>,
    doorbells: Arc<[Doorbell]>,
}

impl EpollSockets {
    pub fn new(acceptor: Acceptor, doorbells: Arc<[Doorbell]>, shard: ShardId) -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        let flags = EventFlags::IN | EventFlags::ET;
        epoll::add(&epoll, &doorbells[shard.index()], EventData::new_u64(DOORBELL), flags)?;
        for (tag, listener) in (FIRST_LISTENER..).zip(acceptor.listeners()) {
            listener.socket.set_nonblocking(true)?;
            epoll::add(&epoll, &listener.socket, EventData::new_u64(tag), flags)?;
        }
        Ok(Self {
            epoll,
            events: Vec::with_capacity(INPUT_BUDGET),
            has_waited: false,
            sockets: Slab::new(),
            to_read: VecDeque::new(),
            acceptor,
            to_accept: VecDeque::new(),
            buffer: vec![0; READ_BYTES].into(),
            doorbells,
        })
    }

    /// Sleeps until a socket is ready, the doorbell rings or `span` has passed.
    pub fn wait(&mut self, span: Duration) {
        let timeout = Timespec::try_from(span).expect("a sleep lasts an hour at most");
        match epoll::wait(&self.epoll, spare_capacity(&mut self.events), Some(&timeout)) {
            Ok(_) | Err(Errno::INTR) => self.has_waited = true,
            Err(error) => panic!("epoll_wait: {error}"),
        }
    }

    fn note(&mut self, Event { flags, data, .. }: Event, engine: &mut Engine) {
        let index = match data.u64() {
            DOORBELL => return,
            tag @ FIRST_LISTENER.. => {
                let listener = (tag - FIRST_LISTENER) as usize;
                self.to_accept.retain(|&other| other != listener);
                return self.to_accept.push_back(listener);
            }
            index => index as usize,
        };
        let Some(socket) = self.sockets.get_mut(index) else { return };
        let has_failed = flags.intersects(EventFlags::HUP | EventFlags::ERR);
        socket.is_ending |= has_failed || flags.contains(EventFlags::RDHUP);
        socket.has_input |= socket.is_ending || flags.contains(EventFlags::IN);
        if (has_failed || flags.contains(EventFlags::OUT))
            && std::mem::take(&mut socket.awaits_room)
        {
            engine.handle_writable(socket.connection);
        }
        self.queue_read(index);
    }

    fn queue_read(&mut self, index: usize) {
        let socket = &mut self.sockets[index];
        if socket.wants_read() && !std::mem::replace(&mut socket.is_queued, true) {
            self.to_read.push_back(index);
        }
    }

    fn accept(&mut self, engine: &mut Engine, now: Moment) {
        self.acceptor.end_pause_if_over(now);
        for _ in 0..ACCEPTS_PER_ROUND {
            let Some(&listener) = self.to_accept.front() else { return };
            if !self.acceptor.reserve(engine.revision(), now) {
                return;
            }
            let result = self.acceptor.listeners()[listener].socket.accept().map(|(fd, _)| fd);
            self.to_accept.pop_front();
            if !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
                self.to_accept.push_back(listener);
            }
            let index = self.sockets.vacant_key();
            let flags = EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP | EventFlags::ET;
            let registered = result.and_then(|fd| {
                epoll::add(&self.epoll, &fd, EventData::new_u64(index as u64), flags)?;
                Ok(fd)
            });
            if let Some((fd, arrival)) =
                self.acceptor.complete(listener, registered, engine.revision(), now)
            {
                self.sockets.insert(Socket {
                    fd,
                    connection: engine.accept(SocketHandle::new(index), arrival),
                    read_state: ReadState::Open,
                    has_input: false,
                    is_ending: false,
                    input_ended: false,
                    is_queued: false,
                    awaits_room: false,
                });
            }
        }
    }

    /// A socket that was closed while it was queued is gone, or its place is another's.
    fn read(&mut self, index: usize, engine: &mut Engine) {
        let Some(socket) = self.sockets.get_mut(index) else { return };
        socket.is_queued = false;
        if !socket.wants_read() {
            return;
        }
        match recv(&socket.fd, &mut self.buffer[..], RecvFlags::DONTWAIT) {
            Ok((0, _)) => {
                socket.input_ended = true;
                engine.handle_end_of_input(socket.connection);
            }
            Ok((count, _)) => {
                socket.has_input = count == READ_BYTES || socket.is_ending;
                engine.handle_input(socket.connection, &mut self.buffer[..count]);
            }
            Err(Errno::AGAIN) => socket.has_input = false,
            Err(Errno::INTR) => {}
            Err(_) => {
                socket.input_ended = true;
                engine.remove(socket.connection);
            }
        }
        self.queue_read(index);
    }
}

impl Socket {
    fn wants_read(&self) -> bool {
        self.has_input && !self.input_ended && self.read_state != ReadState::Paused
    }
}

impl Sockets for EpollSockets {
    fn poll(&mut self, engine: &mut Engine, now: Moment) {
        if !self.has_waited {
            self.wait(Duration::ZERO);
        }
        self.has_waited = false;
        let mut events = std::mem::take(&mut self.events);
        events.drain(..).for_each(|event| self.note(event, engine));
        self.events = events;
        self.accept(engine, now);
        // Each socket is read once in a round, so the engine can pause it before the next.
        for _ in 0..self.to_read.len().min(INPUT_BUDGET) {
            let Some(index) = self.to_read.pop_front_if(|_| engine.takes_input()) else { return };
            self.read(index, engine);
        }
    }

    fn has_work(&mut self) -> bool {
        let may_accept = !self.to_accept.is_empty() && !self.acceptor.is_paused();
        may_accept || !self.to_read.is_empty()
    }

    fn next_deadline(&self) -> Moment {
        self.acceptor.next_deadline()
    }

    fn stop_accepting(&mut self) {
        for listener in self.acceptor.listeners() {
            _ = epoll::delete(&self.epoll, &listener.socket);
        }
        self.acceptor.stop();
        self.to_accept.clear();
    }
}

impl Network for EpollSockets {
    fn send<'a>(
        &mut self,
        writes: impl Iterator<Item = (SocketHandle, &'a [u8])>,
        sent: &mut Vec<io::Result<usize>>,
    ) {
        for (handle, bytes) in writes {
            let socket = &mut self.sockets[handle.index()];
            let result = match send(&socket.fd, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL) {
                Err(Errno::AGAIN) => Ok(0),
                result => result.map_err(io::Error::from),
            };
            socket.awaits_room = result.as_ref().is_ok_and(|&count| count < bytes.len());
            sent.push(result);
        }
    }

    fn set_read_state(&mut self, handle: SocketHandle, read_state: ReadState) {
        let index = handle.index();
        self.sockets[index].read_state = read_state;
        match read_state {
            ReadState::Closed => {
                self.sockets.remove(index);
                return self.acceptor.note_closed();
            }
            ReadState::Lingering => _ = self.sockets[index].fd.shutdown(Shutdown::Write),
            ReadState::Open | ReadState::Paused => {}
        }
        self.queue_read(index);
    }

    fn wake(&mut self, shard: ShardId) {
        self.doorbells[shard.index()].ring();
    }
}
