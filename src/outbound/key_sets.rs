//! Keeps the keys at the apps' JWKS URLs fresh.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ureq::Agent;

use super::client::{agent, read_body};
use crate::broker::{Apps, KeySet};
use crate::config::{PublicKey, Url};

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_BYTES: u64 = 1 << 20;
const REFRESH_INTERVAL: Duration = Duration::from_secs(300);
/// Anyone can show a token with an unknown key, so that causes a fetch only this often.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct KeySets {
    by_app: HashMap<String, Attempt>,
}

struct Attempt {
    set: Arc<KeySet>,
    /// Making one loads the system's certificates, so it is kept for as long as the URL is.
    agent: Agent,
    ended: Instant,
    fault: Option<String>,
}

impl Attempt {
    fn needs_another(&self) -> bool {
        let age = self.ended.elapsed();
        age >= SHORTEST_INTERVAL
            && (self.set.take_missing_key() || self.fault.is_some() || age >= REFRESH_INTERVAL)
    }
}

impl KeySets {
    /// Fetches the sets that are due. One that cannot be fetched keeps the keys that it has.
    pub fn refresh(&mut self, apps: &Apps) {
        let mut earlier = std::mem::take(&mut self.by_app);
        for app in apps.iter() {
            let Some(set) = &app.key_set else { continue };
            let id = app.settings.id();
            let attempt = match earlier.remove(id) {
                Some(last) if Arc::ptr_eq(&last.set, set) && !last.needs_another() => last,
                last => {
                    let kept = last.as_ref().filter(|last| Arc::ptr_eq(&last.set, set));
                    let new_agent = || agent(&set.url.0.to_string(), TIMEOUT);
                    let agent = kept.map_or_else(new_agent, |last| last.agent.clone());
                    let fault = fetch(&agent, &set.url).map(|keys| set.replace(keys)).err();
                    if let Some(cause) = &fault
                        && last.is_none_or(|last| last.fault != fault)
                    {
                        tracing::error!("cannot fetch the `token_jwks` of app `{id}`: {cause}");
                    }
                    Attempt { set: set.clone(), agent, ended: Instant::now(), fault }
                }
            };
            self.by_app.insert(id.to_owned(), attempt);
        }
    }
}

fn fetch(agent: &Agent, Url(url): &Url) -> Result<Vec<PublicKey>, String> {
    let request = agent.get(url).header("Accept", "application/json");
    let mut response = request.call().map_err(|error| error.to_string())?;
    PublicKey::read_set(&read_body(&mut response, MAX_BYTES)?)
}
