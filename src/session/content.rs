//! The checks that events and filters pass, whichever interface they come through.

use super::deltas::Deltas;
use super::effort::Effort;
use super::failure::Failure;
use crate::broker::{Annotation, App, Content, Filter, FilterError, needs_authorization};

/// `data` must be valid JSON.
pub fn content_of(name: &str, data: &str, app: &App) -> Result<Content, Failure> {
    content_within(name, data, app.data_limit)
}

pub fn content_within(name: &str, data: &str, limit: usize) -> Result<Content, Failure> {
    check_event_name(name).map_err(Failure::bad_request)?;
    // A string counts without its quotes and escapes, as it does at Pusher.
    let is_small_string =
        || serde_json::from_str::<String>(data).is_ok_and(|text| text.len() <= limit);
    if data.len() > limit && !is_small_string() {
        return Err(Failure::new(413, format_args!("`data` is larger than {limit} bytes")));
    }
    Ok(Content::new(name, data))
}

const MAX_EVENT_NAME_BYTES: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EventNameError {
    #[error("an event name must be 1 to {MAX_EVENT_NAME_BYTES} bytes long")]
    Length,
    #[error("event names that begin with `{0}` are reserved")]
    Reserved(&'static str),
}

/// Reserved names are refused so that no event can pass for a control message.
pub fn check_event_name(name: &str) -> Result<(), EventNameError> {
    if !(1..=MAX_EVENT_NAME_BYTES).contains(&name.len()) {
        return Err(EventNameError::Length);
    }
    let reserved = ["parkd:", "pusher:", "pusher_internal:", "relay:"];
    match reserved.into_iter().find(|prefix| name.starts_with(prefix)) {
        Some(prefix) => Err(EventNameError::Reserved(prefix)),
        None => Ok(()),
    }
}

/// The public channels that one publish went to.
pub const SIBLING_CHANNELS: Annotation<Vec<String>> = Annotation::new("channels");

/// Subscribers of one channel see the list, so it names no private one.
pub fn note_sibling_channels<'a>(
    content: &mut Content,
    app: &App,
    names: impl ExactSizeIterator<Item = &'a str>,
) {
    if names.len() > 1 {
        let public: Vec<_> =
            names.filter(|name| !needs_authorization(app, name)).map(String::from).collect();
        if !public.is_empty() {
            SIBLING_CHANNELS.set(content, &public);
        }
    }
}

/// Parses a subscriber's filter. A list of short values makes that slow for its length.
pub fn read_filter(json: &str, effort: &mut Effort) -> Result<Filter, FilterError> {
    const EFFORT_PER_BYTE: usize = 64;
    effort.spend(EFFORT_PER_BYTE * json.len());
    Filter::parse(json)
}

/// Returns the most work that a subscription's options add to an event.
pub fn cost_of(content: &Content, filter: Option<&Filter>, has_deltas: bool) -> usize {
    let of_delta = if has_deltas { Deltas::cost(content) } else { 0 };
    of_delta + filter.map_or(0, |filter| filter.cost(content))
}
