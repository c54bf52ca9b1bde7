//! The variables of soketi and Reverb that matter and that parkd does not follow.

use super::variables::{Variables, read};

/// Each variable, the values that ask for nothing that parkd lacks, and what to use instead.
const UNREAD: &[(&str, &[&str], &str)] = &[
    ("REVERB_SCALING_ENABLED", OFF, CLUSTER),
    ("REVERB_APP_PING_INTERVAL", &["60"], "parkd pings after REVERB_APP_ACTIVITY_TIMEOUT"),
    ("REVERB_APP_RATE_LIMIT_TERMINATE", OFF, "parkd refuses the event and keeps the connection"),
    ("SOKETI_ADAPTER_DRIVER", &["local"], CLUSTER),
    ("SOKETI_RATE_LIMITER_DRIVER", &["local"], CLUSTER),
    ("SOKETI_CACHE_DRIVER", &["memory"], CLUSTER),
    (
        "SOKETI_APP_MANAGER_DRIVER",
        &["array"],
        "serve the apps to PARKD_APPS_FROM_URL, or list them under [[apps]]",
    ),
    ("SOKETI_QUEUE_DRIVER", &["sync"], "parkd queues webhooks in its own memory"),
    ("SOKETI_SSL_CERT", &[], TLS),
    ("SOKETI_SSL_KEY", &[], TLS),
    ("SOKETI_SSL_CA", &[], "put the chain into the file of PARKD_TLS_CERTIFICATE"),
    ("SOKETI_SSL_PASS", &[], "the key of PARKD_TLS_KEY must not be encrypted"),
    ("SOKETI_METRICS_ENABLED", OFF, METRICS),
    ("SOKETI_METRICS_SERVER_PORT", &[], METRICS),
    ("SOKETI_DEBUG", OFF, "use PARKD_LOG_LEVEL=debug"),
    ("SOKETI_MODE", &["full"], "every node serves clients and sends webhooks"),
    ("SOKETI_SHUTDOWN_GRACE_PERIOD", &[], "use PARKD_TIMEOUTS_DRAIN"),
    ("SOKETI_HTTP_MAX_REQUEST_SIZE", &[], "use PARKD_LIMITS_BODY"),
    (
        "SOKETI_HTTP_ACCEPT_TRAFFIC_MEMORY_THRESHOLD",
        &[],
        "use PARKD_LIMITS_CONNECTIONS, and check /ready",
    ),
    ("SOKETI_PRESENCE_MAX_MEMBER_SIZE", &[], "a member's info may have 10 KiB"),
    ("SOKETI_CHANNEL_LIMITS_MAX_NAME_LENGTH", &["200"], "a channel's name may have 200 bytes"),
    ("SOKETI_EVENT_MAX_NAME_LENGTH", &["200"], "an event's name may have 200 bytes"),
    ("SOKETI_EVENT_MAX_CHANNELS_AT_ONCE", &["100"], "a publish may name 100 channels"),
    ("SOCKUDO_ADAPTER_DRIVER", &["local"], CLUSTER),
];
const OFF: &[&str] = &["false", "(false)", "0", "no", "off"];
const CLUSTER: &str = "nodes act as one only with PARKD_REDIS or PARKD_NATS";
const TLS: &str = "use PARKD_TLS_LISTEN, PARKD_TLS_CERTIFICATE and PARKD_TLS_KEY";
const METRICS: &str = "/metrics is always on, on the usual port and with parkd's own names";

pub fn warn(variables: &Variables, is_clustered: bool) {
    for &(name, harmless, advice) in UNREAD {
        if let Ok(Some(value)) = read::<String>(variables, name)
            && !harmless.contains(&&*value.to_ascii_lowercase())
            && !(advice == CLUSTER && is_clustered)
        {
            tracing::warn!("{name} is ignored: {advice}");
        }
    }
}
