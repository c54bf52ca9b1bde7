//! The embedding API.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use crate::add_on::{AddOn, Runner};
use crate::broker::{Apps, Draft, Tap, check_name};
use crate::config::Config;
use crate::session::{Outcome, PublishPermit, content_of};
use crate::shard::{Extensions, Pool, StartError};

/// A running broker. Dropping it closes every connection at once; [`Server::shutdown`] is the
/// polite way.
pub struct Server {
    pub(crate) pool: Pool,
    /// Dropped after the pool, so that it sees every event.
    _add_on: Option<Runner>,
}

/// Why an event was not published.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct PublishError(String);

impl PublishError {
    fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

impl Server {
    /// Starts the shards on threads of their own, and returns once they are serving.
    ///
    /// This raises the process's soft limits on open files and locked memory to the hard ones.
    /// Should a shard ever panic, it aborts the process.
    pub fn start(config: Config) -> Result<Self, StartError> {
        Self::start_extended(config, Extensions::default())
    }

    pub(crate) fn start_extended(
        config: Config,
        extensions: Extensions,
    ) -> Result<Self, StartError> {
        Ok(Self { pool: Pool::start(config.0, extensions)?, _add_on: None })
    }

    /// Like [`Self::start`], with an add-on. Shutting down waits for it to finish.
    pub fn start_with(config: Config, mut add_on: impl AddOn) -> Result<Self, StartError> {
        let tap = Arc::new(Tap::new());
        let events = add_on.preload();
        let preload = |apps: &Apps| events.iter().map(|event| event.to_fact(apps)).collect();
        let extensions =
            Extensions { tap: Some(tap.clone()), preload: Some(&preload), sole_handler: None };
        let pool = Pool::start(config.0, extensions)?;
        Ok(Self { _add_on: Some(Runner::start(add_on, tap, pool.revision())?), pool })
    }

    /// The first address being listened on.
    pub fn local_addr(&self) -> SocketAddr {
        self.pool.endpoints[0].address
    }

    /// Publishes `data` as JSON, and returns the event's id once it is in the channel's log.
    ///
    /// This blocks the calling thread, usually for some microseconds. Any number of threads may
    /// call it at once.
    pub fn publish(
        &self,
        app_id: &str,
        channel: &str,
        event: &str,
        data: &(impl Serialize + ?Sized),
    ) -> Result<u64, PublishError> {
        let revision = self.pool.revision();
        let app =
            revision.apps.by_id(app_id).ok_or_else(|| PublishError::new("no app has this id"))?;
        check_name(channel).map_err(PublishError::new)?;
        let data = serde_json::to_string(data).map_err(PublishError::new)?;
        let content =
            content_of(event, &data, app).map_err(|failure| PublishError(failure.cause))?;
        let draft = Draft::new(app, channel, Arc::new(content));

        let (sender, receiver) = crossbeam_channel::bounded(1);
        self.pool.submit(
            draft.channel.owner(revision.node.shard_count),
            Box::new(|cx| {
                cx.publish(PublishPermit::for_host(draft.channel.app), draft);
                Outcome::after_answers(move |_, answers| {
                    _ = sender.send(
                        answers[0].as_ref().map(|reply| reply.stamp.0).map_err(PublishError::new),
                    );
                })
            }),
        );
        receiver.recv().map_err(|_| PublishError::new("the server has stopped"))?
    }

    /// Stops accepting, answers parked polls with their cursors, tells streams to reconnect, and
    /// waits up to `deadline` for all that to be written. Returns whether it was.
    pub fn shutdown(mut self, deadline: Duration) -> bool {
        self.pool.stop(deadline)
    }
}
