//! Finding the masters, and a connection to each.

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, PushInfo, Value, cmd};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::Error;
use super::script::{channel_script, lease_script};
use crate::config::RedisUrl;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// A link that is open but silent for this long counts as dead.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(3);
const SLOTS: usize = 16_384;

pub struct Servers {
    pub all: Vec<Server>,
    /// Each slot's server. Empty without a cluster.
    slots: Vec<u16>,
    pub channel_script: String,
    pub lease_script: String,
    /// The sentinel that named the master, that master's name, and its address.
    sentinel: Option<(MultiplexedConnection, String, (String, u16))>,
}

pub struct Server {
    /// Requests and announcements share it, so each reply comes after all earlier announcements.
    pub connection: MultiplexedConnection,
    pub run_id: String,
}

fn config() -> AsyncConnectionConfig {
    // Batches that waited for room could overtake each other. The session bounds their number.
    let config = AsyncConnectionConfig::new().set_pipeline_buffer_size(1 << 20);
    config
        .set_connection_timeout(Some(CONNECT_TIMEOUT))
        .set_response_timeout(Some(RESPONSE_TIMEOUT))
}

async fn dial(
    info: &ConnectionInfo,
    config: &AsyncConnectionConfig,
) -> Result<MultiplexedConnection, Error> {
    let connection =
        Client::open(info.clone())?.get_multiplexed_async_connection_with_config(config).await;
    Ok(connection.map_err(|error| format!("{}: {error}", info.addr()))?)
}

/// The same credentials and TLS for another server. An empty host is the one that was asked.
fn moved(info: &ConnectionInfo, new_host: &str, new_port: u16) -> ConnectionInfo {
    let mut address = info.addr().clone();
    if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
        &mut address
    {
        *port = new_port;
        if !new_host.is_empty() {
            new_host.clone_into(host);
        }
    }
    info.clone().set_addr(address)
}

async fn info(
    connection: &mut MultiplexedConnection,
) -> Result<impl Fn(&str) -> String + use<>, Error> {
    let text: String = cmd("INFO").arg(&["server", "replication"]).query_async(connection).await?;
    Ok(move |name: &str| {
        text.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
            .unwrap_or_default()
            .to_owned()
    })
}

async fn ask_sentinel(
    connection: &mut MultiplexedConnection,
    name: &str,
) -> Result<(String, u16), Error> {
    let address: Option<_> =
        cmd("SENTINEL").arg("get-master-addr-by-name").arg(name).query_async(connection).await?;
    Ok(address.ok_or(format!("the sentinel knows no master `{name}`"))?)
}

impl Servers {
    /// `seeds` learns of a cluster's other servers, and begins with another one each time.
    pub async fn connect(
        url: &RedisUrl,
        seeds: &mut Vec<ConnectionInfo>,
    ) -> Result<(Self, UnboundedReceiver<PushInfo>), Error> {
        let mut servers = Self {
            all: Vec::new(),
            slots: Vec::new(),
            channel_script: String::new(),
            lease_script: String::new(),
            sentinel: None,
        };
        let seed = seeds[0].clone();
        seeds.rotate_left(1);
        let masters = match &url.master {
            Some(name) => vec![servers.find_by_sentinel(&seed, name).await?],
            None => servers.find_in_cluster(&seed).await?,
        };
        let (sender, pushes) = unbounded_channel();
        for master in masters {
            let mut connection = dial(&master, &config().set_push_sender(sender.clone())).await?;
            let field = info(&mut connection).await?;
            if field("redis_version").split('.').next().and_then(|major| major.parse::<u32>().ok())
                < Some(7)
            {
                return Err(format!(
                    "{} is Redis {}, and parkd needs 7",
                    master.addr(),
                    field("redis_version")
                )
                .into());
            }
            if field("role") != "master" {
                return Err(format!("{} is not a master", master.addr()).into());
            }
            let load = |script| cmd("SCRIPT").arg("LOAD").arg(script).clone();
            servers.channel_script = load(channel_script()).query_async(&mut connection).await?;
            servers.lease_script = load(lease_script()).query_async(&mut connection).await?;
            servers
                .all
                .push(Server { connection, run_id: field("run_id").chars().take(16).collect() });
            if !servers.slots.is_empty() && !seeds.iter().any(|known| known.addr() == master.addr())
            {
                seeds.push(master);
            }
        }
        Ok((servers, pushes))
    }

    /// A sentinel may or may not want the master's password, and has no databases.
    async fn find_by_sentinel(
        &mut self,
        seed: &ConnectionInfo,
        name: &str,
    ) -> Result<ConnectionInfo, Error> {
        let with = |settings| seed.clone().set_redis_settings(settings);
        let mut connection =
            match dial(&with(seed.redis_settings().clone().set_db(0)), &config()).await {
                Err(_) if seed.redis_settings().password().is_some() => {
                    dial(&with(Default::default()), &config()).await?
                }
                connected => connected?,
            };
        let address = ask_sentinel(&mut connection, name).await?;
        let master = moved(seed, &address.0, address.1);
        self.sentinel = Some((connection, name.to_owned(), address));
        Ok(master)
    }

    async fn find_in_cluster(
        &mut self,
        seed: &ConnectionInfo,
    ) -> Result<Vec<ConnectionInfo>, Error> {
        let mut connection = dial(seed, &config()).await?;
        if info(&mut connection).await?("redis_mode") != "cluster" {
            return Ok(vec![seed.clone()]);
        }
        let ranges: Vec<Vec<Value>> =
            cmd("CLUSTER").arg("SLOTS").query_async(&mut connection).await?;
        let mut addresses: Vec<(String, u16)> = Vec::new();
        self.slots = vec![u16::MAX; SLOTS];
        for range in ranges {
            let [Value::Int(first), Value::Int(last), Value::Array(master), ..] = &range[..] else {
                continue;
            };
            let (host, port): (Option<String>, u16) =
                redis::from_redis_value(Value::Array(master.iter().take(2).cloned().collect()))?;
            let address = (host.unwrap_or_default(), port);
            let index =
                addresses.iter().position(|known| *known == address).unwrap_or(addresses.len());
            addresses.extend((index == addresses.len()).then_some(address));
            self.slots
                .get_mut(*first as usize..=*last as usize)
                .ok_or("a slot is out of range")?
                .fill(index as u16);
        }
        if self.slots.contains(&u16::MAX) {
            return Err("some of the cluster's slots have no master".into());
        }
        Ok(addresses.iter().map(|(host, port)| moved(seed, host, *port)).collect())
    }

    pub fn index_for(&self, key: &str) -> usize {
        if self.slots.is_empty() {
            return 0;
        }
        let tag =
            key.split_once('{').and_then(|(_, rest)| rest.split_once('}')).map(|(tag, _)| tag);
        let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
        self.slots[usize::from(crc16::State::<crc16::XMODEM>::calculate(hashed.as_bytes())) % SLOTS]
            .into()
    }

    pub fn connection_for(&self, key: &str) -> MultiplexedConnection {
        self.all[self.index_for(key)].connection.clone()
    }

    /// Fails if a link is dead, or the sentinels have chosen another master.
    pub async fn check(&self) -> Result<(), Error> {
        for server in &self.all {
            cmd("PING").exec_async(&mut server.connection.clone()).await?;
        }
        match &self.sentinel {
            Some((connection, name, address))
                if ask_sentinel(&mut connection.clone(), name).await? != *address =>
            {
                Err("the sentinels have chosen another master".into())
            }
            _ => Ok(()),
        }
    }
}
