//! The Lua scripts, and the constants that they share with this side.

use std::fmt::Write;
use std::sync::LazyLock;
use std::time::Duration;

use redis::{Cmd, cmd};
use sha1::{Digest, Sha1};

use crate::broker::Kind;
use crate::broker::policy::{
    COUNT_INTERVAL, DEPARTURE_GRACE, EAGER_COUNT, IDEMPOTENCY_WINDOW, MISS_INTERVAL, PAGE_BYTES,
};
use crate::store::cluster::LEASE;
use crate::store::codec::code_of;

/// The outcomes of an operation on a channel.
pub const ACCEPTED: u8 = 0;
pub const MEMBERS_FULL: u8 = 1;
pub const CONFLICT: u8 = 2;
pub const RETAINED_FULL: u8 = 3;
pub const KEYS_FULL: u8 = 4;
/// The verdicts of `attest.lua`.
pub const ABSENT: u8 = 0;
pub const PENDING: u8 = 1;
pub const PROVEN: u8 = 2;
/// Stands in for the lifetime and the expiry of a retained event that has none.
pub const NEVER: i64 = -1;
/// A log, and a node's place in a room, last this long after the node's last read.
pub const WATCHED_TTL: Duration = Duration::from_secs(120);
/// A slot that cannot be proven whole in this time counts as having lost events.
pub const ROUND_TIMEOUT: Duration = Duration::from_secs(5);

/// What a node's word is worth in the proof of a slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It can speak only of what it has seen itself.
    Witness,
    /// It knew the slot before, and knows who else may have written to it since.
    Elder,
    /// It is no elder, and there is no other node that could be one.
    Alone,
}

const CHANNEL: &str = concat!(
    include_str!("lua/1-call.lua"),
    include_str!("lua/2-log.lua"),
    include_str!("lua/3-publish.lua"),
    include_str!("lua/4-room.lua"),
    include_str!("lua/5-operations.lua"),
);

/// A full Redis refuses this one before it has done anything. It allows all the others.
pub static GROWING: LazyLock<Script> = LazyLock::new(|| Script::new("", CHANNEL));
pub static NOT_GROWING: LazyLock<Script> = LazyLock::new(|| Script::new("allow-oom", CHANNEL));
pub static ATTEST: LazyLock<Script> =
    LazyLock::new(|| Script::new("allow-oom", include_str!("lua/attest.lua")));
pub static LEASES: LazyLock<Script> =
    LazyLock::new(|| Script::new("allow-oom", include_str!("lua/lease.lua")));
pub static PERMISSIONS: LazyLock<Script> =
    LazyLock::new(|| Script::new("no-writes", include_str!("lua/permissions.lua")));

pub struct Script {
    pub source: String,
    pub digest: String,
}

impl Script {
    fn new(flags: &str, body: &str) -> Self {
        let source = format!("#!lua flags={flags}\n{}{body}", constants());
        Self {
            digest: Sha1::digest(&source).iter().map(|byte| format!("{byte:02x}")).collect(),
            source,
        }
    }

    pub fn all() -> [&'static Self; 5] {
        [&GROWING, &NOT_GROWING, &ATTEST, &LEASES, &PERMISSIONS]
    }

    pub fn load(&self) -> Cmd {
        let mut command = cmd("SCRIPT");
        command.arg("LOAD").arg(&self.source);
        command
    }

    /// Begins a call. The keys and then the arguments are to be added.
    pub fn call(&self, key_count: usize) -> Cmd {
        let mut command = Cmd::with_capacity(28, 640);
        command.arg("EVALSHA").arg(&self.digest).arg(key_count);
        command
    }
}

fn constants() -> String {
    let micros = |span: Duration| span.as_micros() as i64;
    let constants = [
        ("ACCEPTED", ACCEPTED.into()),
        ("MEMBERS_FULL", MEMBERS_FULL.into()),
        ("CONFLICT", CONFLICT.into()),
        ("RETAINED_FULL", RETAINED_FULL.into()),
        ("KEYS_FULL", KEYS_FULL.into()),
        ("ABSENT", ABSENT.into()),
        ("PENDING", PENDING.into()),
        ("PROVEN", PROVEN.into()),
        ("ELDER", Standing::Elder as i64),
        ("ALONE", Standing::Alone as i64),
        ("NEVER", NEVER),
        ("FROM_CLIENT", code_of(Kind::FromClient).into()),
        ("MEMBER_REMOVED", code_of(Kind::MemberRemoved).into()),
        ("DELETED", code_of(Kind::Deleted).into()),
        ("WATCHED_MS", WATCHED_TTL.as_millis() as i64),
        ("LEASE", micros(LEASE)),
        ("ROUND_TIMEOUT", micros(ROUND_TIMEOUT)),
        ("KEY_WINDOW", micros(IDEMPOTENCY_WINDOW)),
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
    text
}
