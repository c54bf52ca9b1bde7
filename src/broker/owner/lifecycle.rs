//! push-stream's events channel, as far as it tells of channels coming and going.

use std::sync::Arc;

use super::Owner;
use crate::broker::app::App;
use crate::broker::channel::{Channel, needs_authorization};
use crate::broker::event::Content;
use crate::broker::mailbox::Mailbox;
use crate::broker::request::{Draft, Request};

/// Publishes a note about `channel`, unless that would give away a private one's name.
pub fn note(app: &App, events_channel: &str, kind: &str, channel: &str, mailbox: &mut Mailbox) {
    if !needs_authorization(app, channel) {
        let text =
            format!(r#"{{"type": "{kind}", "channel": {}}}"#, serde_json::Value::from(channel));
        let mut content = Content::of_text(kind, &text);
        content.extras_mut().event_type = Some(kind.to_owned());
        mailbox.tell(Request::Publish(Draft::new(app, events_channel, Arc::new(content))));
    }
}

impl Owner {
    pub(super) fn note_lifecycle(&mut self, channel: &Channel, kind: &'static str) {
        if !self.shared.apps[channel.app].lifecycle_channels.is_empty() {
            self.lifecycle.push((channel.clone(), kind));
        }
    }

    pub fn publish_lifecycle(&mut self, mailbox: &mut Mailbox) {
        for (channel, kind) in self.lifecycle.drain(..) {
            let app = &self.shared.apps[channel.app];
            app.lifecycle_channels
                .iter()
                .for_each(|name| note(app, name, kind, &channel.name, mailbox));
        }
    }
}
