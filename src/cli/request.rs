//! How the commands call a broker.

use std::error::Error;
use std::time::Duration;

use http::HeaderValue;
use http::header::AUTHORIZATION;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use crate::outbound::{Call, Fetched};

const MAX_BODY_BYTES: usize = 1 << 30;

/// A GET of `url`, with these parameters added to any that it has.
pub fn get(url: &str, parameters: &[(&str, &str)], timeout: Duration) -> Result<Call, String> {
    let mut whole = url.to_owned();
    for (name, value) in parameters {
        let separator = if whole.contains('?') { '&' } else { '?' };
        whole += &format!("{separator}{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC));
    }
    let uri = whole.parse().map_err(|error| format!("{url} is not a URL: {error}"))?;
    Ok(Call::get(uri, timeout, MAX_BODY_BYTES))
}

pub fn with_bearer(call: Call, credential: &str) -> Result<Call, String> {
    let value = HeaderValue::from_bytes(format!("Bearer {credential}").as_bytes());
    Ok(call.header(AUTHORIZATION, value.map_err(|_| "the secret has a control character")?))
}

/// Returns the body, or the cause that the broker gave.
pub fn body_of(Fetched { status, body, .. }: Fetched) -> Result<String, Box<dyn Error>> {
    if status.is_success() {
        return Ok(String::from_utf8(body)?);
    }
    let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
    let cause = answer["error"].as_str().map(|cause| format!(": {cause}"));
    Err(format!("{status}{}", cause.unwrap_or_default()).into())
}
