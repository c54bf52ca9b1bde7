//! The members of presence channels.

use std::sync::Arc;

use serde_json::value::RawValue;

use super::channel::Channel;

const MAX_ID_BYTES: usize = 128;

const MAX_INFO_BYTES: usize = 10 * 1024;

#[derive(Clone, Debug)]
pub struct Member {
    pub id: Arc<str>,
    /// What the app says about the member, as JSON text.
    pub info: Arc<str>,
}

pub type Members = Arc<[Member]>;

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum MemberError {
    #[error("a user id must be a number or a string of 1 to {MAX_ID_BYTES} bytes")]
    Id,
    #[error("a member's info must be at most {MAX_INFO_BYTES} bytes")]
    Info,
}

impl Member {
    pub const MAX_ID_BYTES: usize = MAX_ID_BYTES;

    pub fn new(id: &RawValue, info: Option<&RawValue>) -> Result<Self, MemberError> {
        let id = Self::read_id(id)?;
        let info = info.map_or("null", RawValue::get);
        if info.len() > MAX_INFO_BYTES {
            return Err(MemberError::Info);
        }
        Ok(Self { id, info: info.replace(['\r', '\n'], "").into() })
    }

    pub fn read_id(json: &RawValue) -> Result<Arc<str>, MemberError> {
        let id = Self::id_as_text(json).filter(|id| (1..=MAX_ID_BYTES).contains(&id.len()));
        id.map(Arc::from).ok_or(MemberError::Id)
    }

    /// `10` and `"10"` are one user.
    pub(super) fn id_as_text(json: &RawValue) -> Option<String> {
        match json.get().as_bytes() {
            [b'-' | b'0'..=b'9', ..] => Some(json.get().to_owned()),
            _ => serde_json::from_str(json.get()).ok(),
        }
    }
}

/// A connection's share in a member's presence. It must be given back.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Membership {
    pub channel: Channel,
    pub user: Arc<str>,
}
