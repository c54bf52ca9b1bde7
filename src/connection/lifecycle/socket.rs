//! A connection's dealings with its socket, through its layers if it has any.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Connection;
use crate::broker::{ConnectionId, Revision};
use crate::connection::layers::{Arrival, SocketLayers};
use crate::session::{
    AdmissionError, Buffers, Effort, Failure, MAX_SCRATCH_BYTES, Services, Session, Shed,
};
use crate::time::Moment;
use crate::wire::tls::Tls;

/// How long a connection beyond the limits may take to hear of it.
const SHED_TIMEOUT: Duration = Duration::from_secs(2);
/// The most that is encrypted ahead of the socket.
const TLS_BATCH_BYTES: usize = 128 * 1024;
/// The efforts of answering a TLS greeting, and of finishing the handshake.
const HELLO_EFFORT: usize = 256 * 1024;
const FINISH_EFFORT: usize = 64 * 1024;

impl Connection {
    pub fn accept(arrival: Arrival, revision: &Revision, now: Moment) -> Self {
        let mut connection = Self::new(now);
        connection.layers = SocketLayers::new(arrival, revision);
        if revision.node.health.sockets.fetch_add(1, Relaxed)
            >= revision.descriptors.for_connections
        {
            revision.node.health.shed.fetch_add(1, Relaxed);
            connection.shed(AdmissionError::Capacity, now);
        }
        connection.check_address(revision, now);
        connection
    }

    fn shed(&mut self, reason: AdmissionError, now: Moment) {
        self.client.shed.get_or_insert(Box::new(Shed { reason, close_by: now + SHED_TIMEOUT }));
    }

    pub(super) fn check_address(&mut self, revision: &Revision, now: Moment) {
        if self.layers.as_mut().is_some_and(|layers| !layers.count(revision)) {
            self.shed(AdmissionError::Address, now);
        }
    }

    pub fn handle_input(&mut self, services: &mut Services, id: ConnectionId, input: &mut [u8]) {
        let Some(layers) = self.layers.as_mut().filter(|layers| !layers.is_transparent()) else {
            return self.handle_plaintext(services, id, input);
        };
        services.effort.spend(input.len());
        let mut plaintext = std::mem::take(&mut services.plaintext);
        match layers.receive(input, &mut plaintext, &services.revision) {
            Ok(()) => self.handle_unwrapped(services, id, plaintext),
            Err(cause) if !self.is_closing() => {
                self.refuse(services, id, &Failure::bad_request(cause))
            }
            Err(_) => {}
        }
    }

    pub(super) fn continue_handshake(&mut self, services: &mut Services, id: ConnectionId) {
        let Some(tls) = self.layers.as_mut().and_then(|layers| layers.tls.as_mut()) else { return };
        let unsent = tls.unsent.len();
        let mut effort = Effort::STEP + tls.unprocessed();
        let mut plaintext = std::mem::take(&mut services.plaintext);
        tls.process(&mut plaintext);
        if !tls.is_handshaking() {
            effort += FINISH_EFFORT;
        } else if tls.unsent.len() > unsent {
            effort += HELLO_EFFORT;
        }
        services.effort.spend(effort);
        self.handle_unwrapped(services, id, plaintext);
    }

    /// Takes what has come out of the layers, and gives the shard its buffer back.
    fn handle_unwrapped(
        &mut self,
        services: &mut Services,
        id: ConnectionId,
        mut plaintext: Vec<u8>,
    ) {
        let now = services.broker.now().moment;
        if let Some(layers) = &mut self.layers {
            layers.note_progress(!plaintext.is_empty(), now);
        }
        self.check_address(&services.revision, now);
        self.handle_plaintext(services, id, &mut plaintext);
        plaintext.clear();
        plaintext.shrink_to(MAX_SCRATCH_BYTES);
        services.plaintext = plaintext;
        if self.tls().is_some_and(|tls| tls.has_peer_closed) {
            self.handle_end_of_input(services, id);
        }
    }

    /// Since when it has waited for the rest of a header, handshake or record.
    pub(super) fn incomplete_since(&self) -> Option<Moment> {
        self.layers.as_ref()?.incomplete_since.filter(|_| self.takes_input())
    }

    pub fn has_output(&self) -> bool {
        let owes_close = |tls: &Tls| self.is_closing() && !tls.is_closed;
        !self.client.outgoing.is_empty()
            || self.tls().is_some_and(|tls| !tls.unsent.is_empty() || owes_close(tls))
    }

    pub fn is_blocked(&self) -> bool {
        self.client.outgoing.is_blocked
    }

    /// Must precede [`Self::output`].
    pub fn seal_output(&mut self, buffers: &mut Buffers) {
        let Some(tls) = self.layers.as_mut().and_then(|layers| layers.tls.as_mut()) else {
            return;
        };
        let outgoing = &mut self.client.outgoing;
        let count = outgoing.len().min(TLS_BATCH_BYTES.saturating_sub(tls.unsent.len()));
        if count > 0 {
            tls.send(&outgoing.bytes(buffers)[..count]);
        }
        outgoing.advance(count, buffers);
        if outgoing.is_empty() && self.unfinished.closing_until.is_some() {
            tls.close();
        }
    }

    pub fn output<'a>(&'a self, buffers: &'a Buffers) -> &'a [u8] {
        self.tls().map_or_else(|| self.client.outgoing.bytes(buffers), |tls| &tls.unsent)
    }

    /// `sent` bytes went out. If that was not all, the socket is blocked.
    pub fn handle_sent(&mut self, services: &mut Services, sent: usize) {
        self.client.outgoing.is_blocked = sent < self.output(&services.buffers).len();
        match self.layers.as_mut().and_then(|layers| layers.tls.as_mut()) {
            Some(tls) => tls.unsent.consume(sent),
            None => self.client.outgoing.advance(sent, &mut services.buffers),
        }
        if sent > 0 {
            self.client.outgoing.last_active = services.broker.now().moment;
        }
    }

    pub fn handle_writable(&mut self) {
        self.client.outgoing.is_blocked = false;
    }

    /// The memory that it holds for its client, in either direction and in every layer.
    pub fn buffered(&self) -> usize {
        self.client.outgoing.capacity()
            + self.client.kept_bytes as usize
            + self.unfinished.held.as_ref().map_or(0, |held| held.bytes.capacity())
            + self.unfinished.frames.capacity()
            + self.layers.as_deref().map_or(0, SocketLayers::capacity)
            + self.work.session().map_or(0, Session::held_bytes)
    }

    /// The memory that its unsent output holds.
    pub(super) fn backlog(&self) -> usize {
        self.client.outgoing.capacity() + self.tls().map_or(0, |tls| tls.unsent.capacity())
    }

    /// Must be called before a connection from [`Self::accept`] is dropped.
    pub fn release_socket(&mut self, revision: &Revision) {
        self.layers.iter_mut().for_each(|layers| layers.release(revision));
        revision.node.health.sockets.fetch_sub(1, Relaxed);
    }

    pub(super) fn tls(&self) -> Option<&Tls> {
        self.layers.as_ref()?.tls.as_deref()
    }
}
