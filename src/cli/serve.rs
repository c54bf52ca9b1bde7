//! `parkd serve`.

use super::source::Files;
use std::io::Write;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::Exit;
use crate::config::{Addresses, Config, ConfigError, Io, ShardCount};
use crate::server::Server;
use crate::shard::StartError;

#[derive(clap::Args)]
pub struct Arguments {
    /// Addresses to listen on, with commas between them [env: PARKD_LISTEN] [default: 127.0.0.1:6001]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Addresses>,
    /// Number of shards [env: PARKD_SHARDS] [default: one for each CPU]
    #[arg(long, value_name = "N")]
    shards: Option<ShardCount>,
    /// What runs the shards [env: PARKD_IO] [default: auto]
    #[arg(long, value_enum, ignore_case = true)]
    io: Option<Io>,
    #[command(flatten)]
    files: Files,
    /// Keep history in this directory [env: PARKD_DATA_DIR] [default: in memory only]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Act as one broker with the other nodes on this Redis [env: PARKD_REDIS]
    #[arg(long, value_name = "URL")]
    redis: Option<String>,
    /// Act as one broker with the other nodes on these NATS servers [env: PARKD_NATS]
    #[arg(long, value_name = "URL")]
    nats: Option<String>,
}

impl Arguments {
    fn load(&self) -> Result<Config, ConfigError> {
        let mut config = self.files.load()?;
        config.0.data_dir = self.data_dir.clone().or(config.0.data_dir);
        config.0.redis = parse_url("--redis", self.redis.as_deref())?.or(config.0.redis);
        config.0.nats = parse_url("--nats", self.nats.as_deref())?.or(config.0.nats);
        config.0.listen = self.listen.clone().unwrap_or(config.0.listen);
        config.0.io = self.io.unwrap_or(config.0.io);
        config.0.shards = self.shards.or(config.0.shards);
        Ok(config)
    }
}

/// A URL is parsed here, since clap would repeat its password in an error.
fn parse_url<T: FromStr<Err = String>>(
    flag: &str,
    text: Option<&str>,
) -> Result<Option<T>, ConfigError> {
    text.map(str::parse).transpose().map_err(|problem| ConfigError::new(flag, problem))
}

pub fn run(arguments: Arguments) -> Exit {
    until_signal(|| arguments.load(), greeting)
}

pub fn until_signal(
    load: impl Fn() -> Result<Config, ConfigError>,
    greeting: fn(&Server) -> String,
) -> Exit {
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
    // A limit on file size is then a failed write, like a full disk, and does not kill.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let config = super::with_text_log(&load)?;
    super::start_log(&config.0);
    let server = Server::start(config)?;
    log_start(&server);
    // A closed standard output is no reason to stop serving, and nor is a missing systemd.
    _ = std::io::stdout().write_all(greeting(&server).as_bytes());
    _ = sd_notify::notify(&[NotifyState::Ready]);
    while signals.forever().next() == Some(SIGHUP) {
        match load()
            .map_err(StartError::from)
            .and_then(|config| server.pool.reloader.reload(config.0))
        {
            Ok(()) => tracing::info!("reloaded the settings"),
            Err(error) => tracing::error!("the settings were not reloaded: {error}"),
        }
    }
    _ = sd_notify::notify(&[NotifyState::Stopping]);
    // A second Ctrl-C does not wait.
    signal_hook::flag::register_conditional_default(SIGINT, Arc::new(true.into()))?;
    let drain = server.pool.revision().settings.timeouts.drain.0;
    let connections = server.pool.revision().node.health.sockets.load(Relaxed);
    tracing::info!("stopping, and closing {connections} connection(s) within {drain:?}");
    if !server.shutdown(2 * drain) {
        tracing::warn!("some clients did not take their last bytes in time");
    }
    Ok(())
}

fn log_start(server: &Server) {
    let node = &server.pool.revision().node;
    let addresses: Vec<_> = server.pool.endpoints.iter().map(|it| it.address.to_string()).collect();
    tracing::info!(
        version = env!("CARGO_PKG_VERSION"),
        driver = node.health.driver,
        shards = node.shard_count,
        addresses = addresses.join(","),
        "started"
    );
}

fn greeting(server: &Server) -> String {
    let address = server.local_addr();
    let revision = server.pool.revision();
    let reachable = super::source::reachable(address);
    let app = revision.settings.apps().first();
    let id = app.map_or("YOUR_APP_ID", |app| app.id());
    let key = app.map_or("YOUR_APP_KEY", |app| app.key());
    let secret =
        app.filter(|app| app.has_public_secret()).map_or("YOUR_APP_SECRET", |app| &app.secret.0);
    let shards = revision.node.shard_count;
    let others = server.pool.endpoints[1..].iter().map(|other| {
        format!("and on http{}://{}\n", if other.is_tls { "s" } else { "" }, other.address)
    });
    let others: String = others.collect();
    format!(
        "parkd is listening on http://{address} with {shards} shard{plural}\n{others}\n\
         Park a long poll:\n  curl 'http://{reachable}/app/{key}/poll?channel=chat'\n\
         Publish to it from another terminal:\n  \
         curl http://{reachable}/apps/{id}/events -H \"Authorization: Bearer {secret}\" \
         -d '{{\"channel\":\"chat\",\"event\":\"message\",\"data\":{{\"text\":\"hi\"}}}}'\n",
        plural = if shards == 1 { "" } else { "s" },
    )
}
