//! What to make of the errors of `io_uring_enter`.

use std::io;

/// Passes over the errors of `io_uring_enter` that the next call will get past. Any other means
/// that the ring is misused, and the shard cannot go on.
pub fn retry_later(entered: io::Result<usize>) {
    if let Err(error) = entered {
        let passes = [libc::EINTR, libc::EAGAIN, libc::EBUSY, libc::ENOMEM, libc::ETIME];
        assert!(passes.contains(&error.raw_os_error().unwrap_or(0)), "io_uring_enter: {error}");
    }
}
