//! The Lua scripts, and the constants that they share with this side.

use std::fmt::Write;
use std::time::Duration;

use crate::broker::Kind;
use crate::broker::policy::{
    COUNT_INTERVAL, DEPARTURE_GRACE, EAGER_COUNT, IDEMPOTENCY_WINDOW, MISS_INTERVAL, PAGE_BYTES,
};
use crate::store::codec::code_of;

/// The first element of a reply from `channel.lua`.
pub const ACCEPTED: u8 = 0;
pub const MEMBERS_FULL: u8 = 1;
pub const CONFLICT: u8 = 2;
/// Stands in for the lifetime and the expiry of a retained event that has none.
pub const NEVER: i64 = -1;
/// The keys of a node, and of the channels that it watches, expire this long after its last sign of life.
pub const WATCHED_TTL: Duration = Duration::from_secs(120);

pub fn channel_script() -> String {
    with_constants(include_str!("channel.lua"))
}

pub fn lease_script() -> String {
    with_constants(include_str!("lease.lua"))
}

/// The constants go on the script's first line, so that errors keep their line numbers.
fn with_constants(script: &str) -> String {
    let micros = |span: Duration| span.as_micros() as i64;
    let millis = |span: Duration| span.as_millis() as i64;
    let constants = [
        ("ACCEPTED", ACCEPTED.into()),
        ("MEMBERS_FULL", MEMBERS_FULL.into()),
        ("CONFLICT", CONFLICT.into()),
        ("NEVER", NEVER),
        ("FROM_CLIENT", code_of(Kind::FromClient).into()),
        ("MEMBER_REMOVED", code_of(Kind::MemberRemoved).into()),
        ("DELETED", code_of(Kind::Deleted).into()),
        ("WATCHED_MS", millis(WATCHED_TTL)),
        ("KEY_WINDOW_MS", millis(IDEMPOTENCY_WINDOW)),
        ("GRACE", micros(DEPARTURE_GRACE)),
        ("COUNT_INTERVAL", micros(COUNT_INTERVAL)),
        ("MISS_INTERVAL", micros(MISS_INTERVAL)),
        ("EAGER_COUNT", EAGER_COUNT.into()),
        ("PAGE_BYTES", PAGE_BYTES as i64),
        ("MAX_SERIAL", u32::MAX.into()),
    ];
    let mut text = String::new();
    for (name, value) in constants {
        _ = write!(text, "local {name} = {value} ");
    }
    text + script
}
