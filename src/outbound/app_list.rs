//! The list of apps that `[apps_from]` names.

use std::time::Duration;

use ureq::Agent;
use ureq::http::{HeaderValue, StatusCode};
use xxhash_rust::xxh3::xxh3_64;

use super::client::{agent, read_body};
use crate::config::{AppSettings, AppsFrom};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_BYTES: u64 = 64 << 20;

/// It is for one URL, which only a restart changes.
#[derive(Default)]
pub struct AppList {
    agent: Option<Agent>,
    /// The digest and the `ETag` of the last answer.
    known: Option<(u64, Option<HeaderValue>)>,
}

impl AppList {
    /// Returns `None` if the list is the one that it returned last.
    pub fn fetch(&mut self, source: &AppsFrom) -> Result<Option<Vec<AppSettings>>, String> {
        let Some(url) = source.url.as_ref().map(|url| &url.0) else { return Ok(None) };
        let agent = self.agent.get_or_insert_with(|| agent(&url.to_string(), TIMEOUT));
        let mut request = agent.get(url).header("Accept", "application/json");
        for (name, value) in &source.headers.0 {
            request = request.header(name, value);
        }
        if let Some((_, Some(tag))) = &self.known {
            request = request.header("If-None-Match", tag);
        }
        let mut response = request.call().map_err(|error| error.to_string())?;
        if response.status() == StatusCode::NOT_MODIFIED && self.known.is_some() {
            return Ok(None);
        }
        let body = read_body(&mut response, MAX_BYTES)?;
        let digest = xxh3_64(&body);
        let before = self.known.replace((digest, response.headers().get("etag").cloned()));
        if before.is_some_and(|(known, _)| known == digest) {
            return Ok(None);
        }
        AppsFrom::read_list(&body).map(Some).map_err(|error| error.to_string())
    }

    /// For a list that was not taken, so that the same one is looked at again.
    pub fn forget(&mut self) {
        self.known = None;
    }
}
