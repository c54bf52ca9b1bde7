//! What an engine needs from the outside: real sockets, or simulated ones.

use std::io;
use std::num::NonZeroU32;

use crate::broker::ShardId;
use crate::connection::ReadState;

/// The network's name for a socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SocketHandle(NonZeroU32);

impl SocketHandle {
    /// The index is stored inverted, which leaves zero to mean "no socket".
    pub fn new(index: usize) -> Self {
        Self(NonZeroU32::new(!(index as u32)).expect("a process has fewer sockets than that"))
    }

    pub fn index(self) -> usize {
        !self.0.get() as usize
    }
}

pub trait Network {
    /// Writes to each socket once, without blocking, and appends to `sent` how many bytes each
    /// took. A socket that took less than all is reported when it is writable again.
    fn send<'a>(
        &mut self,
        writes: impl Iterator<Item = (SocketHandle, &'a [u8])>,
        sent: &mut Vec<io::Result<usize>>,
    );

    /// After [`ReadState::Closed`] the handle is not used again.
    fn set_read_state(&mut self, socket: SocketHandle, read_state: ReadState);

    /// Makes sure that a shard takes another turn.
    fn wake(&mut self, shard: ShardId);
}
