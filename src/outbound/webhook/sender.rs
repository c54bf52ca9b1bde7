//! Delivers webhooks from threads of its own. Each endpoint has its own, so a dead one holds up
//! nothing but itself.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use std::{io, thread};

use crossbeam_channel::Receiver;
use hmac::{Hmac, Mac};
use sha2::Sha256;
use ureq::Agent;

use super::body::encode;
use crate::broker::{HookEvent, Revision, WebhookCounters};
use crate::config::WebhookSettings;
use crate::outbound::client::agent;
use crate::wire::Put;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
const GIVE_UP_AFTER: Duration = Duration::from_secs(300);
/// Frameworks often refuse bodies of more than 100 KB.
const BATCH_BYTES: usize = 64 * 1024;

/// The threads end once `revision` is dropped and their queues are empty.
pub fn start(revision: &Revision) -> io::Result<()> {
    let mut shared_agent = None;
    for app in revision.apps.iter() {
        for (number, endpoint) in (1..).zip(&app.hooks.endpoints) {
            for lane in endpoint.lanes() {
                let sender = Sender {
                    agent: shared_agent.get_or_insert_with(|| agent(REQUEST_TIMEOUT)).clone(),
                    label: format!("webhook {number} of app `{}`", app.settings.id()),
                    settings: endpoint.settings.clone(),
                    key: app.settings.key().to_owned(),
                    mac: app.mac(),
                    counters: endpoint.counters.clone(),
                };
                thread::Builder::new().name("webhook".into()).spawn(move || sender.run(&lane))?;
            }
        }
    }
    Ok(())
}

struct Sender {
    agent: Agent,
    /// For the log, which must not show the URL's path.
    label: String,
    settings: WebhookSettings,
    key: String,
    mac: Hmac<Sha256>,
    counters: Arc<WebhookCounters>,
}

impl Sender {
    fn run(&self, lane: &Receiver<HookEvent>) {
        while let Ok(first) = lane.recv() {
            let mut weight = first.weight();
            let mut events = vec![encode(&first)];
            let mut bytes = events[0].len();
            if let Some(window) = self.settings.batch {
                let deadline = Instant::now() + window.0;
                while bytes < BATCH_BYTES
                    && let Ok(event) = lane.recv_deadline(deadline)
                {
                    let json = encode(&event);
                    weight += event.weight();
                    bytes += json.len();
                    events.push(json);
                }
            }
            let is_delivered = self.deliver(&events.join(&b','));
            let outcome =
                if is_delivered { &self.counters.delivered } else { &self.counters.abandoned };
            outcome.fetch_add(events.len() as u64, Relaxed);
            self.counters.queued_bytes.fetch_sub(weight, Relaxed);
        }
    }

    fn deliver(&self, events: &[u8]) -> bool {
        let started = Instant::now();
        let mut pause = FIRST_RETRY;
        let label = &self.label;
        let host = &self.settings.url;
        while let Err(cause) = self.post(events) {
            if started.elapsed() + pause > GIVE_UP_AFTER {
                tracing::error!("giving up on {label} to {host:?}: {cause}");
                return false;
            }
            tracing::warn!("{label} to {host:?} failed: {cause}; retrying in {pause:?}");
            thread::sleep(pause);
            pause = (2 * pause).min(LONGEST_RETRY);
        }
        true
    }

    /// Each attempt has a fresh `time_ms`, since validators refuse an old one.
    fn post(&self, events: &[u8]) -> Result<(), String> {
        let millis = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
        let mut body = Vec::new();
        body.put(r#"{"time_ms":"#).put_number(millis).put(r#","events":["#).put(events).put("]}");
        let signature = base16ct::lower::encode_string(
            &self.mac.clone().chain_update(&body).finalize().into_bytes(),
        );
        let mut request = self.agent.post(&self.settings.url.0);
        for (name, value) in &self.settings.headers.0 {
            request = request.header(name, value);
        }
        let mut response = request
            .header("Content-Type", "application/json")
            .header("X-Pusher-Key", &self.key)
            .header("X-Pusher-Signature", signature)
            .send(&body)
            .map_err(|error| error.to_string())?;
        // Only a connection whose response was read is used again.
        _ = response.body_mut().with_config().limit(64 * 1024).read_to_vec();
        let status = response.status();
        if status.is_success() { Ok(()) } else { Err(format!("status {status}")) }
    }
}
