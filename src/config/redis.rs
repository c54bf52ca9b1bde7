//! Where Redis is.

use std::str::FromStr;

use redis::{ConnectionInfo, IntoConnectionInfo, ProtocolVersion};

/// The URL may hold a password, so it is never shown.
#[derive(Clone)]
pub struct RedisUrl {
    /// One server, some of a cluster's, or the sentinels.
    pub seeds: Vec<ConnectionInfo>,
    /// The name under which the sentinels know the master.
    pub master: Option<String>,
    pub prefix: String,
    text: String,
}

impl FromStr for RedisUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let expected = || {
            "expected redis://[[user]:password@]host[:port][,host...][/db]\
             [?sentinel=NAME][&prefix=TEXT], or rediss://"
                .to_owned()
        };
        let (address, query) = text.trim().split_once('?').unwrap_or((text.trim(), ""));
        let (scheme, rest) = address.split_once("://").ok_or_else(expected)?;
        let (credentials, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        let (hosts, database) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let seed = |host| {
            let info =
                format!("{scheme}://{credentials}{host}{database}").into_connection_info().ok()?;
            let settings = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
            Some(info.set_redis_settings(settings))
        };
        let seeds = hosts.split(',').map(seed).collect::<Option<_>>().ok_or_else(expected)?;
        let mut url =
            Self { seeds, master: None, prefix: "parkd".to_owned(), text: text.to_owned() };
        for (name, value) in crate::wire::http::Query(query).pairs() {
            match &*name {
                "sentinel" => url.master = Some(value.into()),
                "prefix" if !value.is_empty() && !value.contains(['{', '}']) => {
                    url.prefix = value.into()
                }
                _ => return Err(expected()),
            }
        }
        Ok(url)
    }
}

impl PartialEq for RedisUrl {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl std::fmt::Debug for RedisUrl {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("RedisUrl(..)")
    }
}
