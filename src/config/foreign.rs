//! The variables of Pusher, soketi, Reverb and Sockudo. They rank below everything of parkd's own.

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use serde::Deserialize;

use super::ConfigError;
use super::app::{AppSettings, FormerServer};
use super::network::Addresses;
use super::settings::Settings;
use super::values::{Count, Rate, Size, Span, Switch};
use super::variables::{Variables, read};
use super::webhook::{Headers, HookKind, Url, WebhookSettings};

// These are the other servers' own defaults.
const SOKETI_PORT: u16 = 6001;
const SOKETI_AUTHENTICATION_TIMEOUT: Span = Span::seconds(30);
const SOKETI_BATCH_MILLIS: usize = 50;
const REVERB_PORT: u16 = 8080;
const REVERB_RATE_ATTEMPTS: usize = 60;
const REVERB_RATE_SECONDS: usize = 60;

const MAX_RATE: usize = 1_000_000_000;
const BYTES_PER_KIB: f64 = 1024.0;
const FOR_EVER: Span = Span::seconds(36_500 * 86_400);

pub fn apply(settings: &mut Settings, variables: &Variables) -> Result<(), ConfigError> {
    let app = settings.default_app();
    let has_pusher_app = Source { variables, prefix: "PUSHER_APP_" }.credentials(app)?;
    for prefix in ["SOCKUDO_DEFAULT_APP_", "SOKETI_DEFAULT_APP_"] {
        let source = Source { variables, prefix };
        source.credentials(app)?;
        source.soketi_app(app)?;
    }
    let is_soketis = |name: &OsString| name.to_string_lossy().starts_with("SOKETI_DEFAULT_APP_");
    if variables.keys().any(is_soketis) {
        app.replaces = Some(FormerServer::Soketi);
    }
    let other = app.clone();
    let reverb = Source { variables, prefix: "REVERB_APP_" };
    if reverb.credentials(app)? {
        reverb.reverb_app(app)?;
        if has_pusher_app && other.id() == app.id() && other.key() != app.key() {
            tracing::warn!(
                "PUSHER_APP_ID and REVERB_APP_ID are the same, so only one key is served"
            );
        }
        reverb_sizes(settings, variables)?;
        // A Laravel project often has both, and its broadcaster may use either.
        if has_pusher_app && !other.has_public_secret() {
            let laravel = Source { variables, prefix: "BROADCAST_" };
            let connection = laravel.get::<String>("CONNECTION")?.or(laravel.get("DRIVER")?);
            settings
                .default_apps
                .insert(usize::from(connection.as_deref() != Some("pusher")), other);
        }
    }
    let soketi = Source { variables, prefix: "SOKETI_" };
    soketi.soketi_limits(settings)?;
    soketi.listener(settings, SOKETI_PORT, "PATH_PREFIX")?;
    Source { variables, prefix: "REVERB_SERVER_" }.listener(settings, REVERB_PORT, "PATH")
}

/// One size bounds what a socket sends, and the other what a backend publishes.
fn reverb_sizes(settings: &mut Settings, variables: &Variables) -> Result<(), ConfigError> {
    let size = |name| match read::<String>(variables, name)?.as_deref() {
        Some("0" | "-1") => Ok(None),
        _ => read::<Size>(variables, name),
    };
    let message = size("REVERB_APP_MAX_MESSAGE_SIZE")?;
    let request = size("REVERB_MAX_REQUEST_SIZE")?;
    let usual = Settings::default().limits.data;
    if settings.limits.data == usual {
        settings.limits.data = Size(
            [message, request].into_iter().flatten().fold(usual.0, |most, size| most.max(size.0)),
        );
    }
    let quotas = &mut settings.default_app().quotas;
    quotas.client_data = message.or(request.map(|_| usual));
    quotas.data = request;
    Ok(())
}

struct Source<'a> {
    variables: &'a Variables,
    prefix: &'static str,
}

impl Source<'_> {
    fn get<T: std::str::FromStr<Err: ToString>>(
        &self,
        name: &str,
    ) -> Result<Option<T>, ConfigError> {
        read(self.variables, &format!("{}{name}", self.prefix))
    }

    fn set<T: std::str::FromStr<Err: ToString>>(
        &self,
        name: &str,
        store: impl FnOnce(T),
    ) -> Result<(), ConfigError> {
        if let Some(value) = self.get(name)? {
            store(value);
        }
        Ok(())
    }

    /// Reads a number, where a negative one means no limit.
    fn limit(&self, name: &str) -> Result<Option<usize>, ConfigError> {
        Ok(self.get::<i64>(name)?.and_then(|number| number.try_into().ok()))
    }

    fn rate(&self, name: &str) -> Result<Option<Rate>, ConfigError> {
        let count = self.limit(name)?;
        if count == Some(0) {
            tracing::warn!(
                "{}{name}=0 refuses everything in soketi, and sets no limit here; write -1, or a rate",
                self.prefix
            );
        }
        Ok(count.filter(|&count| count > 0).map(|count| Rate::new(count.min(MAX_RATE), 1)))
    }

    /// Returns whether this source names an app.
    fn credentials(&self, app: &mut AppSettings) -> Result<bool, ConfigError> {
        self.set("ID", |id| app.id = id)?;
        self.set("KEY", |key| app.key = key)?;
        self.set("SECRET", |secret| app.secret = secret)?;
        Ok(self.get::<String>("KEY")?.is_some())
    }

    fn soketi_app(&self, app: &mut AppSettings) -> Result<(), ConfigError> {
        self.set("ENABLED", |Switch(is_on)| app.enabled = is_on)?;
        self.set("ENABLE_CLIENT_MESSAGES", |Switch(is_on)| app.client_events = is_on)?;
        self.set("USER_AUTHENTICATION", |Switch(is_on)| {
            app.authorize_within = is_on.then_some(SOKETI_AUTHENTICATION_TIMEOUT);
        })?;
        self.set("WEBHOOKS", |SoketiWebhooks(webhooks)| app.webhooks = webhooks)?;
        let quotas = &mut app.quotas;
        let rates = &mut app.rates;
        quotas.connections = self.limit("MAX_CONNS")?.map(Count).or(quotas.connections);
        rates.events = self.rate("MAX_BACKEND_EVENTS_PER_SEC")?.or(rates.events);
        rates.reads = self.rate("MAX_READ_REQ_PER_SEC")?.or(rates.reads);
        rates.client_events = self.rate("MAX_CLIENT_EVENTS_PER_SEC")?.or(rates.client_events);
        Ok(())
    }

    fn soketi_limits(&self, settings: &mut Settings) -> Result<(), ConfigError> {
        let millis = |count: Count<1, 86_400_000>| Span(Duration::from_millis(count.0 as u64));
        let app = &mut settings.default_apps[0];
        let limits = &mut settings.limits;
        self.set("USER_AUTHENTICATION_TIMEOUT", |timeout| {
            app.authorize_within = app.authorize_within.map(|_| millis(timeout));
        })?;
        if let Some(Switch(true)) = self.get("WEBHOOKS_BATCHING")? {
            let duration = self.get("WEBHOOKS_BATCHING_DURATION")?;
            let window = millis(duration.unwrap_or(Count(SOKETI_BATCH_MILLIS)));
            for webhook in &mut app.webhooks {
                webhook.batch = Some(window);
            }
        }
        match self.get::<String>("CHANNEL_CACHE_TTL")?.as_deref() {
            Some("-1") => app.cache_ttl = FOR_EVER,
            _ => self.set("CHANNEL_CACHE_TTL", |ttl| app.cache_ttl = ttl)?,
        }
        app.quotas.members = self.limit("PRESENCE_MAX_MEMBERS")?.map(Count).or(app.quotas.members);
        let defaults = Settings::default().limits;
        if limits.data == defaults.data {
            let store =
                |kib: f64| limits.data = Size((kib.clamp(0.001, 1e6) * BYTES_PER_KIB) as usize);
            self.set("EVENT_MAX_SIZE_IN_KB", store)?;
        }
        if limits.batch == defaults.batch {
            self.set("EVENT_MAX_BATCH_SIZE", |count| limits.batch = count)?;
        }
        Ok(())
    }

    fn reverb_app(&self, app: &mut AppSettings) -> Result<(), ConfigError> {
        let senders = self.get::<String>("ACCEPT_CLIENT_EVENTS_FROM")?;
        app.client_events = matches!(senders.as_deref(), None | Some("members" | "all"));
        self.set("ACTIVITY_TIMEOUT", |timeout| app.activity_timeout = timeout)?;
        app.quotas.connections = self.limit("MAX_CONNECTIONS")?.map(Count);
        app.replaces = Some(FormerServer::Reverb);
        if let Some(Switch(true)) = self.get("RATE_LIMITING_ENABLED")? {
            let count = |name| self.get::<Count<1, 1_000_000>>(name);
            let seconds = count("RATE_LIMIT_DECAY_SECONDS")?.unwrap_or(Count(REVERB_RATE_SECONDS));
            let attempts = count("RATE_LIMIT_MAX_ATTEMPTS")?.unwrap_or(Count(REVERB_RATE_ATTEMPTS));
            app.rates.client_events = Some(Rate::new(attempts.0, seconds.0 as u64));
        }
        Ok(())
    }

    fn listener(&self, settings: &mut Settings, port: u16, path: &str) -> Result<(), ConfigError> {
        if settings.path_prefix.0.is_empty() {
            self.set(path, |prefix| settings.path_prefix = prefix)?;
        }
        // Kubernetes sets SOKETI_PORT to a URL wherever a service has that name.
        let port_text = self.get::<String>("PORT")?.filter(|text| !text.contains("://"));
        let given_port = port_text.as_ref().and_then(|text| text.trim().parse().ok());
        let is_overruled = settings.listen != Settings::default().listen
            && settings.listen.0.iter().all(|address| Some(address.port()) != given_port);
        if port_text.is_some() && (given_port.is_none() || is_overruled) {
            let cause = if is_overruled { "`listen` is set" } else { "it is not a port" };
            tracing::warn!("{}PORT has no effect, since {cause}", self.prefix);
        }
        let host = self.get::<String>("HOST")?;
        if settings.listen != Settings::default().listen || (host.is_none() && given_port.is_none())
        {
            return Ok(());
        }
        let ip = match host.as_deref() {
            None if !settings.default_app().has_public_secret() => Ipv4Addr::UNSPECIFIED.into(),
            None | Some("localhost") => Ipv4Addr::LOCALHOST.into(),
            Some(_) => self.get("HOST")?.unwrap_or(settings.listen.0[0].ip()),
        };
        settings.listen = Addresses(vec![SocketAddr::new(ip, given_port.unwrap_or(port))]);
        Ok(())
    }
}

struct SoketiWebhooks(Vec<WebhookSettings>);

#[derive(Deserialize)]
struct SoketiWebhook {
    url: Url,
    event_types: Vec<HookKind>,
    #[serde(default)]
    headers: Headers,
    #[serde(default)]
    filter: SoketiFilter,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct SoketiFilter {
    channel_name_starts_with: String,
    channel_name_ends_with: String,
}

impl std::str::FromStr for SoketiWebhooks {
    type Err = serde_json::Error;

    fn from_str(text: &str) -> serde_json::Result<Self> {
        let webhooks: Vec<SoketiWebhook> = serde_json::from_str(text)?;
        let wanted = webhooks.into_iter().filter(|webhook| !webhook.event_types.is_empty());
        let converted = wanted.map(|webhook| WebhookSettings {
            url: webhook.url,
            events: webhook.event_types,
            channel_prefix: webhook.filter.channel_name_starts_with,
            channel_suffix: webhook.filter.channel_name_ends_with,
            headers: webhook.headers,
            batch: None,
        });
        Ok(Self(converted.collect()))
    }
}
