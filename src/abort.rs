//! Ends the process when one of its threads panics.

use std::thread;

/// Without one of its shards the process would accept events that it can no longer deliver.
pub struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if thread::panicking() {
            std::process::abort();
        }
    }
}
