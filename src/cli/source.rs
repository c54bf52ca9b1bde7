//! Where a command gets its settings.

use std::path::PathBuf;

use crate::broker::{App, Shared};
use crate::config::{Config, ConfigError};

#[derive(clap::Args)]
pub struct Source {
    /// TOML configuration file [env: PARKD_CONFIG]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The id of the app [default: the first one]
    #[arg(long, value_name = "ID")]
    app: Option<String>,
}

pub fn load(file: Option<&PathBuf>) -> Result<Config, ConfigError> {
    let from_env = std::env::var_os("PARKD_CONFIG").filter(|path| !path.is_empty());
    let path = file.cloned().or(from_env.map(PathBuf::from));
    path.map_or_else(|| Ok(Config::default()), Config::from_file)?.with_env()
}

impl Source {
    pub fn load(&self) -> Result<Config, ConfigError> {
        load(self.config.as_ref())
    }

    pub fn app<'a>(&self, shared: &'a Shared) -> Result<&'a App, String> {
        let id = self.app.as_deref().unwrap_or(shared.settings.apps()[0].id());
        shared.apps.by_id(id).ok_or(format!("no app has the id `{id}`"))
    }
}
