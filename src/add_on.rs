//! Hooks for a program that embeds the broker.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::{io, thread};

use serde::de::IgnoredAny;

use crate::broker::{Apps, Draft, Fact, Revision, Stamp, Tap};
use crate::config::ConfigError;
use crate::session::{content_of, is_valid_name};

/// Code that runs beside the broker, as golongpoll's add-ons do.
///
/// All but [`preload`](Self::preload) is called on a thread of its own, so an add-on may block
/// without stalling anything. If it falls 65,536 events or 64 MiB behind, it misses events and is
/// told so.
pub trait AddOn: Send + 'static {
    /// Events to begin with, in any order. They keep their ids, and history's limits apply.
    fn preload(&mut self) -> Vec<Event> {
        Vec::new()
    }

    /// An event was published, through any interface. Each channel's events come in order.
    fn on_publish(&mut self, _event: &Event) {}

    /// This many events were not passed to [`on_publish`](Self::on_publish).
    fn on_overflow(&mut self, _missed: u64) {}

    /// The broker has stopped, and every event has been passed on.
    fn on_shutdown(&mut self) {}
}

/// An event, as an [`AddOn`] sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// Microseconds since 1970, unique within the channel.
    pub id: u64,
    pub app_id: String,
    pub channel: String,
    pub name: String,
    /// JSON text.
    pub data: String,
}

impl Event {
    /// An event for [`AddOn::preload`]. `data` is JSON text.
    pub fn new(id: u64, app_id: &str, channel: &str, name: &str, data: &str) -> Self {
        Self {
            id,
            app_id: app_id.into(),
            channel: channel.into(),
            name: name.into(),
            data: data.into(),
        }
    }

    pub(crate) fn to_fact(&self, apps: &Apps) -> Result<Fact, ConfigError> {
        let refuse =
            |problem: String| ConfigError::new(format!("preloaded event {}", self.id), problem);
        let app = apps.by_id(&self.app_id).ok_or_else(|| refuse("no app has its id".into()))?;
        if !(1..Stamp::LIMIT.0).contains(&self.id) || !is_valid_name(&self.channel) {
            return Err(refuse("its id or its channel's name is out of range".into()));
        }
        serde_json::from_str::<IgnoredAny>(&self.data)
            .map_err(|error| refuse(format!("`data`: {error}")))?;
        let content = content_of(&self.name, self.data.trim(), app)
            .map_err(|failure| refuse(failure.cause))?;
        Ok(Fact::Event {
            stamp: Stamp(self.id),
            draft: Draft::new(app, &self.channel, Arc::new(content)),
        })
    }
}

/// Dropping it waits for the add-on to finish.
pub struct Runner {
    tap: Arc<Tap>,
    thread: Option<JoinHandle<()>>,
}

impl Runner {
    pub fn start(
        mut add_on: impl AddOn,
        tap: Arc<Tap>,
        mut revision: Arc<Revision>,
    ) -> io::Result<Self> {
        let source = tap.clone();
        let thread = thread::Builder::new().name("add-on".into()).spawn(move || {
            loop {
                let next = source.next();
                if let missed @ 1.. = source.take_missed() {
                    tracing::warn!("the add-on is too slow and has missed {missed} events");
                    add_on.on_overflow(missed);
                }
                let Some((channel, event)) = next else { return add_on.on_shutdown() };
                revision = revision.latest();
                let app_id = revision.apps[channel.app].settings.id();
                let content = &event.content;
                add_on.on_publish(&Event::new(
                    event.stamp.0,
                    app_id,
                    &channel.name,
                    content.name(),
                    content.data(),
                ));
            }
        })?;
        Ok(Self { tap, thread: Some(thread) })
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        // One that has panicked would never make room for the end mark.
        if let Some(thread) = self.thread.take().filter(|thread| !thread.is_finished()) {
            self.tap.close();
            _ = thread.join();
        }
    }
}
