//! Delivers webhooks. A lane has a task only while it has events.

use std::io;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hmac::Mac;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderValue};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::body::encode;
use crate::abort::AbortOnPanic;
use crate::broker::{HookEvent, Lane, Revision, WebhookQueue, WebhookTarget};
use crate::outbound::client::describe;
use crate::outbound::pool::{ConnectionPool, SLOW_AFTER};
use crate::outbound::thread::Outbound;
use crate::time::{MICROS_PER_MILLI, wall_clock};
use crate::wire::Put;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
const GIVE_UP_AFTER: Duration = Duration::from_secs(300);
/// Frameworks often refuse bodies of more than 100 KB.
const BATCH_BYTES: usize = 64 * 1024;
/// A longer response is not read to its end, and so costs its connection.
const MAX_RESPONSE_BYTES: usize = 64 * 1024;

/// Starts the task, unless it runs already or no app has a webhook. It ends once the apps have
/// been dropped and their queues are empty.
pub fn start(revision: &Revision, outbound: &Outbound) -> io::Result<()> {
    if revision.apps.iter().all(|app| app.hooks.is_empty()) {
        return Ok(());
    }
    // The receiver can be taken only once, so the thread has to be there before that.
    outbound.spawn(async |_| {})?;
    let Some(mut lanes) = revision.apps.webhook_outbox.take_receiver() else { return Ok(()) };
    outbound.spawn(async move |pool| {
        while let Some(lane) = lanes.recv().await {
            tokio::task::spawn_local(serve(lane, pool.clone()));
        }
    })
}

async fn serve(mut lane: Lane, pool: Rc<ConnectionPool>) {
    // A panic in a task would otherwise end only that task, and stop its lane in silence.
    let _guard = AbortOnPanic;
    while let Some((kept, first)) = lane.next() {
        lane = kept;
        let batch = gather(&lane, &first).await;
        let is_delivered = deliver(&lane.queue, &batch.json, &pool).await;
        let counters = &lane.queue.counters;
        let outcome = if is_delivered { &counters.delivered } else { &counters.abandoned };
        outcome.fetch_add(batch.count, Relaxed);
        lane.queue.release(batch.weight);
    }
}

/// The events of one request, with commas between them.
struct Batch {
    json: Vec<u8>,
    count: u64,
    weight: usize,
}

/// Waits for the endpoint's `batch` time, unless a full request is there already.
async fn gather(lane: &Lane, first: &HookEvent) -> Batch {
    let mut batch = Batch { json: encode(first), count: 1, weight: first.weight() };
    let Some(window) = lane.queue.target().settings.batch else { return batch };
    let deadline = Instant::now() + window.0;
    loop {
        while batch.json.len() < BATCH_BYTES
            && let Some(event) = lane.more()
        {
            batch.json.put(",").put(encode(&event));
            batch.count += 1;
            batch.weight += event.weight();
        }
        if batch.json.len() >= BATCH_BYTES || deadline <= Instant::now() {
            return batch;
        }
        // Looking several times keeps a busy lane from filling up while it waits.
        sleep_until(deadline.min(Instant::now() + window.0 / 16)).await;
    }
}

async fn deliver(queue: &WebhookQueue, events: &[u8], pool: &ConnectionPool) -> bool {
    let started = Instant::now();
    let mut pause = FIRST_RETRY;
    loop {
        // A reload may have changed the secret or the headers since the last attempt.
        let target = queue.target();
        let result = attempt(&target, events, pool, &queue.is_slow).await;
        queue.is_slow.fetch_or(result.is_err(), Relaxed);
        let Err(cause) = result else { return true };
        let WebhookTarget { label, settings, .. } = &*target;
        if started.elapsed() + pause > GIVE_UP_AFTER {
            tracing::error!("giving up on {label} to {:?}: {cause}", settings.url);
            return false;
        }
        tracing::warn!("{label} to {:?} failed: {cause}; retrying in {pause:?}", settings.url);
        sleep(pause).await;
        pause = (2 * pause).min(LONGEST_RETRY);
    }
}

async fn attempt(
    target: &WebhookTarget,
    events: &[u8],
    pool: &ConnectionPool,
    is_slow: &AtomicBool,
) -> Result<(), String> {
    let mut lease = pool.lease(&target.settings.url.0, is_slow).await.map_err(describe)?;
    let started = Instant::now();
    let sending = timeout(REQUEST_TIMEOUT, request(&lease.client, target, events).send());
    let response = pool.supervise(&mut lease, is_slow, sending).await?;
    let response =
        response.map_err(|_| format!("no answer within {REQUEST_TIMEOUT:?}"))?.map_err(describe)?;
    let status = response.status();
    // Only a connection whose response was read is used again.
    _ = timeout(SLOW_AFTER, discard_body(response)).await;
    is_slow.store(started.elapsed() >= SLOW_AFTER, Relaxed);
    pool.give_back(lease);
    if status.is_success() { Ok(()) } else { Err(format!("status {status}")) }
}

/// Each attempt has a fresh `time_ms`, since validators refuse an old one.
fn request(
    client: &reqwest::Client,
    target: &WebhookTarget,
    events: &[u8],
) -> reqwest::RequestBuilder {
    let mut body = Vec::new();
    body.put(r#"{"time_ms":"#).put_number(wall_clock().unix_micros / MICROS_PER_MILLI);
    body.put(r#","events":["#).put(events).put("]}");
    let signature = target.mac.clone().chain_update(&body).finalize().into_bytes();
    let text = |value: &str| HeaderValue::from_str(value).expect("keys and hex digits are ASCII");
    // parkd's own fields replace any configured ones of the same name.
    let mut headers: HeaderMap = target.settings.headers.0.iter().cloned().collect();
    headers.insert(CONTENT_TYPE, text("application/json"));
    headers.insert("x-pusher-key", text(&target.key));
    headers.insert("x-pusher-signature", text(&base16ct::lower::encode_string(&signature)));
    headers.remove(reqwest::header::CONTENT_LENGTH);
    headers.remove(reqwest::header::TRANSFER_ENCODING);
    client.post(target.settings.url.0.to_string()).headers(headers).body(body)
}

async fn discard_body(mut response: reqwest::Response) {
    let mut length = 0;
    while length < MAX_RESPONSE_BYTES
        && let Ok(Some(chunk)) = response.chunk().await
    {
        length += chunk.len();
    }
}
