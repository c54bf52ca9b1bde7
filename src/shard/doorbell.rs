//! Wakes a sleeping shard. One that is awake costs the caller no system call.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam_utils::CachePadded;
use rustix::event::{EventfdFlags, eventfd};

pub struct Doorbell {
    is_asleep: CachePadded<AtomicBool>,
    eventfd: OwnedFd,
}

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        let eventfd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { is_asleep: CachePadded::default(), eventfd })
    }

    /// To be called after handing the shard its work.
    pub fn ring(&self) {
        fence(Ordering::SeqCst);
        if self.is_asleep.load(Ordering::Relaxed) && self.is_asleep.swap(false, Ordering::Relaxed) {
            // Each write is an event of its own for both drivers, so the 64-bit counter is never read.
            _ = rustix::io::write(&self.eventfd, &1u64.to_ne_bytes());
        }
    }

    /// The shard must look for work once more after this: either it sees the work, or whoever
    /// brought it sees that it sleeps.
    pub fn fall_asleep(&self) {
        self.is_asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    pub fn wake_up(&self) {
        self.is_asleep.store(false, Ordering::Relaxed);
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.eventfd.as_fd()
    }
}

impl AsRawFd for Doorbell {
    fn as_raw_fd(&self) -> RawFd {
        self.eventfd.as_raw_fd()
    }
}
