//! The pipeline to one master: what is under way, and whether the master is still who it was.

use crate::store::cluster::{LEAST_BYTES, MAX_BYTES_UNDER_WAY};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use redis::{Cmd, Value, cmd};
use tokio::sync::oneshot;

use super::server::Identity;
use super::slot::{Ask, Chore};
use super::socket::Socket;
use super::topology::SlotMap;
use crate::broker::{Asker, Channel, OwnedId};

/// Small enough for Redis to work on one write while the next is being made.
const WRITE_BYTES: usize = 16 * 1024;
/// A master may have lost and regained its role if it was not asked for longer than this.
const IDENTITY_HOLDS_FOR: Duration = Duration::from_secs(2);

/// What the next reply is for. The numbers are slots.
pub enum Expected {
    Info(Instant),
    Slots,
    Time(Asker),
    Errand(oneshot::Sender<Value>),
    Attestation(usize, Instant),
    Subscription(usize, Channel),
    /// The `ECHO` that follows an `SUNSUBSCRIBE` of this topic. Redis sends the same push when it
    /// drops a subscription by itself, so that push cannot count as a reply.
    Unsubscription(String),
    Page(usize, Channel, OwnedId),
    Chore(usize, Chore),
    Answer(usize, Ask),
}

impl Expected {
    pub fn slot(&self) -> Option<usize> {
        match *self {
            Self::Attestation(slot, _)
            | Self::Subscription(slot, _)
            | Self::Page(slot, ..)
            | Self::Chore(slot, _)
            | Self::Answer(slot, _) => Some(slot),
            _ => None,
        }
    }
}

pub struct Link {
    pub socket: Socket,
    pub identity: Identity,
    pub identified_at: Instant,
    pub is_identifying: bool,
    pub slots: Option<SlotMap>,
    /// The slots that may have something to send.
    pub scheduled: VecDeque<usize>,
    /// Counted in ticks, so that a pause of this process is not held against the server.
    pub silent_ticks: u32,
    expected: VecDeque<(Expected, usize)>,
    bytes_under_way: usize,
    unwritten: Vec<u8>,
}

impl Link {
    pub fn new(
        socket: Socket,
        identity: Identity,
        identified_at: Instant,
        slots: Option<SlotMap>,
    ) -> Self {
        Self {
            socket,
            identity,
            identified_at,
            is_identifying: false,
            slots,
            scheduled: VecDeque::new(),
            silent_ticks: 0,
            expected: VecDeque::new(),
            bytes_under_way: 0,
            unwritten: Vec::new(),
        }
    }

    pub fn is_trusted(&self) -> bool {
        self.identified_at.elapsed() < IDENTITY_HOLDS_FOR
    }

    /// Redis drops a subscriber at 32 MB of unread output, or after a minute above 8 MB.
    pub fn has_room(&self) -> bool {
        self.bytes_under_way < MAX_BYTES_UNDER_WAY
    }

    pub fn is_idle(&self) -> bool {
        self.expected.is_empty()
    }

    /// `reply_bytes` is about the most that the reply will take.
    pub fn send(&mut self, command: &Cmd, expected: Expected, reply_bytes: usize) {
        let start = self.unwritten.len();
        command.write_packed_command(&mut self.unwritten);
        let bytes = LEAST_BYTES.max(self.unwritten.len() - start + reply_bytes);
        self.bytes_under_way += bytes;
        self.expected.push_back((expected, bytes));
        if self.unwritten.len() >= WRITE_BYTES {
            self.flush();
        }
    }

    pub fn unsubscribe(&mut self, topic: String) {
        cmd("SUNSUBSCRIBE").arg(&topic).write_packed_command(&mut self.unwritten);
        self.send(cmd("ECHO").arg(""), Expected::Unsubscription(topic), 0);
    }

    /// Asks who the server is, and in a cluster what it knows of the slots.
    pub fn identify(&mut self) {
        if std::mem::replace(&mut self.is_identifying, true) {
            return;
        }
        if self.slots.is_some() {
            self.send(cmd("CLUSTER").arg("SLOTS"), Expected::Slots, 0);
        }
        self.send(cmd("INFO").arg("server").arg("replication"), Expected::Info(Instant::now()), 0);
    }

    pub fn flush(&mut self) {
        if !self.unwritten.is_empty() {
            self.socket.write(std::mem::take(&mut self.unwritten));
        }
    }

    pub fn peek(&self) -> Option<&Expected> {
        self.expected.front().map(|(expected, _)| expected)
    }

    pub fn pop(&mut self) -> Option<Expected> {
        let (expected, bytes) = self.expected.pop_front()?;
        self.bytes_under_way -= bytes;
        Some(expected)
    }
}
