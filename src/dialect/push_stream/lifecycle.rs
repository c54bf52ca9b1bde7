//! The events channel, which tells of channels and subscribers as they come and go.

use super::annotations::EVENT_TYPE;
use crate::broker::channel::ChannelChange;
use crate::broker::{App, Content, Frontend, needs_authorization};

pub fn announce_channel(broker: &mut Frontend, app: &App, change: &ChannelChange) {
    let kind = if change.is_created { "channel_created" } else { "channel_destroyed" };
    for events_channel in &app.lifecycle_channels {
        announce(broker, app, events_channel, kind, &change.channel.name);
    }
}

/// Publishes a note about `channel`, unless that would give away a private one's name.
pub fn announce(broker: &mut Frontend, app: &App, events_channel: &str, kind: &str, channel: &str) {
    if needs_authorization(app, channel) {
        return;
    }
    let text = format!(r#"{{"type": "{kind}", "channel": {}}}"#, serde_json::Value::from(channel));
    let mut content = Content::of_text(kind, &text);
    EVENT_TYPE.set(&mut content, &kind.to_owned());
    broker.announce(app, events_channel, content);
}
