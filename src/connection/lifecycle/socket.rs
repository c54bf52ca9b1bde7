//! A connection's dealings with its socket, through its gate if it has one.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Connection;
use crate::broker::{ConnectionId, Revision};
use crate::connection::layers::{Arrival, SocketLayers};
use crate::session::{AdmissionError, Buffers, Failure, Services};
use crate::time::Moment;
use crate::wire::tls::Tls;

/// How long a connection beyond the limits may take to hear of it.
const SHED_PATIENCE: Duration = Duration::from_secs(2);
/// The most that is encrypted ahead of the socket.
const TLS_BATCH_BYTES: usize = 128 * 1024;

impl Connection {
    pub fn accept(arrival: Arrival, revision: &Revision, now: Moment) -> Self {
        let mut connection = Self::new(now);
        connection.layers = SocketLayers::new(arrival, revision);
        if revision.node.health.sockets.fetch_add(1, Relaxed) >= revision.connection_limit() {
            connection.shed(AdmissionError::Capacity, now);
        }
        connection.has_socket = true;
        connection.check_address(revision, now);
        connection
    }

    /// Such a connection may make one request, but not subscribe.
    fn shed(&mut self, denial: AdmissionError, now: Moment) {
        self.client.shed.get_or_insert(Box::new((denial, now + SHED_PATIENCE)));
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
        let mut plaintext = std::mem::take(&mut services.plaintext);
        plaintext.clear();
        match layers.receive(input, &mut plaintext, &services.revision) {
            Ok(()) => {
                self.check_address(&services.revision, services.broker.now().moment);
                self.handle_plaintext(services, id, &mut plaintext);
            }
            Err(cause) if self.closing_until.is_none() => {
                self.refuse(services, id, &Failure::bad_request(cause))
            }
            Err(_) => {}
        }
        services.plaintext = plaintext;
        if self.tls().is_some_and(|tls| tls.has_peer_closed) {
            self.handle_end_of_input(services, id);
        }
    }

    pub fn has_output(&self) -> bool {
        let owes_close = |tls: &Tls| self.closing_until.is_some() && !tls.is_closed;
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
        if outgoing.is_empty() && self.closing_until.is_some() {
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

    /// Memory that waits for the client, in either direction.
    pub fn buffered(&self) -> usize {
        let unsent = if self.is_blocked() { self.client.outgoing.len() } else { 0 };
        unsent
            + self.held.as_ref().map_or(0, |held| held.bytes.len())
            + self.frames.buffered()
            + self.tls().map_or(0, Tls::buffered)
    }

    pub(super) fn release_socket(&mut self, revision: &Revision) {
        self.layers.iter_mut().for_each(|layers| layers.release(revision));
        if self.has_socket {
            revision.node.health.sockets.fetch_sub(1, Relaxed);
        }
    }

    fn tls(&self) -> Option<&Tls> {
        self.layers.as_ref()?.tls.as_deref()
    }
}
