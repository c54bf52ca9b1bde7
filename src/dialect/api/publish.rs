//! The ways to publish. They differ in how the events are spelled, and in the reply.

use std::sync::Arc;

use super::channels::Attributes;
use super::drafts::{Drafts, drafts};
use super::in_parts::{InParts, PART, Unsent};
use crate::broker::channel::USER_PREFIX;
use crate::broker::{Answer, App, Content, Draft, Kind};
use crate::config::FormerServer;
use crate::session::{
    Caller, Context, Failure, Fields, Handled, IdempotencyKey, Names, Outcome, Text, body_text,
    expect_post, replies,
};
use crate::wire::Put;
use crate::wire::http::Request;
use crate::wire::json::PutJson;

pub const MAX_BATCH: usize = 1000;

/// The shape of the reply.
enum Receipt {
    Empty,
    Ok,
    Id,
    IdsByChannel(Vec<Arc<str>>),
    Count(usize),
    /// The number of subscribers in all the channels together.
    DeliveredTo,
    AttributesByChannel(Vec<Arc<str>>, Attributes),
    /// The attributes of each event of a batch, and its channel.
    Attributes(Vec<(Arc<str>, Attributes)>),
}

pub fn events(cx: &mut Context, caller: Caller) -> Handled {
    let json = body_text(cx, caller.request)?;
    if json.trim_ascii_start().starts_with('[') {
        return batch(cx, caller, MAX_BATCH);
    }
    let is_in_query = caller.is_pusher && json.is_empty();
    let data_in_query = if is_in_query { caller.request.query.get("data") } else { None };
    let quoted = data_in_query.map(|data| quote(&data));
    let fields = if is_in_query {
        Fields { data: quoted.as_deref(), ..fields_in_query(caller.request) }
    } else {
        cx.scratch.parser.parse(&json).map_err(Failure::bad_request)?
    };
    let drafts = drafts(&fields, &caller, IdempotencyKey::in_header(caller.request)?)?;
    let receipt = match &fields.info {
        Some(info) if caller.is_pusher => {
            Receipt::AttributesByChannel(names(&drafts), Attributes::parse(info)?)
        }
        _ if caller.is_pusher => Receipt::Empty,
        _ if fields.channels.is_none() => Receipt::Id,
        _ => Receipt::IdsByChannel(names(&drafts)),
    };
    send(cx, caller, drafts, 200, receipt)
}

/// Reverb has no limit on a batch.
pub fn pusher_batch_limit(cx: &Context, app: &App) -> usize {
    let limit = cx.settings.limits.batch.0;
    if app.settings.replaces == Some(FormerServer::Reverb) { limit.max(MAX_BATCH) } else { limit }
}

pub fn batch(cx: &mut Context, caller: Caller, limit: usize) -> Handled {
    let json = body_text(cx, caller.request)?;
    let events = cx.scratch.parser.parse_batch(&json).map_err(Failure::bad_request)?;
    if !(1..=limit).contains(&events.len()) {
        return Err(Failure::bad_request(format_args!("a batch must hold 1 to {limit} events")));
    }
    let key = IdempotencyKey::in_header(caller.request)?;
    let mut all = Drafts::new();
    let mut attributes = Vec::new();
    for (index, fields) in events.iter().enumerate() {
        let key = key.as_ref().map(|key| key.for_event_of_batch(index));
        let drafts = drafts(fields, &caller, key).map_err(|failure| {
            Failure::new(
                failure.status,
                format_args!("event {index} of the batch: {}", failure.cause),
            )
        })?;
        let wanted = Attributes::parse(fields.info.as_deref().unwrap_or_default())?;
        if caller.is_pusher {
            attributes.extend(names(&drafts).into_iter().map(|name| (name, wanted)));
        }
        all.extend(drafts);
    }
    let receipt = if !caller.is_pusher {
        Receipt::Count(events.len())
    } else if events.iter().any(|fields| fields.info.is_some()) {
        Receipt::Attributes(attributes)
    } else {
        Receipt::Empty
    };
    send(cx, caller, all, 200, receipt)
}

/// Serves Pusher's oldest route, on which the body is the data.
pub fn raw(cx: &mut Context, caller: Caller, channel: &str) -> Handled {
    let data = quote(&body_text(cx, caller.request)?);
    let channel = Some(Text(channel.into()));
    let data = Some(&*data);
    let fields = Fields { channel, channels: None, data, ..fields_in_query(caller.request) };
    let drafts = drafts(&fields, &caller, IdempotencyKey::in_header(caller.request)?)?;
    send(cx, caller, drafts, 202, Receipt::Empty)
}

/// Serves Zokai's route, on which `data` may be left out.
pub fn publish_by_key(cx: &mut Context, request: &Request, app: &App) -> Handled {
    expect_post(request)?;
    let caller = Caller::identify(cx, request, app)?;
    let json = body_text(cx, request)?;
    let mut fields = cx.scratch.parser.parse(&json).map_err(Failure::bad_request)?;
    fields.data.get_or_insert("null");
    let drafts = drafts(&fields, &caller, IdempotencyKey::in_header(caller.request)?)?;
    send(cx, caller, drafts, 200, Receipt::DeliveredTo)
}

pub fn terminate(cx: &mut Context, caller: Caller, user: &str) -> Handled {
    let channel = format!("{USER_PREFIX}{user}");
    let draft = Draft::new(caller.app, &channel, Content::signal(Kind::Terminate));
    let receipt = if caller.is_pusher { Receipt::Empty } else { Receipt::Ok };
    send(cx, caller, [draft].into(), 200, receipt)
}

fn send(
    cx: &mut Context,
    caller: Caller,
    drafts: Drafts,
    status: u16,
    receipt: Receipt,
) -> Handled {
    let (caller, permit) = caller.publishing(cx, drafts.len())?;
    let wants_summaries = receipt.needs_summaries();
    let mut unsent = Unsent { permit, drafts: drafts.into_iter(), wants_summaries };
    // A pipeline answers all its requests together, and is short in any case.
    unsent.send(cx, if cx.held_requests.is_some() { usize::MAX } else { PART });
    Ok(match caller.after_answers(status, move |_, answers, body| receipt.put(body, answers)) {
        Outcome::Pending(responder) if unsent.drafts.len() > 0 => {
            Outcome::Pending(Box::new(InParts::new(unsent, responder)))
        }
        whole => whole,
    })
}

impl Receipt {
    fn needs_summaries(&self) -> bool {
        matches!(self, Self::DeliveredTo | Self::AttributesByChannel(..) | Self::Attributes(_))
    }

    fn put(&self, body: &mut Vec<u8>, answers: &mut [Answer]) -> Result<(), Failure> {
        let mut replies = replies(answers)?;
        // The reply to each publish is followed by the one with its channel's summary.
        let mut next_summary =
            || replies.nth(1).and_then(|reply| reply.take_detail().summaries.pop());
        match self {
            Self::Empty => body.put("{}"),
            Self::Ok => body.put(r#"{"ok":true}"#),
            Self::Count(count) => body.put(r#"{"ok":true"#).put_field("count", count).put("}"),
            Self::Id => {
                let id = replies.next().map_or(0, |reply| reply.stamp.0);
                body.put(r#"{"ok":true,"id":""#).put_number(id).put("\"}")
            }
            Self::IdsByChannel(channels) => {
                body.put(r#"{"ok":true,"ids":{"#);
                for (channel, reply) in channels.iter().zip(replies) {
                    body.put_comma()
                        .put_string(channel)
                        .put(":\"")
                        .put_number(reply.stamp.0)
                        .put("\"");
                }
                body.put("}}")
            }
            Self::DeliveredTo => {
                let summaries = replies.flat_map(|reply| reply.take_detail().summaries);
                let total: u32 = summaries.map(|summary| summary.subscribers).sum();
                body.put(r#"{"ok":true"#).put_field("delivered_to", &total).put("}")
            }
            Self::AttributesByChannel(channels, wanted) => {
                body.put(r#"{"channels":{"#);
                for name in channels {
                    body.put_comma().put_string(name).put(":{");
                    wanted.put_counts(body, name, &next_summary().unwrap_or_default()).put("}");
                }
                body.put("}}")
            }
            Self::Attributes(events) => {
                body.put(r#"{"batch":["#);
                for (name, wanted) in events {
                    let summary = next_summary().unwrap_or_default();
                    body.put_comma().put("{");
                    wanted.put_counts(body, name, &summary).put("}");
                }
                body.put("]}")
            }
        };
        Ok(())
    }
}

fn names(drafts: &Drafts) -> Vec<Arc<str>> {
    drafts.iter().map(|draft| draft.channel.name.clone()).collect()
}

fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn fields_in_query<'a>(request: &Request<'a>) -> Fields<'a> {
    let get = |name| request.query.get(name).map(Text);
    let channels = request.query.pairs().filter(|(name, _)| name == "channels[]");
    let channels: Vec<_> = channels.map(|(_, value)| Text(value)).collect();
    Fields {
        channel: get("channel"),
        channels: (!channels.is_empty()).then_some(Names(channels)),
        name: get("name"),
        socket_id: get("socket_id"),
        info: get("info"),
        ..Fields::default()
    }
}
