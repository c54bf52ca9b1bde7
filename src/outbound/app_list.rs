//! The list of apps that `[apps_from]` names.

use std::time::Duration;

use http::header::{ACCEPT, ETAG, IF_NONE_MATCH};
use http::{HeaderValue, StatusCode};
use xxhash_rust::xxh3::xxh3_64;

use super::client::{Call, Fetched};
use crate::config::{AppSettings, AppsFrom};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_BYTES: usize = 64 << 20;

/// It is for one URL, which only a restart changes.
#[derive(Default)]
pub struct AppList {
    /// The digest and the `ETag` of the last answer.
    known: Option<(u64, Option<HeaderValue>)>,
}

impl AppList {
    /// Returns `None` if the list is the one that it returned last.
    pub fn fetch(
        &mut self,
        source: &AppsFrom,
        run: impl FnOnce(Call) -> Result<Fetched, String>,
    ) -> Result<Option<Vec<AppSettings>>, String> {
        let Some(url) = &source.url else { return Ok(None) };
        let mut call = Call::get(url.0.clone(), TIMEOUT, MAX_BYTES)
            .header(ACCEPT, HeaderValue::from_static("application/json"));
        for (name, value) in &source.headers.0 {
            call = call.header(name.clone(), value.clone());
        }
        if let Some((_, Some(tag))) = &self.known {
            call = call.header(IF_NONE_MATCH, tag.clone());
        }
        let fetched = run(call)?;
        if fetched.status == StatusCode::NOT_MODIFIED && self.known.is_some() {
            return Ok(None);
        }
        let body = fetched.body_if_ok()?;
        let digest = xxh3_64(body);
        let before = self.known.replace((digest, fetched.headers.get(ETAG).cloned()));
        if before.is_some_and(|(known, _)| known == digest) {
            return Ok(None);
        }
        AppsFrom::read_list(body).map(Some).map_err(|error| error.to_string())
    }

    /// For a list that was not taken, so that the same one is looked at again.
    pub fn forget(&mut self) {
        self.known = None;
    }
}
