//! The JSON that a subscriber sends, as the body of a POST or as a command on a WebSocket.

use std::sync::Arc;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::broker::Filter;
use crate::session::{Effort, Failure, read_filter};

/// Building a tree of JSON values is this much slower than reading their text.
const EFFORT_PER_BYTE: usize = 16;

#[derive(Default, Deserialize)]
#[serde(expecting = "an object")]
pub struct Body {
    channels: Option<Value>,
    channel: Option<Value>,
    pub cursor: Option<String>,
    pub last: Option<Value>,
    pub wait: Option<Value>,
    pub event_cursors: Option<Value>,
    #[serde(alias = "tags_filter")]
    pub filter: Option<Value>,
    pub delta: Option<Value>,
    pub auth_token: Option<String>,
    pub client_id: Option<String>,
}

/// An item of `channels`. A plain name stands for one without options.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a name, or an object with `name`")]
pub struct Entry {
    pub name: String,
    pub cursor: Option<String>,
    pub last: Option<Value>,
    pub filter: Option<Value>,
    pub delta: Option<Value>,
    #[serde(default)]
    pub members: bool,
    #[serde(default)]
    pub must_resume: bool,
}

impl Body {
    pub fn take_entries(&mut self, limit: usize) -> Result<Vec<Entry>, Failure> {
        let lists = [self.channel.take(), self.channels.take()].into_iter().flatten();
        let items: Vec<_> = lists
            .flat_map(|list| if let Value::Array(items) = list { items } else { vec![list] })
            .collect();
        if items.len() > limit {
            return Err(Failure::bad_request(format_args!("name at most {limit} channels")));
        }
        let read = |item| match item {
            Value::String(name) => Ok(Entry { name, ..Entry::default() }),
            Value::Number(number) => Ok(Entry { name: number.to_string(), ..Entry::default() }),
            other => serde_json::from_value(other)
                .map_err(|error| Failure::bad_request(format_args!("in `channels`: {error}"))),
        };
        items.into_iter().map(read).collect()
    }
}

pub fn parse<T: DeserializeOwned>(json: &str, effort: &mut Effort) -> Result<T, Failure> {
    effort.spend(EFFORT_PER_BYTE * json.len());
    let parser = &mut serde_json::Deserializer::from_str(json);
    if !json.trim_start().starts_with('{') {
        return Err(Failure::bad_request(r#"expected a JSON object, such as {"channels": ["a"]}"#));
    }
    let parsed = serde_path_to_error::deserialize(&mut *parser).map_err(Failure::bad_request)?;
    parser.end().map_err(Failure::bad_request)?;
    Ok(parsed)
}

/// Returns a value as it would stand in a URL.
pub fn text_of(value: Value) -> String {
    match value {
        Value::String(text) => text,
        other => other.to_string(),
    }
}

pub fn parse_last(text: &str) -> Result<u32, Failure> {
    let last: u64 =
        text.parse().map_err(|_| Failure::bad_request("`last` must be a whole number"))?;
    Ok(last.try_into().unwrap_or(u32::MAX))
}

pub fn parse_delta(text: &str) -> Result<bool, Failure> {
    match &*text.to_ascii_lowercase() {
        "fossil" | "true" => Ok(true),
        "false" => Ok(false),
        _ => Err(Failure::bad_request("`delta` must be fossil or false")),
    }
}

pub fn parse_event_cursors(text: &str) -> Result<bool, Failure> {
    match &*text.to_ascii_lowercase() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err(Failure::bad_request("`event_cursors` must be true or false")),
    }
}

/// Reads the filters of one request or command, which share a limit.
pub struct Filters {
    bytes_left: usize,
}

impl Filters {
    const MAX_BYTES: usize = 32 * 1024;

    pub fn new() -> Self {
        Self { bytes_left: Self::MAX_BYTES }
    }

    pub fn read(&mut self, json: &str, effort: &mut Effort) -> Result<Arc<Filter>, Failure> {
        let too_large = || {
            let limit = Self::MAX_BYTES;
            Failure::bad_request(format_args!("the filters are larger than {limit} bytes in all"))
        };
        self.bytes_left = self.bytes_left.checked_sub(json.len()).ok_or_else(too_large)?;
        read_filter(json, effort).map(Arc::new).map_err(Failure::bad_request)
    }
}
