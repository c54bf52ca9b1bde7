//! A shard's listeners, and the descriptors that their sockets may take.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use rustix::net::{Shutdown, shutdown};

use super::control::Control;
use super::listener::Listener;
use crate::broker::Revision;
use crate::connection::Arrival;
use crate::time::Moment;

/// While there is no descriptor, new arrivals wait in the kernel's backlog for this long at a time.
const PAUSE: Duration = Duration::from_millis(100);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

pub struct Acceptor {
    listeners: Vec<Listener>,
    control: Arc<Control>,
    paused_until: Option<Moment>,
    next_warning: Moment,
}

impl Acceptor {
    pub fn new(listeners: Vec<Listener>, control: Arc<Control>) -> Self {
        Self { listeners, control, paused_until: None, next_warning: Moment(0) }
    }

    /// There are none once it has stopped.
    pub fn listeners(&self) -> &[Listener] {
        &self.listeners
    }

    pub fn end_pause_if_over(&mut self, now: Moment) {
        self.paused_until.take_if(|until| *until <= now);
    }

    pub fn is_paused(&self) -> bool {
        self.paused_until.is_some()
    }

    /// Returns whether one accept may be made. Its result must go to [`Self::complete`].
    pub fn reserve(&mut self, revision: &Revision, now: Moment) -> bool {
        if !self.is_paused() && !self.control.reserve_descriptor(revision.descriptors.for_sockets) {
            self.paused_until = Some(now + PAUSE);
        }
        !self.is_paused()
    }

    pub fn complete(
        &mut self,
        index: usize,
        result: io::Result<TcpStream>,
        revision: &Revision,
        now: Moment,
    ) -> Option<(TcpStream, Arrival)> {
        match (result, self.listeners.get(index)) {
            (Ok(socket), Some(listener)) => {
                let peer = revision.needs_peer_address.then(|| socket.peer_addr().ok());
                let peer = peer.flatten().map(|address| address.ip());
                return Some((socket, Arrival { is_tls: listener.endpoint.is_tls, peer }));
            }
            (Err(error), Some(_)) if error.kind() != io::ErrorKind::WouldBlock => {
                if self.next_warning <= now {
                    self.next_warning = now + WARNING_INTERVAL;
                    tracing::warn!("cannot accept: {error}; `parkd doctor` shows the limits");
                }
                self.paused_until = Some(now + PAUSE);
            }
            _ => {}
        }
        self.control.release_descriptor();
        None
    }

    /// Follows the close of a socket that was accepted here.
    pub fn note_closed(&mut self) {
        self.control.release_descriptor();
        self.paused_until = self.paused_until.map(|_| Moment(0));
    }

    pub fn next_deadline(&self) -> Moment {
        self.paused_until.unwrap_or(Moment::NEVER)
    }

    pub fn stop(&mut self) {
        // A pending accept holds the socket open, so closing alone would not free the port.
        for listener in self.listeners.drain(..) {
            _ = shutdown(&listener.socket, Shutdown::Read);
        }
    }
}
