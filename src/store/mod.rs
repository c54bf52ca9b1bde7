//! Where history lives besides memory.

pub mod cluster;
mod codec;
mod extras;
pub mod journal;
#[cfg(feature = "nats")]
mod nats;
mod redis;

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use crate::broker::{Revision, ShardId};
use cluster::Port;

/// Starts the backend that the settings name, if any. Its thread ends when the ports are dropped.
pub fn start_backend(
    revision: &Arc<Revision>,
    wake: impl Fn(ShardId) + Send + 'static,
) -> io::Result<Option<(Vec<Port>, JoinHandle<()>)>> {
    #[cfg(feature = "nats")]
    if let Some(url) = revision.settings.nats.clone() {
        let run = async move |shards, inbox| nats::run(url, shards, inbox).await;
        return cluster::start("nats", revision.clone(), wake, run).map(Some);
    }
    let Some(url) = revision.settings.redis.clone() else { return Ok(None) };
    let run = async move |shards, inbox| redis::run(&url, shards, inbox).await;
    cluster::start("redis", revision.clone(), wake, run).map(Some)
}
