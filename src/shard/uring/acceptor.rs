//! A shard's listeners, and how many accepts each may have in the kernel.
//!
//! Each accept reserves its descriptor beforehand. A multishot accept would empty the backlog in one
//! go, and take the descriptors that storage needs.

use std::io;
use std::net::TcpStream;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::net::{Shutdown, shutdown};

use crate::broker::DescriptorBudget;
use crate::shard::control::Control;
use crate::shard::listener::Listener;
use crate::time::Moment;

const MAX_ACCEPTS_EACH: usize = 16;
/// While there is no descriptor, new arrivals wait in the kernel's backlog for this long at a time.
const PAUSE: Duration = Duration::from_millis(100);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

pub struct Acceptor {
    /// Each listener, with the number of its accepts that are in the kernel.
    listeners: Vec<(Listener, usize)>,
    control: Arc<Control>,
    paused_until: Option<Moment>,
    next_warning: Moment,
}

impl Acceptor {
    pub fn new(listeners: Vec<Listener>, control: Arc<Control>) -> Self {
        let listeners = listeners.into_iter().map(|listener| (listener, 0)).collect();
        Self { listeners, control, paused_until: None, next_warning: Moment(0) }
    }

    /// The index and the descriptor of a listener that should get another accept.
    pub fn next_accept(
        &mut self,
        budget: &DescriptorBudget,
        now: Moment,
    ) -> Option<(usize, RawFd)> {
        if self.paused_until.is_some_and(|until| until > now) {
            return None;
        }
        self.paused_until = None;
        // Accepts that wait on quiet listeners must leave room for the busy ones.
        let all_listeners = self.control.node.shard_count * self.listeners.len().max(1);
        let each = (budget.for_shedding / 2 / all_listeners).clamp(1, MAX_ACCEPTS_EACH);
        let (index, (listener, pending)) =
            self.listeners.iter_mut().enumerate().min_by_key(|(_, (_, pending))| *pending)?;
        if *pending >= each {
            return None;
        }
        if !self.control.reserve_descriptor(budget.for_sockets) {
            self.paused_until = Some(now + PAUSE);
            return None;
        }
        *pending += 1;
        Some((index, listener.socket.as_raw_fd()))
    }

    /// Takes an accept's result. Returns the socket, and whether it speaks TLS.
    pub fn complete(
        &mut self,
        index: usize,
        result: io::Result<TcpStream>,
        now: Moment,
    ) -> Option<(TcpStream, bool)> {
        let Some((listener, pending)) = self.listeners.get_mut(index) else {
            self.control.release_descriptor();
            return None;
        };
        *pending -= 1;
        match result {
            Ok(socket) => return Some((socket, listener.endpoint.is_tls)),
            Err(error) if self.next_warning <= now => {
                self.next_warning = now + WARNING_INTERVAL;
                tracing::warn!("cannot accept: {error}; `parkd doctor` shows the limits");
            }
            Err(_) => {}
        }
        self.control.release_descriptor();
        self.paused_until = Some(now + PAUSE);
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
        for (listener, _) in self.listeners.drain(..) {
            _ = shutdown(&listener.socket, Shutdown::Read);
        }
    }
}
