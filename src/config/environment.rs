//! `PARKD_*` variables.

use std::path::Path;
use std::str::FromStr;

use serde::de::DeserializeOwned;

use super::lenient::choice;
use super::settings::Settings;
use super::values::{Secret, Switch};
use super::variables::{CONFIG_PATH, Variables, read, verbatim};
use super::{ConfigError, foreign, unread};

type Setter = fn(&mut Settings, &str) -> Result<(), String>;

const SETTERS: &[(&str, Setter)] = &[
    ("PARKD_LISTEN", |s, text| set(&mut s.listen, text)),
    ("PARKD_TLS_LISTEN", |s, text| set_some(&mut s.tls.listen, text)),
    ("PARKD_TLS_CERTIFICATE", |s, text| set_some(&mut s.tls.certificate, text)),
    ("PARKD_TLS_KEY", |s, text| set_some(&mut s.tls.key, text)),
    ("PARKD_PROXY_TRUSTED", |s, text| set(&mut s.proxy.trusted, text)),
    ("PARKD_PROXY_PROTOCOL", |s, text| switch(&mut s.proxy.protocol, text)),
    ("PARKD_COMPRESSION", |s, text| switch(&mut s.compression, text)),
    ("PARKD_LOG", |s, text| choose(&mut s.log, text)),
    ("PARKD_LOG_LEVEL", |s, text| choose(&mut s.log_level, text)),
    ("PARKD_IO", |s, text| choose(&mut s.io, text)),
    ("PARKD_APPS_FROM_URL", |s, text| set_some(&mut s.apps_from.url, text)),
    ("PARKD_APPS_FROM_INTERVAL", |s, text| set(&mut s.apps_from.interval, text)),
    ("PARKD_APPS_FROM_HEADERS", |s, text| set(&mut s.apps_from.headers, text)),
    ("PARKD_SHARDS", |s, text| set_some(&mut s.shards, text)),
    ("PARKD_RING_CAPACITY", |s, text| set(&mut s.ring_capacity, text)),
    ("PARKD_PATH_PREFIX", |s, text| set(&mut s.path_prefix, text)),
    ("PARKD_DATA_DIR", |s, text| set_some(&mut s.data_dir, text)),
    ("PARKD_REDIS", |s, text| set_some(&mut s.redis, text)),
    ("PARKD_NATS", |s, text| set_some(&mut s.nats, text)),
    ("PARKD_JOURNAL_SYNC", |s, text| choose(&mut s.journal.sync, text)),
    ("PARKD_JOURNAL_INTERVAL", |s, text| set(&mut s.journal.interval, text)),
    ("PARKD_HISTORY_EVENTS", |s, text| set(&mut s.history.events, text)),
    ("PARKD_HISTORY_TTL", |s, text| set(&mut s.history.ttl, text)),
    ("PARKD_HISTORY_MEMORY", |s, text| set(&mut s.history.memory, text)),
    ("PARKD_HISTORY_RETAINED", |s, text| set(&mut s.history.retained, text)),
    ("PARKD_LIMITS_DATA", |s, text| set(&mut s.limits.data, text)),
    ("PARKD_LIMITS_BODY", |s, text| set_some(&mut s.limits.body, text)),
    ("PARKD_LIMITS_BACKLOG", |s, text| set(&mut s.limits.backlog, text)),
    ("PARKD_LIMITS_BUFFERS", |s, text| set(&mut s.limits.buffers, text)),
    ("PARKD_LIMITS_CONNECTIONS", |s, text| set_some(&mut s.limits.connections, text)),
    ("PARKD_LIMITS_CONNECTIONS_PER_ADDRESS", |s, text| {
        set_some(&mut s.limits.connections_per_address, text)
    }),
    ("PARKD_LIMITS_BATCH", |s, text| set(&mut s.limits.batch, text)),
    ("PARKD_LIMITS_IDEMPOTENCY_KEYS", |s, text| set(&mut s.limits.idempotency_keys, text)),
    ("PARKD_TIMEOUTS_HEARTBEAT", |s, text| set(&mut s.timeouts.heartbeat, text)),
    ("PARKD_TIMEOUTS_REQUEST", |s, text| set(&mut s.timeouts.request, text)),
    ("PARKD_TIMEOUTS_IDLE", |s, text| set(&mut s.timeouts.idle, text)),
    ("PARKD_TIMEOUTS_PEER", |s, text| set(&mut s.timeouts.peer, text)),
    ("PARKD_TIMEOUTS_DRAIN", |s, text| set(&mut s.timeouts.drain, text)),
    ("PARKD_APP_PREVIOUS_SECRET", |s, text| set_some(&mut s.default_app().previous_secret, text)),
    ("PARKD_APP_ID", |s, text| set(&mut s.default_app().id, text)),
    ("PARKD_APP_KEY", |s, text| set(&mut s.default_app().key, text)),
    ("PARKD_APP_SECRET", |s, text| set(&mut s.default_app().secret, text)),
    ("PARKD_APP_CLIENT_EVENTS", |s, text| switch(&mut s.default_app().client_events, text)),
    ("PARKD_APP_SUBSCRIPTION_COUNT", |s, text| {
        switch(&mut s.default_app().subscription_count, text)
    }),
];

pub fn apply(settings: &mut Settings, variables: &Variables) -> Result<(), ConfigError> {
    foreign::apply(settings, variables)?;
    for (name, setter) in SETTERS {
        if let Some(text) = read::<String>(variables, name)? {
            setter(settings, &text).map_err(|problem| ConfigError::new(name, problem))?;
        }
    }
    keep_misread_values(settings, variables)?;
    settings.expand_paths();
    let first = settings.default_app().clone();
    let mut others = settings.default_apps.split_off(1);
    others.retain(|other| other.id() != first.id() && other.key() != first.key());
    settings.default_apps.append(&mut others);
    unread::warn(variables, settings.backend().is_some());
    for (name, value) in variables {
        let name = name.to_string_lossy();
        let value = value.to_string_lossy();
        let is_known = name == CONFIG_PATH || SETTERS.iter().any(|(known, _)| *known == name);
        if !name.starts_with("PARKD_") || is_from_kubernetes(&name, &value) {
            continue;
        }
        if name == "PARKD_PORT" {
            tracing::warn!(
                "PARKD_PORT is ignored; write PARKD_LISTEN=0.0.0.0:{}",
                value.escape_debug()
            );
        } else if !is_known {
            tracing::warn!("{name} is not a setting and is ignored");
        } else if name.starts_with("PARKD_APP_") && settings.lists_apps() {
            tracing::warn!("{name} is ignored, because there are [[apps]] or [apps_from]");
        }
    }
    Ok(())
}

/// Quotes and line ends used to count as part of a value, and something may depend on that.
fn keep_misread_values(settings: &mut Settings, variables: &Variables) -> Result<(), ConfigError> {
    if let Some(written) = verbatim(variables, "PARKD_DATA_DIR")?.map(Path::new)
        && settings.data_dir.as_deref() != Some(written)
        && written.is_dir()
    {
        tracing::warn!(
            "the data is in {written:?}, with those quotes or spaces in its name; move it"
        );
        settings.data_dir = Some(written.to_owned());
    }
    for prefix in
        ["PARKD_APP_", "REVERB_APP_", "SOKETI_DEFAULT_APP_", "SOCKUDO_DEFAULT_APP_", "PUSHER_APP_"]
    {
        let name = format!("{prefix}SECRET");
        let app = settings.default_app();
        if read::<Secret>(variables, &name)?.as_ref() == Some(&app.secret)
            && app.previous_secret.is_none()
        {
            let written = verbatim(variables, &name)?.and_then(|text| text.parse().ok());
            app.previous_secret = written.filter(|written| *written != app.secret);
        }
    }
    Ok(())
}

/// Kubernetes sets several variables for each service, also one named `parkd` or `parkd-redis`.
fn is_from_kubernetes(name: &str, value: &str) -> bool {
    let is_about_port =
        name.split("_PORT_").skip(1).any(|rest| rest.starts_with(|c: char| c.is_ascii_digit()));
    name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || is_about_port
        || (name.ends_with("_PORT") && value.contains("://"))
}

fn choose<T: DeserializeOwned>(setting: &mut T, text: &str) -> Result<(), String> {
    *setting = choice(text)?;
    Ok(())
}

fn switch(setting: &mut bool, text: &str) -> Result<(), String> {
    let Switch(is_on) = text.parse()?;
    *setting = is_on;
    Ok(())
}

fn set<T: FromStr<Err = String>>(setting: &mut T, text: &str) -> Result<(), String> {
    *setting = text.parse()?;
    Ok(())
}

fn set_some<T: FromStr<Err: ToString>>(setting: &mut Option<T>, text: &str) -> Result<(), String> {
    let value = text.parse().map_err(|error: T::Err| error.to_string())?;
    *setting = Some(value);
    Ok(())
}
