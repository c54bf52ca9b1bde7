//! Events that one subscriber sends to the others.

use std::sync::Arc;

use serde_json::value::RawValue;

use super::client::{Awaiting, Client};
use super::protocol::{CLIENT_EVENT_REFUSED, Incoming};
use crate::broker::{
    Answer, Channel, Content, Draft, Hook, Kind, Request, check_name, is_presence,
};
use crate::session::{Context, content_within};

impl Client {
    pub(super) fn trigger(&mut self, cx: &mut Context, message: &Incoming) {
        match self.draft(cx, message) {
            Ok(draft) => {
                self.awaiting =
                    Awaiting::ClientEvent(Box::new((draft.channel.clone(), draft.content.clone())));
                cx.ask(Request::Publish(draft));
            }
            Err(cause) => self.refuse_trigger(cx, message.channel.as_deref(), &cause),
        }
    }

    pub(super) fn confirm_trigger(
        &self,
        cx: &mut Context,
        channel: &Channel,
        content: &Arc<Content>,
        answer: &Answer,
    ) {
        match answer {
            Ok(_) => cx.apps[self.app].hooks.raise(
                channel,
                &Hook::ClientEvent { content: content.clone(), sender: self.socket_id.to_string() },
            ),
            Err(error) => self.refuse_trigger(cx, Some(&channel.name), &error.to_string()),
        }
    }

    fn refuse_trigger(&self, cx: &mut Context, channel: Option<&str>, cause: &str) {
        let channel = channel.filter(|name| check_name(name).is_ok());
        self.writer(cx).error_about(
            channel,
            Some(CLIENT_EVENT_REFUSED),
            &format!("client event rejected: {cause}"),
        );
    }

    fn draft(&self, cx: &Context, message: &Incoming) -> Result<Box<Draft>, String> {
        let app = &cx.apps[self.app];
        let name = message.channel.as_deref().unwrap_or_default();
        if !app.settings.client_events {
            return Err("this app does not have `client_events` on".into());
        }
        if !name.starts_with("private-") && !is_presence(name) {
            return Err("`channel` must be a private or a presence channel".into());
        }
        let index = self.find(cx, name).ok_or("subscribe to the channel first")?;
        let data = message.data.map_or("{}", RawValue::get);
        let mut content = content_within(&message.event, data, app.client_data_limit)
            .map_err(|failure| failure.cause)?;
        if let Some(rate) = app.settings.rates.client_events
            && self.client_events.take(rate, 1, cx.now.moment).retry_in.is_some()
        {
            return Err("over the rate limit".into());
        }
        content.kind = Kind::FromClient;
        content.except = Some(self.socket_id.0);
        if let Some(membership) = self.reader.subscriptions()[index].extra.membership() {
            content.extras_mut().user_id = Some(membership.user.clone());
        }
        Ok(Draft::new(app, name, Arc::new(content)))
    }
}
