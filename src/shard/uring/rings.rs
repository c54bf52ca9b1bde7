//! The rings of a shard's sockets, and the memory that they share with the kernel.

use std::io;

use io_uring::IoUring;

use super::buffers::ReceiveBuffers;
use super::sender::Sender;

const SUBMISSION_DEPTH: u32 = 256;
const COMPLETION_DEPTH: u32 = 4096;

pub struct Rings {
    pub main: IoUring,
    pub buffers: ReceiveBuffers,
    pub sender: Sender,
}

impl Rings {
    /// With `is_watched`, the ring's descriptor shows when there is input, so glommio can sleep on it.
    pub fn new(is_watched: bool) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        // A ring that defers its work completes nothing until it is entered.
        if is_watched {
            builder.setup_coop_taskrun();
        } else {
            builder.setup_defer_taskrun();
        }
        let main: IoUring = builder
            .setup_single_issuer()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETION_DEPTH)
            .build(SUBMISSION_DEPTH)?;
        let mut sender = Sender::new()?;
        sender.try_entering()?;
        // SAFETY: `drop` unregisters the buffers, and nothing between here and there can fail.
        let buffers = unsafe { ReceiveBuffers::register(&main) }?;
        Ok(Self { main, buffers, sender })
    }
}

impl Drop for Rings {
    fn drop(&mut self) {
        self.buffers.unregister(&self.main);
    }
}
