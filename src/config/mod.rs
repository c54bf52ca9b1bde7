//! Typed settings, checked once when they are loaded.

mod app;
mod apps_from;
mod channel_rules;
mod environment;
mod file;
mod foreign;
mod lenient;
mod mount;
mod nats;
mod network;
mod public_key;
mod redis;
mod settings;
#[cfg(test)]
mod tests;
mod unread;
mod values;
mod variables;
mod webhook;

use std::net::SocketAddr;
use std::path::Path;

pub use app::{AppSettings, FormerServer, HistoryOverride, Protocol};
pub use apps_from::AppsFrom;
pub use mount::{
    ChannelSettings, Claim, Escape, GolongpollSettings, MountSettings, Piece, Preset,
    ProbeSettings, PublishAccess, PushStreamSettings, Route, Variable,
};
#[cfg(feature = "nats")]
pub use nats::Login as NatsLogin;
pub use nats::NatsUrl;
pub use network::Addresses;
pub use public_key::PublicKey;
pub use redis::RedisUrl;
pub use settings::{Io, LogFormat, LogLevel, Settings, SyncMode};
pub use values::{Address, Count, Rate, ShardCount, Size, Span};
pub use variables::{Variables, add_env_file, config_path};
pub use webhook::{HookKind, Url, WebhookSettings};

/// What a [`Server`](crate::Server) is started with: the defaults, a TOML document, `PARKD_*`
/// variables and single overrides, applied in the order of the calls.
#[derive(Clone, Debug, Default)]
pub struct Config(pub(crate) Settings);

/// A setting that cannot be used. The text says where it stands and what was expected.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct ConfigError {
    place: String,
    problem: String,
}

impl ConfigError {
    pub(crate) fn new(place: impl ToString, problem: impl ToString) -> Self {
        Self { place: place.to_string(), problem: without_value(problem.to_string()) }
    }
}

/// serde quotes a value of the wrong type, and that may be a secret.
fn without_value(mut problem: String) -> String {
    if let Some(start) = problem.find("invalid type: ")
        && let Some(end) = problem.rfind(", expected")
        && let Some(quote) = problem.get(start..end).and_then(|found| found.find(['"', '`']))
    {
        problem.replace_range(start + quote - 1..end, "");
    }
    problem
}

impl Config {
    /// Reads a configuration file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        file::read(path.as_ref()).map(Self)
    }

    /// Reads the text of a configuration file.
    pub fn from_toml(text: &str) -> Result<Self, ConfigError> {
        file::parse("configuration", text).map(Self)
    }

    /// Applies this process's `PARKD_*` variables, and those of the servers that parkd replaces.
    pub fn with_env(self) -> Result<Self, ConfigError> {
        self.with_variables(&std::env::vars_os().collect())
    }

    pub(crate) fn with_variables(mut self, variables: &Variables) -> Result<Self, ConfigError> {
        environment::apply(&mut self.0, variables)?;
        Ok(self)
    }

    /// Sets the address to listen on. With port 0 the system picks a free one.
    pub fn listen(mut self, address: SocketAddr) -> Self {
        self.0.listen = Addresses(vec![address]);
        self
    }

    /// Sets the number of shards, from 1 to 256.
    pub fn shards(mut self, count: usize) -> Result<Self, ConfigError> {
        let count = count.to_string().parse().map_err(|e| ConfigError::new("shards", e))?;
        self.0.shards = Some(count);
        Ok(self)
    }
}
