//! Connecting to a server, and checking that it has all that parkd needs.

use std::time::Instant;

use redis::{ConnectionAddr, RedisConnectionInfo, Value, cmd};
use xxhash_rust::xxh3::xxh3_64;

use super::keys::Keys;
use super::script::{PERMISSIONS, Script};
use super::socket::Socket;
use super::topology::SlotMap;
use crate::store::cluster::Error;

/// What parkd and its scripts run after connecting. `K` stands for a key and `T` for a topic.
const NEEDED_COMMANDS: &str = "EVALSHA x 1 K, TIME, ECHO x, SCAN 0, SSCAN K 0, SSUBSCRIBE T, \
    SUNSUBSCRIBE T, SPUBLISH T x, GET K, SET K x, DEL K, EXISTS K, PEXPIRE K 1, PERSIST K, \
    HGET K x, HMGET K x, HGETALL K, HKEYS K, HSET K x x, HDEL K x, HINCRBY K x 1, SADD K x, \
    SREM K x, ZADD K 1 x, ZSCORE K x, ZCARD K, ZCOUNT K 0 1, ZREMRANGEBYRANK K 0 1";

/// Who a master is.
#[derive(Clone, PartialEq, Eq)]
pub struct Identity {
    /// Changes whenever the data may have been replaced: with each start and each change of role.
    pub term: String,
    /// Format 1 marks a log with this.
    pub run_id: String,
}

pub struct Connected {
    pub socket: Socket,
    /// A replica has none.
    pub identity: Option<Identity>,
    pub identified_at: Instant,
    /// Only a server of a cluster has one.
    pub slots: Option<SlotMap>,
}

/// The reply to `INFO`.
pub struct Info(pub String);

impl Info {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }

    pub fn identity(&self) -> Result<Option<Identity>, Error> {
        if self.get("role") != Some("master") {
            return Ok(None);
        }
        let field = |name| {
            self.get(name).filter(|value| !value.is_empty()).ok_or(format!(
                "its INFO has no {name}, without which parkd cannot notice a loss of events"
            ))
        };
        let run_id = field("run_id")?;
        let term = xxh3_64([run_id, field("master_replid")?].concat().as_bytes());
        Ok(Some(Identity {
            term: format!("{term:016x}"),
            run_id: run_id.chars().take(16).collect(),
        }))
    }

    fn check_version(&self) -> Result<(), Error> {
        let version = self.get("redis_version").unwrap_or("of no known version");
        let major = version.split('.').next().and_then(|major| major.parse::<u32>().ok());
        if major < Some(7) {
            return Err(format!("it is Redis {version}, and parkd needs 7").into());
        }
        Ok(())
    }
}

pub async fn connect(
    address: &ConnectionAddr,
    login: &RedisConnectionInfo,
    keys: &Keys,
) -> Result<Connected, Error> {
    let mut socket = Socket::open(address).await?;
    socket.greet(Some(login)).await?;
    let identified_at = Instant::now();
    let info = Info(socket.call(&cmd("INFO")).await?);
    info.check_version()?;
    if info.get("loading") == Some("1") {
        return Err("it is loading its data".into());
    }
    let mut slots = None;
    if info.get("cluster_enabled") == Some("1") {
        slots = Some(SlotMap::read(socket.call(cmd("CLUSTER").arg("SLOTS")).await?, address)?);
    }
    let identity = info.identity()?;
    if identity.is_some() {
        if login.db() != 0 {
            socket.call::<Value>(cmd("SELECT").arg(login.db())).await?;
        }
        for script in Script::all() {
            socket.call::<Value>(&script.load()).await?;
        }
        check_permissions(&mut socket, keys).await?;
    }
    if let Some(policy) = info.get("maxmemory_policy").filter(|name| name.starts_with("allkeys")) {
        tracing::warn!(
            "{address} evicts by {policy}, which can take members, idempotency keys and user \
             properties: use volatile-lru or noeviction"
        );
    }
    Ok(Connected { socket, identity, identified_at, slots })
}

/// A script that is denied a command halfway has done the rest, so nothing may be tried first.
async fn check_permissions(socket: &mut Socket, keys: &Keys) -> Result<(), Error> {
    let label = "app/channel";
    let topic = keys.topic(label);
    let mut check = PERMISSIONS.call(0);
    for key in [keys.of(label, "log"), keys.of_slot(0).proof, keys.leases()] {
        for command in NEEDED_COMMANDS.split(", ") {
            let words = command.split(' ').map(|word| match word {
                "K" => &key,
                "T" => &topic,
                word => word,
            });
            check.arg(words.collect::<Vec<_>>().join("\n"));
        }
    }
    let denied: Vec<String> = socket.call(&check).await?;
    let mut names: Vec<_> = denied.iter().filter_map(|text| text.lines().next()).collect();
    names.sort_unstable();
    names.dedup();
    if names.is_empty() {
        return Ok(());
    }
    let prefix = &keys.prefix;
    Err(format!(
        "its ACL denies {}. The user needs those commands, the keys `~{prefix}:*` and the channels \
         `&{prefix}:*`",
        names.join(", ")
    )
    .into())
}
