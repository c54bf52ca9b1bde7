//! A flush's writes, in one system call.

use std::io;
use std::os::fd::RawFd;

use io_uring::{IoUring, opcode, types};

use super::enter::retry_later;

const DEPTH: u32 = 256;

/// A ring that is only used for sends that do not wait. Each completes within the call that
/// submits it, so the kernel never holds on to a buffer.
pub struct Sender(IoUring);

impl Sender {
    pub fn new() -> io::Result<Self> {
        IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_submit_all()
            .build(DEPTH)
            .map(Self)
    }

    /// A seccomp filter may allow making a ring, and deny using it.
    pub fn try_entering(&mut self) -> io::Result<()> {
        let timeout = types::Timespec::new();
        self.0
            .submitter()
            .submit_with_args(0, &types::SubmitArgs::new().timespec(&timeout))
            .map(drop)
    }

    /// Appends one result for each write to `sent`. A full socket takes zero bytes.
    pub fn send<'a>(
        &mut self,
        mut writes: impl Iterator<Item = (RawFd, &'a [u8])>,
        sent: &mut Vec<io::Result<usize>>,
    ) {
        loop {
            let first = sent.len();
            let mut queue = self.0.submission();
            for (fd, bytes) in writes.by_ref().take(DEPTH as usize) {
                let length = bytes.len().min(i32::MAX as usize) as u32;
                let entry = opcode::Send::new(types::Fd(fd), bytes.as_ptr(), length)
                    .flags(libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL)
                    .build()
                    .user_data(sent.len() as u64);
                // SAFETY: `bytes` outlives this function, which waits for the completion.
                unsafe { queue.push(&entry) }.expect("the queue was empty and holds DEPTH");
                sent.push(Ok(0));
            }
            drop(queue);
            if sent.len() == first {
                return;
            }
            self.complete(sent.len() - first, sent);
        }
    }

    fn complete(&mut self, mut outstanding: usize, sent: &mut [io::Result<usize>]) {
        while outstanding > 0 {
            retry_later(self.0.submit_and_wait(outstanding));
            for completion in self.0.completion() {
                sent[completion.user_data() as usize] = match completion.result() {
                    count @ 0.. => Ok(count as usize),
                    error if error == -libc::EAGAIN => Ok(0),
                    error => Err(io::Error::from_raw_os_error(-error)),
                };
                outstanding -= 1;
            }
        }
    }
}
