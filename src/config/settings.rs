//! The settings of the process, with their defaults. `docs/configuration.md` explains each.

use super::lenient::any_case;
use super::lenient::switch;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::ConfigError;
use super::app::AppSettings;
use super::apps_from::AppsFrom;
use super::mount::{Claim, MountSettings, Preset};
use super::nats::NatsUrl;
use super::network::{Addresses, Proxy, Tls};
use super::redis::RedisUrl;
use super::values::{Count, EventCount, ShardCount, Size, Span, UrlPath};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub listen: Addresses,
    pub tls: Tls,
    pub proxy: Proxy,
    #[serde(deserialize_with = "switch")]
    pub compression: bool,
    #[serde(deserialize_with = "any_case")]
    pub log: LogFormat,
    #[serde(deserialize_with = "any_case")]
    pub log_level: LogLevel,
    #[serde(deserialize_with = "any_case")]
    pub io: Io,
    pub shards: Option<ShardCount>,
    pub ring_capacity: Count<1, 1_048_576>,
    pub path_prefix: UrlPath,
    pub data_dir: Option<PathBuf>,
    pub journal: Journal,
    pub redis: Option<RedisUrl>,
    pub nats: Option<NatsUrl>,
    pub history: History,
    pub limits: Limits,
    pub timeouts: Timeouts,
    #[serde(skip)]
    pub mounts: Vec<MountSettings>,
    /// Only their shape is checked here, since the keys of each depend on its preset.
    #[serde(rename = "mounts")]
    _mount_tables: Vec<BTreeMap<String, IgnoredAny>>,
    /// Longest first.
    #[serde(skip)]
    pub claims: Vec<Claim>,
    /// Turns parkd's own routes off.
    #[serde(skip)]
    pub has_only_mounts: bool,

    /// Whether a file was read that sets anything.
    #[serde(skip)]
    pub(super) has_file_content: bool,
    pub apps_from: AppsFrom,
    /// Those of the file, and then the fetched ones.
    apps: Vec<AppSettings>,
    #[serde(skip)]
    fetched_app_count: usize,
    /// These serve when no app is configured. There is one, unless the variables describe two.
    #[serde(skip)]
    pub(super) default_apps: Vec<AppSettings>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct History {
    pub events: EventCount,
    pub ttl: Span,
    pub memory: Size,
    pub retained: Size,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub data: Size,
    pub(super) body: Option<Size>,
    pub backlog: Size,
    pub buffers: Size,
    pub connections: Option<Count<1, 1_000_000_000>>,
    pub connections_per_address: Option<Count<1, 1_000_000_000>>,
    pub batch: Count<1, 1000>,
    pub idempotency_keys: Count<1, 1_000_000_000>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    pub heartbeat: Span,
    pub request: Span,
    pub idle: Span,
    pub peer: Span,
    pub drain: Span,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Journal {
    #[serde(deserialize_with = "any_case")]
    pub sync: SyncMode,
    pub interval: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SyncMode {
    Always,
    Interval,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    #[serde(alias = "warning")]
    Warn,
    Info,
    Debug,
}

/// Which driver runs the shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Io {
    Auto,
    #[serde(alias = "io_uring")]
    #[value(alias = "io_uring")]
    Uring,
    Epoll,
}

impl Default for Journal {
    fn default() -> Self {
        Self { sync: SyncMode::Always, interval: Span::seconds(1) }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: Addresses(vec![(Ipv4Addr::LOCALHOST, 6001).into()]),
            tls: Tls::default(),
            proxy: Proxy::default(),
            compression: false,
            log: LogFormat::Text,
            log_level: LogLevel::Info,
            io: Io::Auto,

            shards: None,
            ring_capacity: Count(512),
            path_prefix: UrlPath::default(),
            data_dir: None,
            redis: None,
            nats: None,
            journal: Journal::default(),
            history: History::default(),
            limits: Limits::default(),
            timeouts: Timeouts::default(),
            mounts: Vec::new(),
            _mount_tables: Vec::new(),
            claims: Vec::new(),
            has_only_mounts: false,
            has_file_content: false,
            apps_from: AppsFrom::default(),
            apps: Vec::new(),
            fetched_app_count: 0,
            default_apps: vec![AppSettings::default()],
        }
    }
}

impl Default for History {
    fn default() -> Self {
        Self {
            events: Count(250),
            ttl: Span::seconds(300),
            memory: Size(256 << 20),
            retained: Size(256 << 20),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            data: Size(64 << 10),
            body: None,
            backlog: Size(4 << 20),
            batch: Count(10),
            buffers: Size(1 << 30),
            connections: None,
            connections_per_address: None,
            idempotency_keys: Count(1_000_000),
        }
    }
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            heartbeat: Span::seconds(15),
            request: Span::seconds(30),
            idle: Span::seconds(120),
            peer: Span::seconds(90),
            drain: Span::seconds(5),
        }
    }
}

impl Limits {
    pub fn body_bytes(&self) -> usize {
        self.body.map_or(self.message_bytes().max(1 << 20), |size| size.0)
    }

    /// A WebSocket message has room for the largest `data`, escaped, and its envelope.
    pub fn message_bytes(&self) -> usize {
        2 * self.data.0 + (16 << 10)
    }
}

impl Settings {
    /// Whether the default app is off.
    pub fn lists_apps(&self) -> bool {
        !self.apps.is_empty() || self.apps_from.url.is_some()
    }

    /// Whether `[apps_from]` has yet to give its first list.
    pub fn awaits_apps(&self) -> bool {
        self.apps_from.url.is_some() && self.fetched_app_count == 0
    }

    /// Replaces the apps that came from `[apps_from]`.
    pub fn set_fetched_apps(&mut self, fetched: Vec<AppSettings>) -> Result<(), ConfigError> {
        self.apps.truncate(self.apps.len() - self.fetched_app_count);
        self.fetched_app_count = fetched.len();
        self.apps.extend(fetched);
        let mut seen = BTreeSet::new();
        let mut names = self.apps.iter().flat_map(|app| [("id", app.id()), ("key", app.key())]);
        match names.find(|name| !seen.insert(*name)) {
            Some((field, value)) => {
                Err(ConfigError::new("[apps_from]", format!("two apps have the {field} `{value}`")))
            }
            None => Ok(()),
        }
    }

    pub fn keep_fetched_apps(&mut self, running: &Self) -> Result<(), ConfigError> {
        self.set_fetched_apps(
            running.apps[running.apps.len() - running.fetched_app_count..].to_vec(),
        )
    }

    /// Makes these the credentials of the app with this id, or of the first one. For a client.
    pub fn use_credentials(
        &mut self,
        id: Option<&str>,
        key: Option<&str>,
        secret: Option<&str>,
    ) -> Result<(), String> {
        let known = self.apps().iter().find(|app| id.is_none_or(|id| id == app.id()));
        let mut app = known.unwrap_or(&self.default_apps[0]).clone();
        app.id = id.map_or(Ok(app.id), str::parse)?;
        app.key = key.map_or(Ok(app.key), str::parse)?;
        app.secret = secret.map_or(Ok(app.secret), str::parse)?;
        self.apps = vec![app];
        self.fetched_app_count = 0;
        Ok(())
    }

    pub fn apps(&self) -> &[AppSettings] {
        if self.lists_apps() { &self.apps } else { &self.default_apps }
    }

    pub(super) fn default_app(&mut self) -> &mut AppSettings {
        &mut self.default_apps[0]
    }

    /// Only a shell expands `~`. A path that exists as it is written stays, since data may be there.
    pub(super) fn expand_paths(&mut self) {
        for path in
            [&mut self.data_dir, &mut self.tls.certificate, &mut self.tls.key].into_iter().flatten()
        {
            if let Some((home, rest)) = std::env::home_dir().zip(path.strip_prefix("~").ok())
                && !path.exists()
            {
                *path = home.join(rest);
            }
        }
    }

    /// Settings that serve one mount and nothing else.
    pub fn only(mount: MountSettings) -> Result<Self, String> {
        let mut settings = Self { has_only_mounts: true, ..Self::default() };
        settings.add_mount(mount).map(|()| settings)
    }

    /// Each address, and whether it speaks TLS.
    pub fn endpoints(&self) -> impl Iterator<Item = (SocketAddr, bool)> {
        let secure = self
            .tls
            .listen
            .iter()
            .flat_map(|addresses| &addresses.0)
            .map(|&address| (address, true));
        self.listen.0.iter().map(|&address| (address, false)).chain(secure)
    }

    /// Asking for a peer's address costs a system call.
    pub fn needs_peer_address(&self) -> bool {
        self.limits.connections_per_address.is_some()
            || self.apps().iter().any(|app| app.rates.subscribes_per_address.is_some())
            || !self.proxy.trusted.0.is_empty()
            || self.mounts.iter().any(|mount| matches!(mount.preset, Preset::Probe(_)))
    }

    /// Refuses what looks like a file that is being rewritten. An editor may empty it first.
    pub fn check_as_successor_of(&self, running: &Self) -> Result<(), ConfigError> {
        let problem = if running.has_file_content && !self.has_file_content {
            "it is empty now; restart to run without its settings"
        } else if running.lists_apps() && !self.lists_apps() {
            "it defines no [[apps]] now; restart to run with the default app alone"
        } else {
            return Ok(());
        };
        Err(ConfigError::new("the configuration file", problem))
    }

    /// Only a start may open an app whose secret everyone knows. These settings must be complete,
    /// with all that they keep from `running`.
    pub fn check_apps_as_successor_of(&self, running: &Self) -> Result<(), ConfigError> {
        let is_built_in = |settings: &Self| {
            !settings.lists_apps() && settings.apps().iter().any(AppSettings::has_public_secret)
        };
        let problem = if is_built_in(self) && !is_built_in(running) {
            "would open the built-in app, whose secret is public"
        } else if running.lists_apps() && !self.lists_apps() {
            "would leave only the default app"
        } else {
            return Ok(());
        };
        let hint = "keep the apps and their secrets, or restart, as a new [apps_from] needs";
        Err(ConfigError::new("the reload", format!("it {problem}; {hint}")))
    }

    /// Takes from `running` what only a restart can change, and returns the keys that differed.
    pub fn keep_fixed(&mut self, running: &Self) -> Vec<&'static str> {
        fn keep<T: Clone + PartialEq>(
            name: &'static str,
            new: &mut T,
            old: &T,
        ) -> Option<&'static str> {
            (std::mem::replace(new, old.clone()) != *old).then_some(name)
        }
        // Headers are credentials, and those for one URL must not go to another.
        if self.apps_from.url != running.apps_from.url {
            self.apps_from.headers = running.apps_from.headers.clone();
        }
        let differing = [
            keep("listen", &mut self.listen, &running.listen),
            keep("tls.listen", &mut self.tls.listen, &running.tls.listen),
            keep("shards", &mut self.shards, &running.shards),
            keep("ring_capacity", &mut self.ring_capacity, &running.ring_capacity),
            keep("data_dir", &mut self.data_dir, &running.data_dir),
            keep("journal.sync", &mut self.journal.sync, &running.journal.sync),
            keep("redis", &mut self.redis, &running.redis),
            keep("nats", &mut self.nats, &running.nats),
            keep("log", &mut self.log, &running.log),
            keep("log_level", &mut self.log_level, &running.log_level),
            keep("io", &mut self.io, &running.io),
            keep("apps_from.url", &mut self.apps_from.url, &running.apps_from.url),
            keep("timeouts.peer", &mut self.timeouts.peer, &running.timeouts.peer),
            keep(
                "limits.idempotency_keys",
                &mut self.limits.idempotency_keys,
                &running.limits.idempotency_keys,
            ),
        ];
        differing.into_iter().flatten().collect()
    }

    pub fn app_id_of<'a>(&'a self, mount: &'a MountSettings) -> &'a str {
        let first = self.apps().first().map_or("", AppSettings::id);
        mount.app.as_ref().map_or(first, |id| &id.0)
    }

    /// The channels on which an app's mounts tell of other channels.
    pub fn lifecycle_channels_of(&self, app_id: &str) -> Vec<String> {
        let mounts = self.mounts.iter().filter(|mount| self.app_id_of(mount) == app_id);
        let names: BTreeSet<_> = mounts.filter_map(MountSettings::lifecycle_channel).collect();
        names.into_iter().map(String::from).collect()
    }

    /// The longest claim on a path, and the rest of the path.
    pub fn claim_on<'p>(&self, path: &'p str) -> Option<(&Claim, &'p str)> {
        self.claims.iter().find_map(|claim| {
            let rest = path.strip_prefix(&claim.path)?;
            (rest.is_empty() || rest.starts_with('/')).then_some((claim, rest))
        })
    }

    pub(super) fn check_app_of(&self, mount: &MountSettings) -> Result<(), String> {
        if self.apps_from.url.is_some() {
            // A fetched app may come and go, and its place in the list means nothing.
            let is_named = mount.app.is_some() || self.apps.len() > self.fetched_app_count;
            return if is_named {
                Ok(())
            } else {
                Err("with [apps_from], a mount must name its `app`".to_owned())
            };
        }
        let id = self.app_id_of(mount);
        let is_known = self.apps().iter().any(|app| app.id() == id);
        if is_known { Ok(()) } else { Err(format!("no app has the id `{id}`")) }
    }

    pub(super) fn add_mount(&mut self, settings: MountSettings) -> Result<(), String> {
        let mount = self.mounts.len();
        for (route, path) in settings.paths.iter().cloned() {
            if self.claims.iter().any(|claim| claim.path == path) {
                return Err(format!(
                    "the path `{path}/` is claimed twice; change `prefix` or `paths`"
                ));
            }
            self.claims.push(Claim { path, mount, route });
        }
        self.mounts.push(settings);
        self.claims.sort_by_key(|claim| std::cmp::Reverse(claim.path.len()));
        Ok(())
    }

    pub fn warn_of_risks(&self) {
        for mount in &self.mounts {
            if let Preset::PushStream(settings) = &mount.preset
                && let Some(risk) = settings.risk()
            {
                tracing::warn!("on a push-stream mount, {risk}");
            }
        }
        for app in self.apps().iter().filter(|app| app.lacks_audience()) {
            tracing::warn!(
                "app `{}` has a public key for tokens but no `token_audience`: \
                 it refuses every such token that has an `aud`",
                app.id()
            );
        }
        for app in self.apps().iter().filter(|app| app.open_auth) {
            tracing::warn!(
                "app `{}` has open_auth on: anyone can get a signature for any private channel",
                app.id()
            );
        }
    }

    /// The name of the service that holds the logs, if this is a node of a cluster.
    pub fn backend(&self) -> Option<&'static str> {
        self.redis.as_ref().map(|_| "Redis").or(self.nats.as_ref().map(|_| "NATS"))
    }

    /// Checks what depends on several sources, and so on no single line.
    pub fn check(&self) -> Result<(), ConfigError> {
        if self.apps_from.url.is_none() && !self.apps_from.headers.0.is_empty() {
            return Err(ConfigError::new("[apps_from]", "give its `url`"));
        }
        if self.redis.is_some() && self.nats.is_some() {
            return Err(ConfigError::new("--redis and --nats", "give one of them"));
        }
        if self.nats.is_some() && !cfg!(feature = "nats") {
            return Err(ConfigError::new(
                "--nats",
                "this parkd was built without the feature `nats`",
            ));
        }
        if let Some(backend) = self.backend().filter(|_| self.data_dir.is_some()) {
            let flags = format!("--{} and --data-dir", backend.to_lowercase());
            let problem = format!(
                "give one of them: with {backend} the log is there, and a node's own journal \
                 would disagree with it"
            );
            return Err(ConfigError::new(flags, problem));
        }
        for mount in &self.mounts {
            self.check_app_of(mount).map_err(|problem| ConfigError::new("[[mounts]]", problem))?;
        }
        let exposed =
            self.endpoints().find(|(address, _)| !address.ip().to_canonical().is_loopback());
        match self.apps().iter().find(|app| app.has_public_secret()).zip(exposed) {
            Some((app, (listen, _))) if !self.has_only_mounts => Err(ConfigError::new(
                format!("app `{}`", app.id()),
                format!(
                    "a built-in or example secret is only allowed on loopback, not on {listen}; \
                     set PARKD_APP_SECRET, or `secret` under [[apps]]"
                ),
            )),
            _ => Ok(()),
        }
    }
}
