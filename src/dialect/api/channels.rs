//! Channels, their counts and their members.

use std::sync::Arc;
use std::time::Duration;

use super::pagination::{DEFAULT_COUNT, Pagination};
use crate::broker::{
    Answer, App, Aspect, Channel, Detail, Retained, Subject, Summary, cache_ttl, is_presence,
    needs_authorization,
};
use crate::config::FormerServer;
use crate::session::{Caller, Context, Failure, Handled, Outcome, excerpt, replies};
use crate::wire::Put;
use crate::wire::json::PutJson;

/// What Pusher's `info` parameter asks for.
#[derive(Clone, Copy, Default)]
pub struct Attributes {
    user_count: bool,
    subscription_count: bool,
    cache: bool,
    /// Says also in a list whether a channel is occupied.
    occupied: bool,
}

impl Attributes {
    pub fn parse(list: &str) -> Result<Self, Failure> {
        let mut wanted = Self::default();
        for name in list.split(',').map(str::trim).filter(|name| !name.is_empty()) {
            match name {
                "user_count" => wanted.user_count = true,
                "subscription_count" => wanted.subscription_count = true,
                "cache" => wanted.cache = true,
                "occupied" => wanted.occupied = true,
                _ => {
                    return Err(Failure::bad_request(format_args!(
                        "`info` takes user_count, subscription_count and cache, not `{}`",
                        excerpt(name)
                    )));
                }
            }
        }
        Ok(wanted)
    }

    /// `name` is a channel's name, or a prefix.
    fn read(caller: &Caller, name: &str) -> Result<Self, Failure> {
        let list = caller.request.query.get("info").unwrap_or_default();
        let former = caller.app.settings.replaces;
        let mut wanted = Self::parse(&list)?;
        if former == Some(FormerServer::Soketi) {
            wanted.subscription_count = true;
            wanted.occupied = true;
        }
        if wanted.user_count && !is_presence(name) && former.is_none() {
            return Err(Failure::bad_request("`user_count` is only for presence channels"));
        }
        if wanted.cache && cache_ttl(caller.app, name).is_none() {
            return Err(Failure::bad_request("`cache` is only for cache channels"));
        }
        Ok(wanted)
    }

    pub fn put_counts<'a>(
        self,
        body: &'a mut Vec<u8>,
        name: &str,
        summary: &Summary,
    ) -> &'a mut Vec<u8> {
        if self.user_count && is_presence(name) {
            body.put_field("user_count", &summary.users);
        }
        if self.subscription_count {
            body.put_field("subscription_count", &summary.subscribers);
        }
        body
    }
}

pub fn list(cx: &mut Context, caller: Caller) -> Handled {
    let query = caller.request.query;
    let prefix: Arc<str> = query.get("filter_by_prefix").unwrap_or_default().into();
    let wanted = Attributes::read(&caller, &prefix)?;
    let is_pusher = caller.is_pusher;
    let app = caller.app.id;
    let is_paged = !is_pusher && Pagination::<String>::is_asked_for(query);
    let pagination =
        if is_paged { Some(Pagination::<String>::read(query, DEFAULT_COUNT)?) } else { None };
    cx.survey(app, &Subject::Channels { prefix });
    Ok(caller.after_answers(200, move |cx, answers, body| {
        let summaries = replies(answers)?.flat_map(|reply| reply.take_detail().summaries);
        let mut summaries: Vec<_> = summaries.filter(Summary::is_occupied).collect();
        summaries.sort_unstable_by(|left, right| left.name.cmp(&right.name));
        let app = &cx.apps[app];
        let put_native = |body: &mut Vec<u8>, summary: &Summary| {
            put_summary(body, summary, app).put("}");
        };
        if let Some(pagination) = pagination {
            pagination.put_page(body, &summaries, |summary| summary.name.to_string(), put_native);
        } else if is_pusher {
            body.put(r#"{"channels":{"#);
            for summary in &summaries {
                body.put_comma().put_string(&summary.name).put(":{");
                if wanted.occupied {
                    body.put_field("occupied", &true);
                }
                wanted.put_counts(body, &summary.name, summary).put("}");
            }
            body.put("}}");
        } else {
            body.put(r#"{"channels":["#);
            for summary in &summaries {
                put_native(body.put_comma(), summary);
            }
            body.put("]}");
        }
        Ok(())
    }))
}

pub fn show(cx: &mut Context, caller: Caller, name: &str) -> Handled {
    let mut wanted = Attributes::read(&caller, name)?;
    wanted.user_count |= caller.app.settings.replaces == Some(FormerServer::Soketi);
    let is_pusher = caller.is_pusher;
    let channel = inspect(cx, &caller, name, Aspect::Summary);
    Ok(caller.after_answers(200, move |cx, answers, body| {
        let mut detail = only_detail(answers)?;
        let summary = Summary { name: channel.name, ..detail.summaries.pop().unwrap_or_default() };
        if is_pusher {
            body.put("{").put_field("occupied", &summary.is_occupied());
            wanted.put_counts(body, &summary.name, &summary);
        } else {
            put_summary(body, &summary, &cx.apps[channel.app]);
        }
        if wanted.cache {
            put_cache(cx, body, detail.retained);
        }
        body.put("}");
        Ok(())
    }))
}

pub fn users(cx: &mut Context, caller: Caller, name: &str) -> Handled {
    if !is_presence(name) {
        return Err(Failure::bad_request("only presence channels have users"));
    }
    let with_info = !caller.is_pusher
        || caller.request.query.get("with_user_info").is_some_and(|flag| flag == "1");
    inspect(cx, &caller, name, Aspect::Members);
    Ok(caller.after_answers(200, move |_, answers, body| {
        body.put(r#"{"users":["#);
        for member in only_detail(answers)?.members.unwrap_or_default().iter() {
            body.put_comma().put("{").put_field("id", &member.id);
            if with_info {
                body.put(r#","user_info":"#).put(&*member.info);
            }
            body.put("}");
        }
        body.put("]}");
        Ok(())
    }))
}

pub fn connections(cx: &mut Context, caller: Caller) -> Handled {
    let connections = caller.app.usage.connections_everywhere();
    let mut body = Vec::new();
    body.put("{").put_field("connections", &connections).put("}");
    caller.respond(cx, &body);
    Ok(Outcome::Responded)
}

pub fn inspect(cx: &mut Context, caller: &Caller, name: &str, aspect: Aspect) -> Channel {
    let channel = Channel::new(caller.app, name);
    cx.inspect(channel.clone(), aspect);
    channel
}

pub fn only_detail(answers: &mut [Answer]) -> Result<Detail, Failure> {
    Ok(replies(answers)?.next().map(|reply| reply.take_detail()).unwrap_or_default())
}

fn put_cache(cx: &Context, body: &mut Vec<u8>, retained: Option<Retained>) {
    let Some(Retained { event, expiry }) = retained else {
        body.put(r#","cache":null"#);
        return;
    };
    let ttl = Duration::from_micros(expiry.0.saturating_sub(cx.broker.log_time().unix_micros));
    body.put(r#","cache":{"data":"#);
    event.content.put_data_as_string(body);
    body.put_field("ttl", &ttl.as_secs()).put("}");
}

/// Writes a channel's object without its closing brace, so that more fields can follow.
fn put_summary<'a>(body: &'a mut Vec<u8>, summary: &Summary, app: &App) -> &'a mut Vec<u8> {
    let name = &summary.name;
    let kind = match name {
        _ if is_presence(name) => "presence",
        _ if needs_authorization(app, name) => "private",
        _ => "public",
    };
    body.put("{").put_field("name", name).put_field("type", kind);
    body.put_field("subscriber_count", &summary.subscribers)
        .put_field("occupied", &summary.is_occupied());
    Attributes { user_count: true, ..Attributes::default() }
        .put_counts(body, name, summary)
        .put_field("app_id", app.settings.id())
}
