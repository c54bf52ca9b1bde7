//! The checks that an event passes, whichever interface it comes through.

use super::failure::Failure;
use crate::broker::{App, Content, check_event_name};

/// `data` must be valid JSON.
pub fn content_of(name: &str, data: &str, app: &App) -> Result<Content, Failure> {
    check_event_name(name).map_err(Failure::bad_request)?;
    let limit = app.data_limit;
    // A string counts without its quotes and escapes, as it does at Pusher.
    let is_small_string =
        || serde_json::from_str::<String>(data).is_ok_and(|text| text.len() <= limit);
    if data.len() > limit && !is_small_string() {
        return Err(Failure::new(413, format_args!("`data` is larger than {limit} bytes")));
    }
    Ok(Content::new(name, data))
}
