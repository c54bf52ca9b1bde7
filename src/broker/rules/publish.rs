//! Whether a publish adds an event, and what that does to its log.

use crate::broker::app::Retention;
use crate::broker::event::{Event, Kind};
use crate::broker::request::{Draft, RequestError};
use crate::broker::stamp::Stamp;

/// The part of a channel's state that decides on a publish.
pub struct Precedent<'a> {
    /// It is only needed for a draft that replaces it.
    pub retained: Option<&'a Event>,
    pub is_retained_full: bool,
    /// The id that the draft's idempotency key was given within the window.
    pub first_with_key: Option<Stamp>,
    pub are_keys_full: bool,
}

pub enum Admission {
    New,
    /// It adds nothing, and gets the id of the first publish with its key.
    Repeat(Stamp),
}

pub fn admit(draft: &Draft, precedent: &Precedent) -> Result<Admission, RequestError> {
    if let Some(expected) = draft.replaces {
        if precedent.retained.map(|event| event.stamp) != expected.stamp() {
            return Err(RequestError::Conflict);
        }
        let weight = draft.content.weight();
        let grows = precedent.retained.is_none_or(|event| event.content.weight() < weight);
        if grows && precedent.is_retained_full {
            return Err(RequestError::Full);
        }
    }
    match (draft.idempotency, precedent.first_with_key) {
        (Some(_), Some(first)) => Ok(Admission::Repeat(first)),
        // Forgetting an old key early could let a duplicate through.
        (Some(_), None) if precedent.are_keys_full => Err(RequestError::IdempotencyKeys),
        _ => Ok(Admission::New),
    }
}

/// An event that is not to be stored leaves the limits of a history as they are.
pub fn sets_retention(draft: &Draft, has_history: bool) -> bool {
    !(has_history && draft.content.is_unstored())
}

/// Returns the serial number of an event that follows one with `serial`.
pub fn next_serial(serial: u32, kind: Kind) -> u32 {
    if kind.is_message() { serial.checked_add(1).unwrap_or(1) } else { serial }
}

/// Returns how many events a log keeps once it has one more of this kind.
pub fn kept_after(kind: Kind, retention: Retention) -> usize {
    if kind == Kind::Deleted { 0 } else { retention.events }
}
