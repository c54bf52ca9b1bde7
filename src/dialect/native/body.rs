//! The JSON that a subscriber sends, as the body of a POST or as a command on a WebSocket.

use std::rc::Rc;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::params::MAX_CHANNELS;
use crate::broker::Filter;
use crate::session::json::{AtMost, compact, text_of};
use crate::session::{Effort, Failure, read_filter};

/// A value is scanned once for each level at which it is kept as text.
const EFFORT_PER_BYTE: usize = 6;
const MAX_EXPLAINED_BYTES: usize = 16 * 1024;

#[derive(Default, Deserialize)]
#[serde(expecting = "an object")]
pub struct Body<'a> {
    #[serde(borrow)]
    channels: Option<&'a RawValue>,
    channel: Option<&'a RawValue>,
    pub cursor: Option<String>,
    cursors: Option<AtMost<Rc<str>, MAX_CHANNELS>>,
    pub last: Option<&'a RawValue>,
    pub wait: Option<&'a RawValue>,
    pub event_cursors: Option<&'a RawValue>,
    #[serde(alias = "tags_filter")]
    pub filter: Option<&'a RawValue>,
    pub delta: Option<&'a RawValue>,
    pub auth_token: Option<String>,
    pub client_id: Option<String>,
}

/// An item of `channels`. A plain name stands for one without options.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a name, or an object with `name`")]
pub struct Entry<'a> {
    pub name: String,
    #[serde(borrow, rename = "cursor")]
    given_cursor: Option<&'a RawValue>,
    #[serde(skip)]
    pub cursor: Option<Rc<str>>,
    pub last: Option<&'a RawValue>,
    pub filter: Option<&'a RawValue>,
    pub delta: Option<&'a RawValue>,
    #[serde(default)]
    pub members: bool,
    #[serde(default)]
    pub must_resume: bool,
}

impl<'a> Body<'a> {
    pub fn entries(&self) -> Result<Vec<Entry<'a>>, Failure> {
        let too_many =
            || Failure::bad_request(format_args!("name at most {MAX_CHANNELS} channels"));
        let mut items = Vec::new();
        for value in [self.channel, self.channels].into_iter().flatten() {
            if value.get().starts_with('[') {
                let list = serde_json::from_str::<AtMost<&RawValue, MAX_CHANNELS>>(value.get());
                items.extend(list.map_err(|_| too_many())?.0);
            } else {
                items.push(value);
            }
        }
        if items.len() > MAX_CHANNELS {
            return Err(too_many());
        }
        items.into_iter().map(|item| self.entry(item)).collect()
    }

    fn entry(&self, item: &'a RawValue) -> Result<Entry<'a>, Failure> {
        if item
            .get()
            .starts_with(|first: char| first == '"' || first == '-' || first.is_ascii_digit())
        {
            return Ok(Entry { name: text_of(item).into_owned(), ..Entry::default() });
        }
        let mut entry: Entry = serde_json::from_str(item.get())
            .map_err(|error| Failure::bad_request(format_args!("in `channels`: {error}")))?;
        entry.cursor = entry.given_cursor.map(|given| self.cursor_for(given)).transpose()?;
        Ok(entry)
    }

    fn cursor_for(&self, given: &RawValue) -> Result<Rc<str>, Failure> {
        if given.get().starts_with('"') {
            return Ok(text_of(given).into());
        }
        let index = given.get().parse::<usize>().ok();
        let listed = index.and_then(|index| self.cursors.as_ref()?.0.get(index));
        listed.cloned().ok_or_else(|| {
            Failure::bad_request(
                "in `channels`: `cursor` must be a string, or an index into `cursors`",
            )
        })
    }
}

pub fn parse<'a, T: Deserialize<'a>>(json: &'a str, effort: &mut Effort) -> Result<T, Failure> {
    effort.spend(EFFORT_PER_BYTE * json.len());
    if !json.trim_start().starts_with('{') {
        return Err(Failure::bad_request(r#"expected a JSON object, such as {"channels": ["a"]}"#));
    }
    // Keeping track of the path allocates for each key, so it is done only to name what is wrong.
    serde_json::from_str(json).map_err(|error| {
        let is_worth_naming = error.is_data() && json.len() <= MAX_EXPLAINED_BYTES;
        let parser = &mut serde_json::Deserializer::from_str(json);
        let named = is_worth_naming.then(|| serde_path_to_error::deserialize::<_, T>(parser).err());
        named.flatten().map_or_else(|| Failure::bad_request(error), Failure::bad_request)
    })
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
        let json = compact(json, self.bytes_left);
        let too_large = || {
            let limit = Self::MAX_BYTES;
            Failure::bad_request(format_args!("the filters are larger than {limit} bytes in all"))
        };
        self.bytes_left = self.bytes_left.checked_sub(json.len()).ok_or_else(too_large)?;
        read_filter(&json, effort).map(Arc::new).map_err(Failure::bad_request)
    }
}
