//! The rules for events that one subscriber sends to the others, in every dialect.

use std::sync::Arc;

use crate::broker::{
    App, Bucket, Channel, Content, Draft, Hook, Kind, SubscriberId, allows_client_events,
    is_presence,
};
use crate::session::content::content_within;
use crate::session::failure::Failure;
use crate::session::socket_id::SocketId;
use crate::time::Moment;

/// The prefix keeps a client's event from passing for one of the backend's.
pub const CLIENT_EVENT_PREFIX: &str = "client-";

pub struct ClientEvent<'a> {
    pub channel: &'a str,
    pub name: &'a str,
    pub data: &'a str,
    /// It does not get its own event.
    pub sender: SubscriberId,
    /// Who the sender is in a presence channel.
    pub user: Option<Arc<str>>,
}

/// A client event that its channel's owner has yet to confirm.
pub struct SentEvent {
    pub channel: Channel,
    content: Arc<Content>,
    sender: SubscriberId,
}

pub fn check_client_channel(app: &App, channel: &str) -> Result<(), Failure> {
    if !allows_client_events(app, channel) {
        return Err(Failure::new(403, "this app does not have `client_events` on"));
    }
    if !channel.starts_with("private-") && !is_presence(channel) {
        return Err(Failure::new(403, "`channel` must be a private or a presence channel"));
    }
    Ok(())
}

impl ClientEvent<'_> {
    /// The caller has checked the channel, and that the sender may use it.
    pub fn draft(
        self,
        app: &App,
        bucket: &Bucket,
        now: Moment,
    ) -> Result<(Box<Draft>, SentEvent), Failure> {
        if !self.name.starts_with(CLIENT_EVENT_PREFIX) {
            let cause = format!("the name of a client event begins with `{CLIENT_EVENT_PREFIX}`");
            return Err(Failure::bad_request(cause));
        }
        let mut content = content_within(self.name, self.data, app.client_data_limit)?;
        if let Some(rate) = app.settings.rates.client_events
            && bucket.take(rate, 1, now).retry_in.is_some()
        {
            return Err(Failure::new(429, "over the rate limit"));
        }
        content.kind = Kind::FromClient;
        content.except = Some(self.sender);
        if let Some(user) = self.user {
            content.extras_mut().user_id = Some(user);
        }
        let content = Arc::new(content);
        let draft = Draft::new(app, self.channel, content.clone());
        let sent = SentEvent { channel: draft.channel.clone(), content, sender: self.sender };
        Ok((draft, sent))
    }
}

impl SentEvent {
    pub fn raise_webhook(&self, app: &App) {
        let sender = SocketId(self.sender).to_string();
        app.hooks
            .raise(&self.channel, &Hook::ClientEvent { content: self.content.clone(), sender });
    }
}
