//! User properties.
//!
//! A user's properties are the retained event of the channel that tells of their changes. A change
//! reads that event and publishes its successor, on condition that nobody else has meanwhile.

mod operations;

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;

use super::channels::{inspect, only_detail};
use crate::broker::channel::PROPS_PREFIX;
use crate::broker::{
    Allowance, Answer, Aspect, Channel, Draft, Predecessor, RequestError, check_name,
};
use crate::session::{
    Caller, Context, Failure, Flow, Handled, Outcome, PublishPermit, Session, body_text,
    content_of, replies, send,
};
use operations::{Operation, Props};

const MAX_ATTEMPTS: u32 = 1000;

struct Update {
    channel: Channel,
    user: String,
    /// A read has none.
    write: Option<(PublishPermit, Vec<Operation>)>,
    /// The new properties, while their publish is under way.
    proposed: Option<Props>,
    attempts: u32,
    allowance: Option<Allowance>,
}

#[derive(Deserialize)]
struct Change {
    props: Props,
}

pub fn read(cx: &mut Context, caller: Caller, user: &str) -> Handled {
    start(cx, caller, user, None)
}

pub fn write(cx: &mut Context, caller: Caller, user: &str) -> Handled {
    let operations =
        operations::parse(&body_text(cx, caller.request)?).map_err(Failure::bad_request)?;
    let (caller, permit) = caller.publishing(cx, 1)?;
    start(cx, caller, user, Some((permit, operations)))
}

fn start(
    cx: &mut Context,
    caller: Caller,
    user: &str,
    write: Option<(PublishPermit, Vec<Operation>)>,
) -> Handled {
    let name = format!("{PROPS_PREFIX}{}.{user}", caller.app.settings.id());
    check_name(&name).map_err(|error| {
        Failure::bad_request(format_args!("the user id is part of a channel name, and {error}"))
    })?;
    let channel = inspect(cx, &caller, &name, Aspect::Summary);
    let allowance = caller.allowance;
    Ok(Outcome::Pending(Box::new(Update {
        channel,
        user: user.to_owned(),
        write,
        proposed: None,
        attempts: 0,
        allowance,
    })))
}

impl Update {
    /// Returns the properties once they are final.
    fn advance(
        &mut self,
        cx: &mut Context,
        answers: &mut [Answer],
    ) -> Result<Option<Props>, Failure> {
        if let Some(props) = self.proposed.take() {
            self.attempts += 1;
            if !matches!(answers, [Err(RequestError::Conflict)]) || self.attempts == MAX_ATTEMPTS {
                return replies(answers).map(|_| Some(props));
            }
            cx.inspect(self.channel.clone(), Aspect::Summary);
            return Ok(None);
        }
        let latest = only_detail(answers)?.retained.map(|retained| retained.event);
        let stored = latest
            .as_ref()
            .and_then(|event| serde_json::from_str::<Change>(event.content.data()).ok());
        let mut props = stored.map(|change| change.props).unwrap_or_default();
        let Some((permit, operations)) = &self.write else { return Ok(Some(props)) };
        let changed = operations::apply(&mut props, operations).map_err(Failure::bad_request)?;
        if changed.is_empty() {
            return Ok(Some(props));
        }
        let app = &cx.apps[self.channel.app];
        let data = json!({"user": self.user, "changed": changed, "props": props}).to_string();
        let content = content_of("user_props_changed", &data, app)?;
        let mut draft = Draft::new(app, &self.channel.name, Arc::new(content));
        draft.retain_for = Some(Duration::MAX);
        draft.replaces =
            Some(latest.map_or(Predecessor::Absent, |event| Predecessor::Event(event.stamp)));
        cx.publish(*permit, draft);
        self.proposed = Some(props);
        Ok(None)
    }
}

impl Session for Update {
    fn on_answers(&mut self, cx: &mut Context, answers: &mut [Answer]) -> Flow {
        match self.advance(cx, answers) {
            Ok(None) => return Flow::Continue,
            Ok(Some(props)) => {
                let body = json!({"ok": true, "props": props}).to_string();
                send(cx, 200, self.allowance, body.as_bytes());
            }
            Err(failure) => failure.respond(cx),
        }
        Flow::Finished
    }

    fn is_parked(&self) -> bool {
        false
    }
}
