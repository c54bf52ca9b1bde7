//! Where a command gets its settings.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use crate::broker::{App, Revision};
use crate::config::{Config, ConfigError};
use crate::time::wall_clock;

pub const USUAL_FILE: &str = "parkd.toml";

#[derive(clap::Args)]
pub struct Source {
    /// TOML configuration file [env: PARKD_CONFIG]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The id of the app [default: the first one]
    #[arg(long, value_name = "ID")]
    app: Option<String>,
}

/// A running broker, and the settings that open it.
#[derive(clap::Args)]
pub struct Target {
    /// The broker [default: where the settings listen]
    #[arg(long)]
    url: Option<String>,
    #[command(flatten)]
    pub source: Source,
}

impl Target {
    pub fn url(&self, revision: &Revision) -> String {
        let url = self
            .url
            .clone()
            .unwrap_or_else(|| reachable(revision.settings.listen.0[0]).to_string());
        format!("{}{}", if url.contains("://") { "" } else { "http://" }, url.trim_end_matches('/'))
    }
}

/// How to reach a listener from this machine.
pub fn reachable(address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => address,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    }
}

pub fn load(file: Option<&PathBuf>) -> Result<Config, ConfigError> {
    let from_env = std::env::var_os("PARKD_CONFIG").filter(|path| !path.is_empty());
    let path = file.cloned().or(from_env.map(PathBuf::from));
    if path.is_none() && Path::new(USUAL_FILE).exists() {
        tracing::warn!("./{USUAL_FILE} is not read without --config {USUAL_FILE} or PARKD_CONFIG");
    }
    path.map_or_else(|| Ok(Config::default()), Config::from_file)?.with_env()
}

impl Source {
    pub fn revision(&self) -> Result<Revision, ConfigError> {
        let config = super::with_text_log(|| load(self.config.as_ref()))?;
        Ok(Revision::without_past(config.0, 1, 0, wall_clock()))
    }

    pub fn app<'a>(&self, revision: &'a Revision) -> Result<&'a App, String> {
        let id = self.app.as_deref().unwrap_or(revision.settings.apps()[0].id());
        revision.apps.by_id(id).ok_or(format!("no app has the id `{id}`"))
    }
}
