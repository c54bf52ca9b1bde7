//! The lists of channels in paths and queries.

use std::borrow::Cow;

use crate::config::PushStreamSettings;
use crate::session::{Failure, MAX_MOUNT_NAME_BYTES, is_valid_name};
use crate::wire::http::{Request, decode_path};

const MAX_CHANNELS: usize = 100;
const MAX_RTS_CHANNELS: usize = 50;

/// An item of a list such as `a/b.b5`.
pub struct Item<'a> {
    pub name: &'a str,
    pub backtrack: u32,
}

pub fn parse_list<'a>(
    list: &'a str,
    settings: &PushStreamSettings,
) -> Result<Vec<Item<'a>>, Failure> {
    let limit = if settings.is_rts() { MAX_RTS_CHANNELS } else { MAX_CHANNELS };
    let longest = settings.max_channel_id_length.map_or(MAX_MOUNT_NAME_BYTES, |length| length.0);
    let mut items: Vec<Item> = Vec::new();
    for text in list.split('/').filter(|text| !text.is_empty()) {
        let suffix = text
            .rsplit_once(".b")
            .filter(|(_, count)| !count.is_empty() && count.bytes().all(|b| b.is_ascii_digit()));
        let (name, backtrack) =
            suffix.map_or((text, 0), |(name, count)| (name, count.parse().unwrap_or(u32::MAX)));
        if name.len() > longest {
            return Err(Failure::bad_request("Channel id is too large."));
        }
        if name == "ALL"
            || name.contains(|c: char| c == '*' || c.is_control())
            || !is_valid_name(name)
        {
            return Err(Failure::new(403, "Channel id not authorized for this method."));
        }
        if !items.iter().any(|item| item.name == name) {
            items.push(Item { name, backtrack });
        }
        if items.len() > limit {
            return Err(Failure::bad_request(format_args!(
                "At most {limit} channels are allowed."
            )));
        }
    }
    if items.is_empty() { Err(Failure::bad_request("No channel id provided.")) } else { Ok(items) }
}

pub fn is_wildcard(settings: &PushStreamSettings, name: &str) -> bool {
    settings
        .wildcard_channel_prefix
        .as_ref()
        .is_some_and(|prefix| !prefix.is_empty() && name.starts_with(prefix))
}

pub fn channel_list<'a>(request: &Request<'a>, rest: &'a str) -> Cow<'a, str> {
    request.query.get_verbatim("id").unwrap_or_else(|| decode_path(rest.trim_start_matches('/')))
}
