//! Keeps the keys at the apps' JWKS URLs fresh. The sets are fetched side by side.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, unbounded};
use http::header::ACCEPT;
use http::{HeaderValue, Uri};

use super::client::{Call, Fetched};
use super::thread::Outbound;
use crate::broker::{Apps, KeySet};
use crate::config::PublicKey;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_BYTES: usize = 1 << 20;
const REFRESH_INTERVAL: Duration = Duration::from_secs(300);
/// Anyone can show a token with an unknown key, so that causes a fetch only this often.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(2);

type Ended = (Arc<KeySet>, Result<Vec<PublicKey>, String>);

pub struct KeySets {
    by_url: HashMap<Uri, Watched>,
    /// It holds at most one entry for each set.
    ended: (Sender<Ended>, Receiver<Ended>),
}

struct Watched {
    set: Arc<KeySet>,
    /// One of the apps that use it, since the log must not show the URL's path.
    app_id: String,
    is_slow: Arc<AtomicBool>,
    progress: Progress,
    complaint: Option<String>,
}

enum Progress {
    Due,
    Fetching,
    Fetched(Instant),
    Failed(Instant),
}

impl Watched {
    fn is_due(&self) -> bool {
        match self.progress {
            Progress::Due => true,
            Progress::Fetching => false,
            Progress::Fetched(at) if at.elapsed() < SHORTEST_INTERVAL => false,
            Progress::Fetched(at) => {
                self.set.take_missing_key() || at.elapsed() >= REFRESH_INTERVAL
            }
            Progress::Failed(at) => at.elapsed() >= SHORTEST_INTERVAL,
        }
    }

    /// Returns whether a key has left the set. One that cannot be fetched keeps the keys that it has.
    fn finish(&mut self, outcome: Result<Vec<PublicKey>, String>) -> bool {
        let id = &self.app_id;
        let complaint = match &outcome {
            Ok(keys) if keys.is_empty() => {
                Some(format!("the `token_jwks` of app `{id}` has no key that parkd can use"))
            }
            Ok(_) => None,
            Err(cause) => Some(format!("cannot fetch the `token_jwks` of app `{id}`: {cause}")),
        };
        if let Some(text) = complaint.as_ref().filter(|_| complaint != self.complaint) {
            tracing::error!("{text}");
        }
        self.complaint = complaint;
        self.progress = match outcome {
            Ok(_) => Progress::Fetched(Instant::now()),
            Err(_) => Progress::Failed(Instant::now()),
        };
        outcome.is_ok_and(|keys| self.set.replace(keys))
    }
}

impl KeySets {
    pub fn new() -> Self {
        Self { by_url: HashMap::new(), ended: unbounded() }
    }

    /// Starts the fetches that are due.
    pub fn refresh(&mut self, apps: &Apps, outbound: &Outbound) {
        let mut earlier = std::mem::take(&mut self.by_url);
        for app in apps.iter() {
            let Some(set) = &app.key_set else { continue };
            let url = &set.url.0;
            let known = earlier.remove(url).filter(|known| Arc::ptr_eq(&known.set, set));
            self.by_url.entry(url.clone()).or_insert_with(|| {
                known.unwrap_or_else(|| Watched {
                    set: set.clone(),
                    app_id: app.settings.id().to_owned(),
                    is_slow: Arc::default(),
                    progress: Progress::Due,
                    complaint: None,
                })
            });
        }
        for (url, watched) in self.by_url.iter_mut().filter(|(_, watched)| watched.is_due()) {
            let call = Call::get(url.clone(), TIMEOUT, MAX_BYTES)
                .header(ACCEPT, HeaderValue::from_static("application/json"));
            let set = watched.set.clone();
            let sender = self.ended.0.clone();
            let done = move |fetched| _ = sender.send((set, read_keys(fetched)));
            watched.progress = Progress::Fetching;
            if let Err(error) = outbound.start(call, watched.is_slow.clone(), done) {
                watched.finish(Err(error.to_string()));
            }
        }
    }

    /// Takes the answers that come by the deadline. Returns whether a key has left its set.
    pub fn collect(&mut self, deadline: Instant) -> bool {
        let mut has_lost_key = false;
        let is_fetching = |watched: &&Watched| matches!(watched.progress, Progress::Fetching);
        let mut awaited = self.by_url.values().filter(is_fetching).count();
        while awaited > 0
            && let Ok((set, outcome)) = self.ended.1.recv_deadline(deadline)
        {
            let watched = self.by_url.get_mut(&set.url.0);
            if let Some(watched) = watched.filter(|watched| Arc::ptr_eq(&watched.set, &set)) {
                has_lost_key |= watched.finish(outcome);
                awaited -= 1;
            }
        }
        has_lost_key
    }
}

fn read_keys(fetched: Result<Fetched, String>) -> Result<Vec<PublicKey>, String> {
    PublicKey::read_set(fetched?.body_if_ok()?)
}
