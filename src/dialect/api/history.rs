//! Reading and clearing past events.

use super::channels::{inspect, only_detail};
use super::pagination::{DEFAULT_COUNT, Pagination};
use crate::broker::channel::PROPS_PREFIX;
use crate::broker::{Aspect, Content, Draft, RequestError, Stamp, Subject};
use crate::config::Protocol;
use crate::session::{Caller, Context, Failure, Handled, is_valid_name, put_open_event, replies};
use crate::wire::Put;
use crate::wire::json::PutJson;

const RECENT_EVENTS: usize = 20;
const RELAY_PAGE_COUNT: usize = 50;
/// One more event shows whether there is another page, and the pivot itself may be left out.
const EXTRA_EVENTS: usize = 2;

pub fn page(cx: &mut Context, caller: Caller, name: &str) -> Handled {
    let is_relay = caller.app.settings.protocol == Protocol::Relay;
    let default_count = if is_relay { RELAY_PAGE_COUNT } else { DEFAULT_COUNT };
    let pagination = Pagination::<u64>::read(caller.request.query, default_count)?;
    let pivot = Stamp(pagination.pivot(0, u64::MAX));
    inspect(cx, &caller, name, Aspect::History { pivot, count: pagination.count + EXTRA_EVENTS });
    Ok(caller.after_answers(200, move |_, answers, body| {
        pagination.put_page(
            body,
            &only_detail(answers)?.events,
            |(_, event)| event.stamp.0,
            |body, (channel, event)| {
                put_open_event(body, channel, event, false).put("}");
            },
        );
        Ok(())
    }))
}

pub fn clear(cx: &mut Context, caller: Caller, name: &str) -> Handled {
    if !is_valid_name(name) {
        return Err(Failure::bad_request("no channel can have this name"));
    }
    if name.starts_with(PROPS_PREFIX) {
        return Err(Failure::bad_request(
            "this channel holds a user's properties, which would be lost",
        ));
    }
    cx.publish(caller.clearing(), Draft::new(caller.app, name, Content::clearing()));
    Ok(caller.after_answers(200, |_, answers, body| {
        if let [Err(error)] = answers
            && *error != RequestError::NoSuchChannel
        {
            return Err(error.clone().into());
        }
        body.put(r#"{"ok":true}"#);
        Ok(())
    }))
}

/// Responds with the app's latest events, newest first.
pub fn recent(cx: &mut Context, caller: Caller) -> Handled {
    cx.survey(caller.app.id, &Subject::RecentEvents { count: RECENT_EVENTS });
    Ok(caller.after_answers(200, |_, answers, body| {
        let mut events: Vec<_> =
            replies(answers)?.flat_map(|reply| reply.take_detail().events).collect();
        events.sort_unstable_by_key(|(_, event)| std::cmp::Reverse(event.stamp));
        body.put(r#"{"events":["#);
        for (channel, event) in events.iter().take(RECENT_EVENTS) {
            put_open_event(body.put_comma(), channel, event, false).put("}");
        }
        body.put("]}");
        Ok(())
    }))
}
