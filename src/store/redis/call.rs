//! Calls of `channel.lua`, and what they return.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, FromRedisValue, Value};

use super::keys::Keys;
use super::script::{ACCEPTED, MEMBERS_FULL, NEVER};
use super::servers::Servers;
use super::{Error, ThisNode};
use crate::broker::channel::is_internal;
use crate::broker::{
    Answer, Aspect, Channel, Content, Detail, Draft, Event, Hook, Kind, Member, Reply, Request,
    RequestError, Retained, Retention, Stamp, Summary, cache_ttl, is_counted, retention_of,
};
use crate::store::codec::{Input, put_content};

/// Makes the calls of one node.
#[derive(Clone)]
pub struct Scripts {
    pub node: Rc<ThisNode>,
    pub servers: Rc<Servers>,
    pub id: Rc<str>,
}

/// A command, and the index of its server.
pub type Call = (usize, Cmd);

fn micros(span: Duration) -> u64 {
    span.as_micros().min(Stamp::LIMIT.0.into()) as u64
}

fn encoded(content: &Content) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(content.weight());
    put_content(&mut bytes, content);
    bytes
}

/// An empty argument is the script's nil.
fn optional(number: Option<impl ToString>) -> String {
    number.map(|number| number.to_string()).unwrap_or_default()
}

impl Scripts {
    pub fn label(&self, channel: &Channel) -> String {
        Keys::label(&self.node.revision().apps[channel.app], &channel.name)
    }

    pub fn call(
        &self,
        operation: &str,
        channel: &Channel,
        arguments: impl redis::ToRedisArgs,
    ) -> Call {
        self.call_with(operation, channel, None, None, arguments)
    }

    fn call_with(
        &self,
        operation: &str,
        channel: &Channel,
        retention: Option<Retention>,
        key: Option<u128>,
        arguments: impl redis::ToRedisArgs,
    ) -> Call {
        let revision = self.node.revision();
        let keys = &self.node.keys;
        let name = &*channel.name;
        let app = &revision.apps[channel.app];
        let label = Keys::label(app, name);
        let retention = retention.unwrap_or_else(|| retention_of(app, name));
        let log = keys.of(&label, "log");
        let server = self.servers.index_for(&log);
        let flags = [
            ('h', !app.hooks.is_empty() && !is_internal(name)),
            ('c', is_counted(app, name)),
            ('m', cache_ttl(app, name).is_some()),
        ];
        let mut command = Cmd::with_capacity(20, 512);
        command
            .arg("EVALSHA")
            .arg(&self.servers.channel_script)
            .arg(3 + usize::from(key.is_some()));
        command.arg(log).arg(keys.of(&label, "room")).arg(keys.of(&label, "retained"));
        command.arg(key.map(|key| keys.of(&label, &format!("key:{key:032x}"))));
        command
            .arg(operation)
            .arg(&self.servers.all[server].run_id)
            .arg(keys.topic(&label))
            .arg(&*self.id);
        command.arg(flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect::<String>());
        command.arg(retention.events).arg(micros(retention.ttl)).arg(arguments);
        (server, command)
    }

    pub fn request(&self, request: &Request) -> Call {
        match request {
            Request::Publish(draft) => self.publish(draft),
            Request::Join { channel, member, wants_members } => {
                self.join(channel, member.as_ref(), *wants_members, true)
            }
            Request::Take { channel, after, through } => {
                self.call("take", channel, (after.0, through.0))
            }
            Request::Inspect(channel, Aspect::History { pivot, count }) => {
                self.call("inspect", channel, (false, pivot.0, count))
            }
            Request::Inspect(channel, aspect) => {
                self.call("inspect", channel, matches!(aspect, Aspect::Members))
            }
        }
    }

    fn publish(&self, draft: &Draft) -> Call {
        let retain_for = draft
            .retain_for
            .map(|span| if span == Duration::MAX { NEVER } else { micros(span) as i64 });
        let arguments = (
            encoded(&draft.content),
            optional(retain_for),
            optional(draft.replaces.map(|predecessor| predecessor.stamp().unwrap_or_default().0)),
        );
        self.call_with(
            "publish",
            &draft.channel,
            Some(draft.retention),
            draft.idempotency,
            arguments,
        )
    }

    pub fn join(
        &self,
        channel: &Channel,
        member: Option<&Member>,
        wants_members: bool,
        has_quota: bool,
    ) -> Call {
        let quota = self.quota(channel).filter(|_| has_quota);
        let content = member
            .map(|member| encoded(&Content::about(member, Kind::MemberAdded)))
            .unwrap_or_default();
        self.call(
            "join",
            channel,
            (wants_members, member.map_or("", |member| &member.id), content, optional(quota)),
        )
    }

    fn quota(&self, channel: &Channel) -> Option<usize> {
        self.node.revision().apps[channel.app]
            .settings
            .quotas
            .members
            .filter(|_| !is_internal(&channel.name))
            .map(|quota| quota.0)
    }

    /// Makes one call outside the session's pipeline.
    pub async fn run(&self, channel: &Channel, (server, command): Call) -> Result<Returned, Error> {
        self.open_reply(
            channel,
            self.servers.all[server].connection.clone().send_packed_command(&command).await?,
        )
    }

    /// Reads the part that all replies have, and raises the webhooks that fell to this node.
    pub fn open_reply(&self, channel: &Channel, value: Value) -> Result<Returned, Error> {
        let Value::Array(values) = value.extract_error()? else {
            return Err("a script's reply is not a list".into());
        };
        let mut returned =
            Returned { refusal: None, stamp: Stamp::ZERO, tidy_in: None, rest: values.into_iter() };
        returned.refusal = match returned.next()? {
            ACCEPTED => None,
            MEMBERS_FULL => Some(RequestError::Members(self.quota(channel).unwrap_or(0))),
            _ => Some(RequestError::Conflict),
        };
        returned.stamp = Stamp(returned.next()?);
        for hook in returned.next::<Vec<Vec<String>>>()? {
            let hook = match &hook.iter().map(String::as_str).collect::<Vec<_>>()[..] {
                ["channel_occupied", _] => Hook::Occupied,
                ["channel_vacated", _] => Hook::Vacated,
                ["member_added", user] => Hook::MemberAdded((*user).into()),
                ["member_removed", user] => Hook::MemberRemoved((*user).into()),
                ["subscription_count", count] => Hook::SubscriptionCount(count.parse()?),
                _ => Hook::CacheMiss,
            };
            self.node.revision().apps[channel.app].hooks.raise(channel, &hook);
        }
        returned.tidy_in =
            returned.next::<Option<u64>>()?.filter(|&micros| micros > 0).map(Duration::from_micros);
        Ok(returned)
    }
}

pub struct Returned {
    refusal: Option<RequestError>,
    pub stamp: Stamp,
    pub tidy_in: Option<Duration>,
    rest: std::vec::IntoIter<Value>,
}

impl Returned {
    pub fn next<T: FromRedisValue>(&mut self) -> Result<T, Error> {
        Ok(T::from_redis_value(self.rest.next().unwrap_or_default())?)
    }

    pub fn next_events(&mut self) -> Result<Vec<Event>, Error> {
        self.next::<Vec<Vec<u8>>>()?
            .iter()
            .map(|entry| read_event(&mut Input(entry)).ok_or("an event is malformed".into()))
            .collect()
    }

    pub fn into_answer(mut self, request: &Request) -> Result<Answer, Error> {
        if let Some(refusal) = self.refusal.take() {
            return Ok(Err(refusal));
        }
        let mut detail = Detail::default();
        let name = &request.channel().name;
        let mut events = Vec::new();
        match request {
            Request::Publish(_) if self.stamp == Stamp::ZERO => {
                return Ok(Err(RequestError::NoSuchChannel));
            }
            Request::Publish(_) => return Ok(Ok(Reply { stamp: self.stamp, detail: None })),
            Request::Take { .. } => events = self.next_events()?,
            Request::Join { .. } | Request::Inspect(..) => {
                detail.retained =
                    self.next::<Option<Vec<u8>>>()?.and_then(|bytes| read_retained(&bytes));
                detail.members = self.next::<Option<Vec<Vec<u8>>>>()?.map(|contents| {
                    let contents = contents.iter().filter_map(|bytes| Input(bytes).content());
                    let mut members: Vec<_> = contents
                        .map(|it| Member { id: it.name().into(), info: it.data().into() })
                        .collect();
                    members.sort_unstable_by(|left, right| left.id.cmp(&right.id));
                    members.into()
                });
            }
        }
        if let Request::Inspect(..) = request {
            let (subscribers, users, published, stored) = self.next()?;
            detail.summaries.push(Summary {
                name: name.clone(),
                subscribers,
                users,
                published,
                stored,
            });
            events = self.next_events()?.into_iter().rev().chain(self.next_events()?).collect();
        }
        detail.events = events.into_iter().map(|event| (name.clone(), event)).collect();
        Ok(Ok(Reply { stamp: self.stamp, detail: Some(Box::new(detail)) }))
    }
}

/// Lua's numbers are doubles.
pub fn read_number(input: &mut Input) -> Option<u64> {
    input.f64().map(|number| number as u64)
}

pub fn read_event(input: &mut Input) -> Option<Event> {
    let stamp = Stamp(read_number(input)?);
    let serial = input.u32()?;
    let is_taken = input.u8()? != 0;
    Some(Event { stamp, serial, is_taken, content: Arc::new(input.content()?) })
}

fn read_retained(bytes: &[u8]) -> Option<Retained> {
    let mut input = Input(bytes);
    let expiry = input.f64()?;
    Some(Retained {
        expiry: if expiry == NEVER as f64 { Retained::PERMANENT } else { Stamp(expiry as u64) },
        event: read_event(&mut input)?,
    })
}
