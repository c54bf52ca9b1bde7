//! What only some events have, as the JSON that is stored with them.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use crate::broker::Extras;
use crate::wire::Put;
use crate::wire::json::PutJson;

/// One object holds the tags, the user's id and the annotations. It is left out if it is empty.
pub fn extras_as_json(extras: &Extras) -> Vec<u8> {
    if extras.tags.is_empty() && extras.user_id.is_none() && extras.annotations.is_empty() {
        return Vec::new();
    }
    let mut json = b"{".to_vec();
    if !extras.tags.is_empty() {
        json.put_field("tags", &extras.tags);
    }
    if let Some(id) = &extras.user_id {
        json.put_field("user_id", id);
    }
    for (key, value) in &extras.annotations {
        json.put_comma().put_string(key).put(":").put(value.get());
    }
    json.put("}");
    json
}

pub fn extras_from_json(json: &str) -> serde_json::Result<Extras> {
    let mut extras = Extras::default();
    for (key, value) in serde_json::from_str::<BTreeMap<Box<str>, &RawValue>>(json)? {
        match &*key {
            "tags" => extras.tags = serde_json::from_str(value.get())?,
            "user_id" => extras.user_id = serde_json::from_str(value.get())?,
            _ => extras.annotations.push((key, value.to_owned())),
        }
    }
    Ok(extras)
}
