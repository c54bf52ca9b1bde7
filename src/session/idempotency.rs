//! The key by which a publisher makes a retry harmless.

use std::borrow::Cow;

use sha2::{Digest, Sha256};

use super::failure::Failure;
use crate::broker::App;
use crate::wire::http::Request;

const MAX_BYTES: usize = 256;

#[derive(Clone)]
pub struct IdempotencyKey<'a> {
    text: Cow<'a, str>,
    /// One header stands for a whole batch, so each event of it adds its place.
    place: Option<usize>,
}

impl<'a> IdempotencyKey<'a> {
    pub fn new(text: Cow<'a, str>, source: &str) -> Result<Self, Failure> {
        if !(1..=MAX_BYTES).contains(&text.len()) {
            return Err(Failure::bad_request(format_args!(
                "`{source}` must be 1 to {MAX_BYTES} bytes long"
            )));
        }
        Ok(Self { text, place: None })
    }

    /// The header's standard puts the key in quotes, and most clients do not.
    pub fn in_header(request: &Request<'a>) -> Result<Option<Self>, Failure> {
        let value =
            request.header("idempotency-key").or_else(|| request.header("x-idempotency-key"));
        let Some(value) = value.filter(|value| !value.is_empty()) else { return Ok(None) };
        let text = str::from_utf8(value)
            .map_err(|_| Failure::bad_request("`Idempotency-Key` must be UTF-8"))?;
        let bare = text.strip_prefix('"').and_then(|inner| inner.strip_suffix('"'));
        Self::new(bare.unwrap_or(text).into(), "Idempotency-Key").map(Some)
    }

    pub fn for_event_of_batch(&self, place: usize) -> Self {
        Self { text: self.text.clone(), place: Some(place) }
    }

    /// A collision would swallow an event, so this is a cryptographic hash.
    pub fn digest(&self, app: &App, channel: &str) -> u128 {
        let mut hasher = Sha256::new();
        for part in [app.settings.id(), channel, &self.text] {
            hasher.update((part.len() as u64).to_le_bytes());
            hasher.update(part);
        }
        if let Some(place) = self.place {
            hasher.update((place as u64).to_le_bytes());
        }
        u128::from_le_bytes(*hasher.finalize().first_chunk().expect("SHA-256 gives 32 bytes"))
    }
}
