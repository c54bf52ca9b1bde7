//! Where a command gets its settings.

use crate::config::config_path;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use crate::broker::{App, Revision};
use crate::config::{Config, ConfigError, Settings, Variables, add_env_file};
use crate::outbound::{AppList, Blocking};
use crate::time::wall_clock;

pub const USUAL_FILE: &str = "parkd.toml";

#[derive(clap::Args)]
pub struct Files {
    /// TOML configuration file [env: PARKD_CONFIG]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Take the variables that are not set from this .env file
    #[arg(long, value_name = "FILE")]
    env_file: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Source {
    #[command(flatten)]
    files: Files,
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

impl Files {
    pub fn load(&self) -> Result<Config, ConfigError> {
        let mut variables: Variables = std::env::vars_os().collect();
        if let Some(path) = &self.env_file {
            add_env_file(&mut variables, path)?;
        }
        let path = self.config.clone().or(config_path(&variables)?);
        if path.is_none() && Path::new(USUAL_FILE).exists() {
            tracing::warn!(
                "./{USUAL_FILE} is not read without --config {USUAL_FILE} or PARKD_CONFIG"
            );
        }
        path.map_or_else(|| Ok(Config::default()), Config::from_file)?.with_variables(&variables)
    }
}

impl Source {
    pub fn revision(&self) -> Result<Revision, ConfigError> {
        let Config(mut settings) = super::with_text_log(|| self.files.load())?;
        let is_in_file =
            settings.apps().iter().any(|app| self.app.as_ref().is_none_or(|id| id == app.id()));
        if self.key.is_some() || self.secret.is_some() {
            settings
                .use_credentials(self.app.as_deref(), self.key.as_deref(), self.secret.as_deref())
                .map_err(|problem| ConfigError::new("--app, --key or --secret", problem))?;
        } else if !is_in_file {
            let run = |call| Blocking::new().map_err(|error| error.to_string())?.call(call);
            let fetched = AppList::default().fetch(&settings.apps_from, run);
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
