//! Whether a subscriber may come in at all. Every dialect asks here, and words the answer itself.

use std::sync::atomic::Ordering;

use super::access::{Access, Admitted};
use super::admission_error::AdmissionError;
use crate::broker::{Allowance, App};
use crate::session::context::Context;
use crate::session::failure::{COMMON_HEADERS, Failure};
use crate::session::transport::Transport;
use crate::wire::http::Request;

const MIN_RETRY_MILLIS: u64 = 1000;
/// Retries are spread over this time, so that clients refused together do not return together.
const RETRY_SPREAD_MILLIS: u64 = 4000;

impl From<AdmissionError> for Failure {
    fn from(error: AdmissionError) -> Self {
        match error {
            AdmissionError::Disabled | AdmissionError::Origin => Self::new(403, error),
            AdmissionError::Rate(allowance) | AdmissionError::AddressRate(allowance) => {
                Self::new(429, error).with_allowance(allowance)
            }
            AdmissionError::Quota | AdmissionError::Address => Self::new(429, error),
            AdmissionError::Capacity => Self::new(503, error),
        }
    }
}

/// Only browsers send an origin, and only they cannot lie about it.
pub fn check_origin(request: &Request, app: &App) -> Result<(), AdmissionError> {
    let is_open = app.settings.allowed_origins.is_empty();
    let is_allowed = |origin| app.settings.allows_origin(&String::from_utf8_lossy(origin));
    if is_open || request.header("origin").is_none_or(is_allowed) {
        Ok(())
    } else {
        Err(AdmissionError::Origin)
    }
}

/// Counts the connection against the app until its session ends.
pub(super) fn admit(
    cx: &mut Context,
    app: &App,
    transport: Transport,
) -> Result<(), AdmissionError> {
    let settings = &app.settings;
    if !settings.enabled {
        return Err(AdmissionError::Disabled);
    }
    if let Some(error) = cx.shed {
        return Err(error);
    }
    if cx.health.is_draining.load(Ordering::Relaxed) {
        return Err(AdmissionError::Capacity);
    }
    // The address comes first, so that what it is refused takes nothing from the app's rate.
    let now = cx.now.moment;
    if let Some((address, rate)) = cx.address.zip(settings.rates.subscribes_per_address)
        && let Some(allowance) = cx.health.addresses.subscribe(address, app.id, rate, now)
        && allowance.is_refusal()
    {
        return Err(AdmissionError::AddressRate(allowance));
    }
    let allowance = settings.rates.subscribes.map(|rate| app.usage.subscribes.take(rate, 1, now));
    if let Some(allowance) = allowance.filter(Allowance::is_refusal) {
        return Err(AdmissionError::Rate(allowance));
    }
    let quota = settings.quotas.connections.map(|quota| quota.0);
    if !app.usage.connect(cx.broker.shard(), quota) {
        return Err(AdmissionError::Quota);
    }
    *cx.access = Access::admitted(app.id, transport);
    cx.broker.meter().subscribers[transport as usize].add(1);
    Ok(())
}

/// A browser's `EventSource` gives up for good on any status but 200, so one that should come back
/// gets an empty stream. Returns whether it has responded in that way.
pub fn defer_event_source(cx: &mut Context, failure: &Failure) -> bool {
    let is_temporary = matches!(failure.status, 429 | 503);
    if is_temporary {
        cx.broker.meter().refuse(failure.status);
        let retry = MIN_RETRY_MILLIS + cx.now.unix_micros % RETRY_SPREAD_MILLIS;
        let body = format!(": {}\nretry: {retry}\n\n", failure.cause);
        cx.out
            .respond(200)
            .lines(COMMON_HEADERS)
            .lines("Content-Type: text/event-stream\r\n")
            .body(body);
    }
    is_temporary
}

pub fn dismiss(cx: &mut Context) {
    if let Some(Admitted { app, transport, .. }) = std::mem::take(cx.access).admitted {
        cx.broker.meter().subscribers[transport as usize].decrement();
        cx.apps[app].usage.disconnect(cx.broker.shard());
    }
}
