//! What the script for channels returns and announces.

use std::sync::Arc;
use std::time::Duration;

use redis::{FromRedisValue, Value};

use super::script::{ACCEPTED, CONFLICT, KEYS_FULL, MEMBERS_FULL, NEVER, RETAINED_FULL};
use crate::broker::{
    Answer, Aspect, Detail, Event, Extent, GenerationStart, Hook, Member, Reply, Request,
    RequestError, Retained, Revision, Stamp, Summary, member_quota,
};
use crate::store::cluster::{Change, Error, Page};
use crate::store::codec::Input;

/// The elements of a list, to be read one after the other.
pub struct Fields(std::vec::IntoIter<Value>);

impl Fields {
    pub fn of(value: Value) -> Result<Self, Error> {
        match value {
            Value::Array(values) => Ok(Self(values.into_iter())),
            _ => Err("a script's reply is not a list".into()),
        }
    }

    pub fn next<T: FromRedisValue>(&mut self) -> Result<T, Error> {
        Ok(T::from_redis_value(self.0.next().unwrap_or_default())?)
    }

    fn next_events(&mut self) -> Result<Vec<Event>, Error> {
        self.next::<Vec<Vec<u8>>>()?
            .iter()
            .map(|entry| read_event(&mut Input(entry)).ok_or("an event is malformed".into()))
            .collect()
    }
}

/// The part that all replies have, and the rest.
pub struct Returned {
    outcome: u8,
    stamp: Stamp,
    pub sequence: u64,
    pub retained_bytes: usize,
    /// The webhooks that fall to this node.
    pub hooks: Vec<Hook>,
    pub tidy_in: Option<Duration>,
    rest: Fields,
}

/// The reply to `watch`.
pub struct Watched {
    pub page: Page,
    /// Whether the room had this node already.
    pub was_known: bool,
    pub subscribers: u32,
}

impl Returned {
    pub fn read(value: Value) -> Result<Self, Error> {
        let mut rest = Fields::of(value)?;
        Ok(Self {
            outcome: rest.next()?,
            stamp: Stamp(rest.next()?),
            sequence: rest.next()?,
            retained_bytes: rest.next::<i64>()?.max(0) as usize,
            hooks: rest.next::<Vec<Vec<String>>>()?.iter().filter_map(|it| read_hook(it)).collect(),
            tidy_in: Some(Duration::from_micros(rest.next()?)).filter(|span| !span.is_zero()),
            rest,
        })
    }

    pub fn into_watched(mut self) -> Result<Watched, Error> {
        let extent = Extent {
            generation: self.rest.next()?,
            dropped: Stamp(self.rest.next()?),
            ttl: Duration::from_micros(self.rest.next()?),
        };
        let head = self.rest.next::<bool>()?.then_some(self.stamp);
        let page = Page { extent, head, events: self.rest.next_events()? };
        Ok(Watched { page, was_known: self.rest.next()?, subscribers: self.rest.next()? })
    }

    pub fn into_answer(self, request: &Request, revision: &Revision) -> Result<Answer, Error> {
        let Self { outcome, stamp, mut rest, .. } = self;
        Ok(match (outcome, request) {
            (ACCEPTED, Request::Publish(_)) if stamp == Stamp::ZERO => {
                Err(RequestError::NoSuchChannel)
            }
            (ACCEPTED, Request::Publish(_)) => Ok(Reply::at(stamp)),
            (ACCEPTED, _) => Ok(Reply::with_detail(stamp, read_detail(&mut rest, request)?)),
            (MEMBERS_FULL, _) => {
                let channel = request.channel();
                let quota = member_quota(&revision.apps[channel.app], &channel.name);
                Err(RequestError::Members(quota.unwrap_or(0)))
            }
            (CONFLICT, _) => Err(RequestError::Conflict),
            (RETAINED_FULL, _) => Err(RequestError::Full),
            (KEYS_FULL, _) => Err(RequestError::IdempotencyKeys),
            _ => return Err("a script's outcome is unknown".into()),
        })
    }
}

fn read_hook(words: &[String]) -> Option<Hook> {
    let [name, detail] = words else { return None };
    Some(match name.as_str() {
        "channel_occupied" => Hook::Occupied,
        "channel_vacated" => Hook::Vacated,
        "member_added" => Hook::MemberAdded(detail.as_str().into()),
        "member_removed" => Hook::MemberRemoved(detail.as_str().into()),
        "subscription_count" => Hook::SubscriptionCount(detail.parse().ok()?),
        "cache_miss" => Hook::CacheMiss,
        _ => return None,
    })
}

fn read_detail(fields: &mut Fields, request: &Request) -> Result<Detail, Error> {
    let mut detail = Detail::default();
    if let Request::Inspect(_, Aspect::Position) = request {
        detail.generation = GenerationStart::new(fields.next()?);
        return Ok(detail);
    }
    let name = &request.channel().name;
    let mut events = Vec::new();
    if let Request::Take { .. } = request {
        events = fields.next_events()?;
    } else {
        detail.retained = fields.next::<Option<Vec<u8>>>()?.and_then(|bytes| read_retained(&bytes));
        detail.members = fields.next::<Option<Vec<Vec<u8>>>>()?.map(|contents| {
            let contents = contents.iter().filter_map(|bytes| Input(bytes).content());
            let mut members: Vec<_> = contents
                .map(|it| Member { id: it.name().into(), info: it.data().into() })
                .collect();
            members.sort_unstable_by(|left, right| left.id.cmp(&right.id));
            members.into()
        });
    }
    if let Request::Inspect(..) = request {
        let (subscribers, users, published, stored) = fields.next()?;
        detail.summaries.push(Summary {
            name: name.clone(),
            subscribers,
            users,
            published,
            stored,
        });
        events = fields.next_events()?.into_iter().rev().chain(fields.next_events()?).collect();
    }
    detail.events = events.into_iter().map(|event| (name.clone(), event)).collect();
    Ok(detail)
}

pub enum Announcement {
    /// An event comes with its epoch and its sequence, unless a node of format 1 published it.
    Change(Change, Option<(u64, u64)>),
    Count(u32),
}

impl Announcement {
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let mut input = Input(bytes);
        if input.bytes()? == *b"c" {
            return input.u32().map(Self::Count);
        }
        let mut number = || read_number(&mut input);
        let extent = Extent {
            generation: number()?,
            dropped: Stamp(number()?),
            ttl: Duration::from_micros(number()?),
        };
        let previous = Stamp(number()?);
        let event = if input.0.is_empty() { None } else { Some(read_event(&mut input)?) };
        let place = read_number(&mut input).zip(read_number(&mut input));
        Some(Self::Change(Change { extent, previous, event }, place))
    }
}

/// Lua's numbers are doubles.
fn read_number(input: &mut Input) -> Option<u64> {
    input.f64().map(|number| number as u64)
}

fn read_event(input: &mut Input) -> Option<Event> {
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
