//! Writing to the stream and reading from it. The subjects here lack the stream's own prefix.

use std::cell::Cell;
use std::time::Duration;

use async_nats::{HeaderMap, HeaderName, Message, StatusCode, header};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::coop::unconstrained;

use super::connection::{Connection, Fault};
use super::format::Subjects;
use crate::broker::Stamp;
use crate::broker::policy::PAGE_BYTES;
use crate::store::cluster::{LEAST_BYTES, MAX_BYTES_UNDER_WAY};

/// The codes of a write whose guard did not hold, or that met another one under way.
pub const GUARD_FAILED: [u32; 2] = [10071, 10164];
const GUARD_SUBJECT: HeaderName =
    HeaderName::from_static("Nats-Expected-Last-Subject-Sequence-Subject");
const TTL: HeaderName = HeaderName::from_static("Nats-TTL");
const NO_MESSAGE: u32 = 10037;
const END_OF_PAGE: u16 = 204;
const PAGE_MESSAGES: usize = 512;
/// A get is taken to return this much, since most find a small record or none.
const GET_BYTES: usize = 16 * 1024;
/// A tick waits behind these on a slow link.
const MAX_WRITE_BYTES: usize = MAX_BYTES_UNDER_WAY / 4;
/// A stream allows 50 open batches to all nodes together.
const MAX_OPEN_BATCHES: usize = 8;
/// NATS counts a lifetime in nanoseconds, in 63 bits.
const LONGEST_LIFE: Duration = Duration::from_secs(100 * 365 * 86_400);

pub struct JetStream {
    pub connection: Connection,
    subjects: Subjects,
    /// Reads and writes each have their bytes, so that neither can starve the other.
    read_bytes: Semaphore,
    write_bytes: Semaphore,
    open_batches: Semaphore,
    batches_made: Cell<u64>,
}

/// A message of the stream.
#[derive(Clone)]
pub struct Stored {
    pub subject: String,
    pub sequence: u64,
    /// What the clock of the stream's leader showed when it took the message.
    pub time: Stamp,
    pub body: Bytes,
}

pub struct Outgoing {
    pub subject: String,
    pub body: Bytes,
    /// Without one, it is kept for ever.
    pub life: Option<Duration>,
    /// Whether it replaces the earlier messages on its subject.
    pub is_rollup: bool,
}

/// A write is stored only if the last message that matches `filter` has this sequence.
pub struct Guard<'a> {
    pub filter: &'a str,
    pub sequence: u64,
}

#[derive(Deserialize)]
struct Envelope {
    error: Option<Refusal>,
}

#[derive(Deserialize)]
struct Refusal {
    #[serde(default)]
    err_code: u32,
    description: String,
}

#[derive(Deserialize)]
struct Got {
    message: GotMessage,
}

#[derive(Deserialize)]
struct GotMessage {
    subject: String,
    seq: u64,
    time: String,
    #[serde(default)]
    data: String,
}

impl JetStream {
    pub fn new(connection: Connection, subjects: Subjects) -> Self {
        Self {
            connection,
            subjects,
            read_bytes: Semaphore::new(MAX_BYTES_UNDER_WAY),
            write_bytes: Semaphore::new(MAX_WRITE_BYTES),
            open_batches: Semaphore::new(MAX_OPEN_BATCHES),
            batches_made: Cell::new(0),
        }
    }

    /// Calls `$JS.API.{operation}.{stream}`.
    pub async fn call<T: DeserializeOwned>(
        &self,
        operation: &str,
        body: Value,
    ) -> Result<T, Fault> {
        let subject = format!("$JS.API.{operation}.{}", self.subjects.stream);
        let request = self.connection.request(subject, HeaderMap::new(), body.to_string().into());
        open_envelope(&request.await?.next().await?)
    }

    /// Stores `last`, and with it all of `leading` or none of them.
    pub async fn write(
        &self,
        leading: &[Outgoing],
        last: &Outgoing,
        guard: Option<Guard<'_>>,
    ) -> Result<(), Fault> {
        let mut _batch = None;
        if !leading.is_empty() {
            _batch = self.open_batches.acquire().await.ok();
        }
        let bytes = leading.iter().chain([last]).map(|message| message.body.len()).sum();
        let _bytes = acquire(&self.write_bytes, bytes).await;
        self.write_at_once(leading, last, guard).await
    }

    /// Sends a message without asking for an acknowledgement, which spares the servers a fifth of
    /// their work. It counts as under way for as long as the result is kept.
    pub async fn write_unacknowledged(
        &self,
        message: &Outgoing,
        guard: Guard<'_>,
    ) -> Result<Option<SemaphorePermit<'_>>, Fault> {
        let bytes = acquire(&self.write_bytes, message.body.len()).await;
        let headers = self.guarded_headers(message, Some(guard));
        let subject = self.subjects.stored(&message.subject);
        self.connection.send(subject, headers, message.body.clone()).await?;
        Ok(bytes)
    }

    /// Does what [`Self::write`] does, ahead of the writes that wait. It is for the node's own messages.
    pub async fn write_at_once(
        &self,
        leading: &[Outgoing],
        last: &Outgoing,
        guard: Option<Guard<'_>>,
    ) -> Result<(), Fault> {
        let mut headers = self.guarded_headers(last, guard);
        let send = async {
            if !leading.is_empty() {
                self.begin_batch(leading, &mut headers).await?;
            }
            let subject = self.subjects.stored(&last.subject);
            self.connection.request(subject, headers, last.body.clone()).await
        };
        // A batch that gave way could be dropped half sent, and the server would keep it open.
        let mut replies = unconstrained(send).await?;
        open_envelope::<IgnoredAny>(&replies.next().await?).map(drop)
    }

    fn guarded_headers(&self, message: &Outgoing, guard: Option<Guard>) -> HeaderMap {
        let mut headers = headers_of(message);
        if let Some(Guard { filter, sequence }) = guard {
            headers.insert(header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, sequence.to_string());
            headers.insert(GUARD_SUBJECT, self.subjects.stored(filter));
        }
        headers
    }

    /// Sends all but the last message of a batch, and makes `last_headers` end it.
    async fn begin_batch(
        &self,
        leading: &[Outgoing],
        last_headers: &mut HeaderMap,
    ) -> Result<(), Fault> {
        self.batches_made.update(|count| count + 1);
        let id = format!("{}-{}", self.connection.node, self.batches_made.get());
        let mark = |headers: &mut HeaderMap, index: usize| {
            headers.insert("Nats-Batch-Id", id.as_str());
            headers.insert("Nats-Batch-Sequence", (index + 1).to_string());
        };
        for (index, message) in leading.iter().enumerate() {
            let mut headers = headers_of(message);
            mark(&mut headers, index);
            let subject = self.subjects.stored(&message.subject);
            self.connection.send(subject, headers, message.body.clone()).await?;
        }
        mark(last_headers, leading.len());
        last_headers.insert("Nats-Batch-Commit", "1");
        Ok(())
    }

    /// Asks the leader, which has every acknowledged write, for the last message that matches.
    pub async fn last(&self, filter: &str) -> Result<Option<Stored>, Fault> {
        self.get(json!({"last_by_subj": self.subjects.stored(filter)})).await
    }

    /// Asks the leader for the first message that matches, from a sequence on.
    pub async fn first_from(&self, filter: &str, sequence: u64) -> Result<Option<Stored>, Fault> {
        let filter = self.subjects.stored(filter);
        self.get(json!({"next_by_subj": filter, "seq": sequence.max(1)})).await
    }

    /// Asks the leader for the first message that it took after a time.
    pub async fn first_after(&self, time: Stamp) -> Result<Option<Stored>, Fault> {
        let start = jiff::Timestamp::from_microsecond(time.0 as i64 + 1).map_err(Fault::of)?;
        let filter = self.subjects.stored(Subjects::ALL);
        self.get(json!({"next_by_subj": filter, "start_time": start.to_string()})).await
    }

    /// Reads on from a sequence. Only at the end of the stream is the result empty.
    pub async fn page(&self, filter: &str, sequence: u64) -> Result<Vec<Stored>, Fault> {
        let page = self.page_of_any_replica(filter, sequence).await?;
        if !page.is_empty() {
            return Ok(page);
        }
        // That replica may be behind, or a mirror.
        Ok(self.first_from(filter, sequence).await?.into_iter().collect())
    }

    async fn page_of_any_replica(&self, filter: &str, sequence: u64) -> Result<Vec<Stored>, Fault> {
        let _bytes = acquire(&self.read_bytes, PAGE_BYTES).await;
        let body = json!({
            "next_by_subj": self.subjects.stored(filter),
            "seq": sequence.max(1),
            "batch": PAGE_MESSAGES,
            "max_bytes": PAGE_BYTES,
        });
        let subject = format!("$JS.API.DIRECT.GET.{}", self.subjects.stream);
        let request = self.connection.request(subject, HeaderMap::new(), body.to_string().into());
        let mut replies = request.await?;
        let mut page: Vec<Stored> = Vec::new();
        loop {
            let message = replies.next().await?;
            match message.status {
                Some(StatusCode::NOT_FOUND) => return Ok(page),
                Some(status) if status.as_u16() == END_OF_PAGE => return Ok(page),
                _ => {}
            }
            // A mirror may answer for the stream, and may have dropped what the stream still has.
            if header_of(&message, header::NATS_STREAM).is_some_and(|it| it != self.subjects.stream)
            {
                return Ok(Vec::new());
            }
            let previous = header_of(&message, header::NATS_LAST_SEQUENCE).map(str::parse);
            if previous != Some(Ok(page.last().map_or(0, |stored| stored.sequence))) {
                return Err(Fault::of(
                    message.description.as_deref().unwrap_or("a reply was lost"),
                ));
            }
            page.push(self.as_stored(message).ok_or(Fault::of("a reply is malformed"))?);
        }
    }

    /// Reads a message that the stream has republished, or sent as part of a page.
    pub fn as_stored(&self, message: Message) -> Option<Stored> {
        let subject = self.subjects.unprefixed(header_of(&message, header::NATS_SUBJECT)?)?;
        Some(Stored {
            subject: subject.to_owned(),
            sequence: header_of(&message, header::NATS_SEQUENCE)?.parse().ok()?,
            time: read_time(header_of(&message, header::NATS_TIME_STAMP)?)?,
            body: message.payload,
        })
    }

    async fn get(&self, query: Value) -> Result<Option<Stored>, Fault> {
        let _bytes = acquire(&self.read_bytes, GET_BYTES).await;
        let message = match self.call::<Got>("STREAM.MSG.GET", query).await {
            Err(fault) if fault.has_code(&[NO_MESSAGE]) => return Ok(None),
            result => result?.message,
        };
        let read = || {
            Some(Stored {
                subject: self.subjects.unprefixed(&message.subject)?.to_owned(),
                sequence: message.seq,
                time: read_time(&message.time)?,
                body: STANDARD.decode(&message.data).ok()?.into(),
            })
        };
        read().map(Some).ok_or(Fault::of("a reply is malformed"))
    }
}

async fn acquire(semaphore: &Semaphore, bytes: usize) -> Option<SemaphorePermit<'_>> {
    semaphore.acquire_many(bytes.clamp(LEAST_BYTES, MAX_WRITE_BYTES) as u32).await.ok()
}

fn open_envelope<T: DeserializeOwned>(reply: &Message) -> Result<T, Fault> {
    let envelope: Envelope = serde_json::from_slice(&reply.payload).map_err(Fault::of)?;
    match envelope.error {
        Some(Refusal { err_code, description }) => {
            Err(Fault::Refused { code: err_code, description })
        }
        None => serde_json::from_slice(&reply.payload).map_err(Fault::of),
    }
}

fn headers_of(message: &Outgoing) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if let Some(life) = message.life {
        headers.insert(TTL, (life.min(LONGEST_LIFE).as_secs() + 1).to_string());
    }
    if message.is_rollup {
        headers.insert("Nats-Rollup", "sub");
    }
    headers
}

fn header_of(message: &Message, name: HeaderName) -> Option<&str> {
    Some(message.headers.as_ref()?.get_last(name)?.as_str())
}

pub fn read_time(text: &str) -> Option<Stamp> {
    let micros = text.parse::<jiff::Timestamp>().ok()?.as_microsecond();
    u64::try_from(micros).ok().map(Stamp).filter(|stamp| *stamp < Stamp::LIMIT)
}
