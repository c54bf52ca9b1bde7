//! `parkd serve`.

use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::Exit;
use crate::config::{Address, Config, ConfigError, ShardCount};
use crate::server::Server;

const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Arguments {
    /// Address to listen on [env: PARKD_LISTEN] [default: 127.0.0.1:6001]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Address>,
    /// Number of shards [env: PARKD_SHARDS] [default: one for each CPU]
    #[arg(long, value_name = "N")]
    shards: Option<ShardCount>,
    /// TOML configuration file [env: PARKD_CONFIG]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Keep history in this directory [env: PARKD_DATA_DIR] [default: in memory only]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Act as one broker with the other nodes on this Redis [env: PARKD_REDIS]
    #[arg(long, value_name = "URL")]
    redis: Option<String>,
}

impl Arguments {
    fn load(&self) -> Result<Config, ConfigError> {
        let mut config = super::source::load(self.config.as_ref())?;
        config.0.data_dir = self.data_dir.clone().or(config.0.data_dir);
        // Parsed here, since clap would repeat the password in its error.
        let redis = self.redis.as_ref().map(|url| url.parse()).transpose();
        config.0.redis = redis
            .map_err(|problem: String| ConfigError::new("--redis", problem))?
            .or(config.0.redis);
        config.0.listen = self.listen.unwrap_or(config.0.listen);
        config.0.shards = self.shards.or(config.0.shards);
        Ok(config)
    }
}

pub fn run(arguments: Arguments) -> Exit {
    until_signal(arguments.load()?, greeting)
}

pub fn until_signal(config: Config, greeting: fn(&Server) -> String) -> Exit {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    // A limit on file size is then a failed write, like a full disk, and does not kill.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let server = Server::start(config)?;
    // A closed standard output is no reason to stop serving.
    _ = std::io::stdout().write_all(greeting(&server).as_bytes());
    signals.forever().next();
    if !server.shutdown(SHUTDOWN_DEADLINE) {
        tracing::warn!("some clients did not take their last bytes in time");
    }
    Ok(())
}

fn greeting(server: &Server) -> String {
    let (address, shared) = (server.local_addr(), &server.pool.shared);
    let reachable = match address {
        _ if !address.ip().is_unspecified() => address,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    };
    let app = &shared.settings.apps()[0];
    let (id, key) = (app.id(), app.key());
    let secret = if app.has_built_in_secret() { &app.secret.0 } else { "$PARKD_APP_SECRET" };
    let shards = shared.shard_count;
    format!(
        "parkd is listening on http://{address} with {shards} shard{plural}\n\n\
         Park a long poll:\n  curl 'http://{reachable}/app/{key}/poll?channel=chat'\n\
         Publish to it from another terminal:\n  \
         curl http://{reachable}/apps/{id}/events -H \"Authorization: Bearer {secret}\" \
         -d '{{\"channel\":\"chat\",\"event\":\"message\",\"data\":{{\"text\":\"hi\"}}}}'\n",
        plural = if shards == 1 { "" } else { "s" },
    )
}
