//! A shard's sockets, on an io_uring of their own.
//!
//! glommio's streams wait through io_uring, but make a system call for each read and write and
//! need a task for each connection. Multishot receives into shared buffers and batched sends
//! measured 15 to 30% faster, in a quarter of the memory. That is what the `unsafe` here buys.

use std::collections::VecDeque;
use std::io;
use std::net::TcpStream;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use io_uring::{EnterFlags, cqueue, opcode, squeue, types};
use rustix::net::{Shutdown, shutdown};
use slab::Slab;

use super::buffers;
use super::enter::retry_later;
use super::rings::Rings;
use crate::broker::{ConnectionId, ShardId};
use crate::connection::ReadState;
use crate::shard::acceptor::Acceptor;
use crate::shard::doorbell::Doorbell;
use crate::shard::engine::Engine;
use crate::shard::network::{Network, SocketHandle};
use crate::shard::runner::Sockets;
use crate::time::Moment;

const MAX_ACCEPTS_EACH: usize = 16;
/// Completions after which the engine gets its turn, however much more input is ready.
const INPUT_BUDGET: usize = 512;
/// The engine is asked after this many completions whether it takes more.
const COMPLETIONS_PER_ROUND: usize = 64;
/// Receives started in one go. Each may want a buffer at once, and there are only so many.
const RECEIVES_PER_ROUND: usize = 128;

/// What a submission was for. It shares the completion's tag with the socket's index.
#[derive(Clone, Copy)]
enum Operation {
    Accept,
    Receive,
    AwaitRoom,
    Cancel,
    Doorbell,
}

impl Operation {
    const ALL: [Self; 5] =
        [Self::Accept, Self::Receive, Self::AwaitRoom, Self::Cancel, Self::Doorbell];

    fn tag(self, index: usize) -> u64 {
        (index as u64) << 3 | self as u64
    }

    fn untag(tag: u64) -> (Self, usize) {
        (Self::ALL[tag as usize & 7], (tag >> 3) as usize)
    }
}

/// Stays until the kernel is done with it, so a late completion cannot reach a newer socket.
struct Socket {
    fd: TcpStream,
    connection: ConnectionId,
    read_state: ReadState,
    /// A receive is in the kernel, or waits in `to_receive`.
    is_receiving: bool,
    awaits_room: bool,
    input_ended: bool,
    /// Its last input filled a buffer, so more is likely to wait.
    is_bulky: bool,
}

pub struct RingSockets {
    rings: Rings,
    sockets: Slab<Socket>,
    acceptor: Acceptor,
    /// For each listener, the number of its accepts that are in the kernel.
    accepts: Vec<usize>,
    /// The bulky sockets are in the second. They use up the buffers, which ends the receives of
    /// all that have input, so the others begin again first.
    to_receive: [VecDeque<usize>; 2],
    completions: Vec<cqueue::Entry>,
    batch: Vec<(usize, usize)>,
    doorbells: Arc<[Doorbell]>,
}

impl RingSockets {
    pub fn new(
        rings: Rings,
        acceptor: Acceptor,
        doorbells: Arc<[Doorbell]>,
        shard: ShardId,
    ) -> Self {
        let mut sockets = Self {
            rings,
            sockets: Slab::new(),
            doorbells,
            accepts: vec![0; acceptor.listeners().len()],
            acceptor,
            to_receive: Default::default(),
            completions: Vec::new(),
            batch: Vec::new(),
        };
        sockets.listen_for_doorbell(shard.index());
        sockets
    }

    /// Sleeps until a socket is ready, the doorbell rings or `span` has passed.
    pub fn wait(&mut self, span: Duration) {
        let timeout = types::Timespec::from(span);
        // Otherwise `top` and monitoring show an idle shard as a core that waits for the disk.
        let mut flags = EnterFlags::empty();
        flags.set(EnterFlags::NO_IOWAIT, self.rings.main.params().is_feature_no_iowait());
        let arguments = types::SubmitArgs::new().timespec(&timeout);
        retry_later(self.rings.main.submitter().submit_with_args_and_flags(1, &arguments, flags));
    }

    fn listen_for_doorbell(&mut self, shard: usize) {
        let poll =
            opcode::PollAdd::new(types::Fd(self.doorbells[shard].as_raw_fd()), libc::POLLIN as u32);
        self.submit(poll.multi(true).build(), Operation::Doorbell, shard);
    }

    /// Each accept reserves its descriptor beforehand. A multishot accept would empty the backlog in
    /// one go, and take the descriptors that storage needs.
    fn start_accepts(&mut self, engine: &Engine, now: Moment) {
        let revision = engine.revision();
        // Accepts that wait on quiet listeners must leave room for the busy ones.
        let all_listeners = revision.node.shard_count * self.accepts.len();
        let each =
            (revision.descriptors.for_shedding / 2 / all_listeners).clamp(1, MAX_ACCEPTS_EACH);
        self.acceptor.end_pause_if_over(now);
        while let Some(index) =
            (0..self.acceptor.listeners().len()).min_by_key(|&index| self.accepts[index])
            && self.accepts[index] < each
            && self.acceptor.reserve(revision, now)
        {
            self.accepts[index] += 1;
            let fd = types::Fd(self.acceptor.listeners()[index].socket.as_raw_fd());
            let accept = opcode::Accept::new(fd, std::ptr::null_mut(), std::ptr::null_mut());
            self.submit(accept.flags(libc::SOCK_CLOEXEC).build(), Operation::Accept, index);
        }
    }

    fn accepted(&mut self, listener: usize, result: i32, engine: &mut Engine, now: Moment) {
        let accepted = match result {
            // SAFETY: the kernel has just made this descriptor, and nothing else knows of it.
            0.. => Ok(unsafe { TcpStream::from_raw_fd(result) }),
            _ => Err(io::Error::from_raw_os_error(-result)),
        };
        self.accepts[listener] -= 1;
        let Some((fd, arrival)) =
            self.acceptor.complete(listener, accepted, engine.revision(), now)
        else {
            return;
        };
        let handle = SocketHandle::new(self.sockets.vacant_key());
        let index = self.sockets.insert(Socket {
            fd,
            connection: engine.accept(handle, arrival),
            read_state: ReadState::Open,
            is_receiving: false,
            awaits_room: false,
            input_ended: false,
            is_bulky: false,
        });
        self.reconcile(index);
    }

    fn start_receives(&mut self) {
        for _ in 0..RECEIVES_PER_ROUND {
            let Some(index) = self.to_receive.iter_mut().find_map(VecDeque::pop_front) else {
                return;
            };
            let socket = &mut self.sockets[index];
            if matches!(socket.read_state, ReadState::Open | ReadState::Lingering) {
                let receive =
                    opcode::RecvMulti::new(types::Fd(socket.fd.as_raw_fd()), buffers::GROUP);
                self.submit(receive.build(), Operation::Receive, index);
            } else {
                socket.is_receiving = false;
                self.reconcile(index);
            }
        }
    }

    fn complete(&mut self, completion: &cqueue::Entry, engine: &mut Engine, now: Moment) {
        let result = completion.result();
        let is_last = !cqueue::more(completion.flags());
        match Operation::untag(completion.user_data()) {
            (Operation::Accept, index) => self.accepted(index, result, engine, now),
            (Operation::Receive, index) => {
                let socket = &mut self.sockets[index];
                let id = socket.connection;
                if let Some(buffer) = cqueue::buffer_select(completion.flags()) {
                    socket.is_bulky = result as usize == buffers::SIZE;
                    let read = |input: &mut [u8]| engine.handle_input(id, input);
                    // SAFETY: both values are this completion's, and it is seen only here.
                    unsafe { self.rings.buffers.take(buffer, result.max(0) as usize, read) };
                }
                match -result {
                    ..0 | libc::ENOBUFS | libc::ECANCELED => {}
                    0 => {
                        socket.input_ended = true;
                        engine.handle_end_of_input(id);
                    }
                    _ => {
                        socket.input_ended = true;
                        engine.remove(id);
                    }
                }
                if is_last {
                    socket.is_receiving = false;
                    self.reconcile(index);
                }
            }
            (Operation::AwaitRoom, index) => {
                self.sockets[index].awaits_room = false;
                engine.handle_writable(self.sockets[index].connection);
                self.reconcile(index);
            }
            (Operation::Doorbell, shard) if is_last => self.listen_for_doorbell(shard),
            (Operation::Cancel | Operation::Doorbell, _) => {}
        }
    }

    /// Starts a receive if one is wanted, or lets go of a socket that is closed and quiet.
    fn reconcile(&mut self, index: usize) {
        let socket = &mut self.sockets[index];
        match socket.read_state {
            _ if socket.is_receiving => {}
            ReadState::Closed if !socket.awaits_room => {
                self.sockets.remove(index);
                self.acceptor.note_closed();
            }
            ReadState::Open | ReadState::Lingering if !socket.input_ended => {
                socket.is_receiving = true;
                self.to_receive[usize::from(socket.is_bulky)].push_back(index);
            }
            _ => {}
        }
    }

    fn submit(&mut self, entry: squeue::Entry, operation: Operation, index: usize) {
        let entry = entry.user_data(operation.tag(index));
        // SAFETY: none of these operations points to memory, and a socket's descriptor stays open
        // until its operations have completed.
        while unsafe { self.rings.main.submission().push(&entry) }.is_err() {
            retry_later(self.rings.main.submit());
        }
    }
}

impl Sockets for RingSockets {
    fn poll(&mut self, engine: &mut Engine, now: Moment) {
        self.start_accepts(engine, now);
        let mut handled = 0;
        while handled < INPUT_BUDGET && engine.takes_input() && self.has_work() {
            // Completions that keep coming must not hold back what has yet to be submitted.
            if handled == 0 || self.rings.main.completion().is_empty() {
                self.start_receives();
                // A wait has already collected what woke it.
                if !self.rings.main.submission().is_empty()
                    || self.rings.main.completion().is_empty()
                {
                    retry_later(self.rings.main.submit());
                }
            }
            let mut completions = std::mem::take(&mut self.completions);
            completions.extend(self.rings.main.completion().take(COMPLETIONS_PER_ROUND));
            handled += completions.len().max(1);
            for completion in completions.drain(..) {
                self.complete(&completion, engine, now);
            }
            self.completions = completions;
            self.start_accepts(engine, now);
        }
    }

    fn has_work(&mut self) -> bool {
        let queue = self.rings.main.submission();
        let is_pending = queue.taskrun() || queue.cq_overflow() || !queue.is_empty();
        drop(queue);
        is_pending
            || self.to_receive.iter().any(|queue| !queue.is_empty())
            || !self.rings.main.completion().is_empty()
    }

    fn next_deadline(&self) -> Moment {
        self.acceptor.next_deadline()
    }

    fn stop_accepting(&mut self) {
        self.acceptor.stop();
    }
}

impl Network for RingSockets {
    fn send<'a>(
        &mut self,
        writes: impl Iterator<Item = (SocketHandle, &'a [u8])>,
        sent: &mut Vec<io::Result<usize>>,
    ) {
        let mut batch = std::mem::take(&mut self.batch);
        let writes = writes.map(|(socket, bytes)| {
            batch.push((socket.index(), bytes.len()));
            (self.sockets[socket.index()].fd.as_raw_fd(), bytes)
        });
        let first = sent.len();
        self.rings.sender.send(writes, sent);
        for ((index, length), result) in batch.drain(..).zip(&sent[first..]) {
            if result.as_ref().is_ok_and(|&count| count < length) {
                let socket = &mut self.sockets[index];
                socket.awaits_room = true;
                let poll =
                    opcode::PollAdd::new(types::Fd(socket.fd.as_raw_fd()), libc::POLLOUT as u32);
                self.submit(poll.build(), Operation::AwaitRoom, index);
            }
        }
        self.batch = batch;
    }

    fn set_read_state(&mut self, handle: SocketHandle, read_state: ReadState) {
        let index = handle.index();
        let socket = &mut self.sockets[index];
        socket.read_state = read_state;
        match read_state {
            ReadState::Lingering => _ = shutdown(&socket.fd, Shutdown::Write),
            // This ends the pending operations, without the search that cancelling them needs.
            ReadState::Closed if socket.is_receiving || socket.awaits_room => {
                _ = shutdown(&socket.fd, Shutdown::Both);
            }
            ReadState::Paused => {
                let cancel = opcode::AsyncCancel::new(Operation::Receive.tag(index));
                self.submit(cancel.build(), Operation::Cancel, index);
            }
            _ => {}
        }
        self.reconcile(index);
    }

    fn wake(&mut self, shard: ShardId) {
        self.doorbells[shard.index()].ring();
    }
}

impl AsRawFd for RingSockets {
    fn as_raw_fd(&self) -> RawFd {
        self.rings.main.as_raw_fd()
    }
}

impl Drop for RingSockets {
    fn drop(&mut self) {
        // The ring is torn down in the background, and holds the sockets open until then.
        self.stop_accepting();
        for (_, socket) in &self.sockets {
            _ = shutdown(&socket.fd, Shutdown::Both);
        }
    }
}
