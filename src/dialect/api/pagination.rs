//! Cursor pagination, in its current spelling (`paginate_*`) and its first (`after`, `count`).

use std::fmt::Display;
use std::ops::Range;
use std::str::FromStr;

use serde_json::Value;

use crate::session::Failure;
use crate::wire::Put;
use crate::wire::http::Query;
use crate::wire::json::PutJson;

pub const DEFAULT_COUNT: usize = 20;
const MAX_COUNT: usize = 50;
/// Relay cuts a larger `limit` to this, and does not refuse it.
const MAX_LIMIT: usize = 250;
const FIRST_SPELLING: [&str; 4] = ["after", "count", "including", "page_order"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Before,
    After,
    Around,
}

pub struct Pagination<Key> {
    pub count: usize,
    position: Option<Key>,
    direction: Direction,
    is_including: bool,
    is_ascending: bool,
}

impl<Key: Ord + Clone + FromStr + Display> Pagination<Key> {
    pub fn is_asked_for(query: Query) -> bool {
        query
            .raw_pairs()
            .any(|(name, _)| name.starts_with("paginate_") || FIRST_SPELLING.contains(&name))
    }

    pub fn read(query: Query, default_count: usize) -> Result<Self, Failure> {
        let get = |name: &str| query.get(&format!("paginate_{name}")).or_else(|| query.get(name));
        let choice = |name: &str, options: &[&str]| match get(name) {
            None => Ok(0),
            Some(text) => options
                .iter()
                .position(|option| option.eq_ignore_ascii_case(&text))
                .ok_or_else(|| {
                    Failure::bad_request(format_args!(
                        "`{name}` must be one of {}",
                        options.join(", ")
                    ))
                }),
        };
        let count = match (get("count"), query.get("limit")) {
            (Some(text), _) => parse_count(&text)?,
            (None, Some(text)) => parse_limit(&text)?,
            (None, None) => default_count,
        };
        let position = match (query.get("paginate_position"), query.get("after")) {
            (Some(json), _) => Some(last_of_array(&json)),
            (_, after) => after.map(|text| text.parse().ok()),
        };
        let unreadable = || Failure::bad_request("the position must be one that `meta` gave");
        let directions = [Direction::Before, Direction::After, Direction::Around];
        Ok(Self {
            count,
            position: position.map(|key| key.ok_or_else(unreadable)).transpose()?,
            direction: directions[choice("direction", &["before", "after", "around"])?],
            is_including: choice("including", &["false", "true"])? == 1,
            is_ascending: choice("page_order", &["desc", "asc"])? == 1,
        })
    }

    /// Returns the position, or the end at which paging starts without one.
    pub fn pivot(&self, lowest: Key, highest: Key) -> Key {
        let start = if self.direction == Direction::After { lowest } else { highest };
        self.position.clone().unwrap_or(start)
    }

    /// `items` are in ascending order of their keys.
    pub fn put_page<T>(
        &self,
        body: &mut Vec<u8>,
        items: &[T],
        key: impl Fn(&T) -> Key,
        put: impl Fn(&mut Vec<u8>, &T),
    ) {
        let (before, at, after) = self.select(items, &key);
        let page: Vec<&T> =
            [&before, &at, &after].into_iter().flat_map(|part| &items[part.clone()]).collect();
        let next = |has_more: bool, edge: Option<&&T>| {
            edge.map(|item| key(item))
                .or(self.position.clone())
                .filter(|_| has_more)
                .map(|key| key.to_string())
        };
        body.put(r#"{"meta":{"status":200"#);
        if self.direction != Direction::After {
            let position = next(before.start > 0, page.first());
            // In the first spelling, `after` pages towards the past.
            body.put_field("next_before_position", &position.as_ref().map(|key| [key]))
                .put_field("next_after", &position);
        }
        if self.direction != Direction::Before {
            let position = next(after.end < items.len(), page.last());
            body.put_field("next_after_position", &position.map(|key| [key]));
        }
        body.put(r#"},"data":["#);
        for index in 0..page.len() {
            let index = if self.is_ascending { index } else { page.len() - 1 - index };
            put(body.put_comma(), page[index]);
        }
        body.put("]}");
    }

    /// Returns the page's items before, at and after the position.
    fn select<T>(
        &self,
        items: &[T],
        key: impl Fn(&T) -> Key,
    ) -> (Range<usize>, Range<usize>, Range<usize>) {
        let at = match &self.position {
            Some(position) => {
                items.partition_point(|item| key(item) < *position)
                    ..items.partition_point(|item| key(item) <= *position)
            }
            None if self.direction == Direction::After => 0..0,
            None => items.len()..items.len(),
        };
        let included = if self.is_including { at.clone() } else { 0..0 };
        let (older, newer) = match self.direction {
            Direction::Before => (self.count - included.len(), 0),
            Direction::After => (0, self.count - included.len()),
            Direction::Around => (self.count / 2, self.count / 2),
        };
        (
            at.start.saturating_sub(older)..at.start,
            included,
            at.end..items.len().min(at.end + newer),
        )
    }
}

fn parse_count(text: &str) -> Result<usize, Failure> {
    match text.parse() {
        Ok(count @ 1..=MAX_COUNT) => Ok(count),
        _ => Err(Failure::bad_request(format_args!(
            "`count` or `paginate_count` must be from 1 to {MAX_COUNT}"
        ))),
    }
}

fn parse_limit(text: &str) -> Result<usize, Failure> {
    match text.parse::<usize>() {
        Ok(limit @ 1..) => Ok(limit.min(MAX_LIMIT)),
        _ => Err(Failure::bad_request("`limit` must be a whole number above zero")),
    }
}

/// A position may be `[key]` or `[timestamp, key]`, with the key as a number or a string.
fn last_of_array<Key: FromStr>(json: &str) -> Option<Key> {
    match serde_json::from_str::<Vec<Value>>(json).ok()?.pop()? {
        Value::String(text) => text.parse().ok(),
        number => number.as_u64()?.to_string().parse().ok(),
    }
}
