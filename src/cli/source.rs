//! Where a command gets its settings.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use crate::broker::{App, Revision};
use crate::config::{Config, ConfigError, Settings};
use crate::outbound::AppList;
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
    /// The app's key, in place of the one in the settings
    #[arg(long)]
    key: Option<String>,
    /// The app's secret, in place of the one in the settings. Other users can see it here
    #[arg(long)]
    secret: Option<String>,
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
        base_url(self.url.as_deref(), &revision.settings)
    }
}

pub fn base_url(given: Option<&str>, settings: &Settings) -> String {
    let url = given.map_or_else(|| reachable(settings.listen.0[0]).to_string(), str::to_owned);
    format!("{}{}", if url.contains("://") { "" } else { "http://" }, url.trim_end_matches('/'))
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
        let Config(mut settings) = super::with_text_log(|| load(self.config.as_ref()))?;
        let is_in_file =
            settings.apps().iter().any(|app| self.app.as_ref().is_none_or(|id| id == app.id()));
        if self.key.is_some() || self.secret.is_some() {
            settings
                .use_credentials(self.app.as_deref(), self.key.as_deref(), self.secret.as_deref())
                .map_err(|problem| ConfigError::new("--app, --key or --secret", problem))?;
        } else if !is_in_file {
            let fetched = AppList::default().fetch(&settings.apps_from);
            let fetched = fetched.map_err(|problem| ConfigError::new("[apps_from]", problem))?;
            settings.set_fetched_apps(fetched.unwrap_or_default())?;
        }
        Ok(Revision::without_past(settings, 1, 0, wall_clock()))
    }

    pub fn app<'a>(&self, revision: &'a Revision) -> Result<&'a App, String> {
        let id = self.app.as_deref().unwrap_or(revision.settings.apps()[0].id());
        revision.apps.by_id(id).ok_or(format!("no app has the id `{id}`"))
    }
}
