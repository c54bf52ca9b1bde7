//! Where NATS is.

use std::path::PathBuf;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use crate::wire::http::Query;

const EXPECTED: &str = "expected nats://[user:password@|token@]host[:port][,host...]\
    [?creds=FILE][&prefix=NAME][&replicas=1..5], or tls://";
const MAX_PREFIX_BYTES: usize = 64;

/// The URL may hold a password, so it is never shown.
#[derive(Clone, PartialEq)]
pub struct NatsUrl {
    /// Each is a host, with or without a port.
    pub servers: Vec<String>,
    pub requires_tls: bool,
    pub login: Option<Login>,
    pub prefix: String,
    pub replicas: Option<usize>,
}

#[derive(Clone, PartialEq)]
pub enum Login {
    Password { user: String, password: String },
    Token(String),
    File(PathBuf),
}

impl FromStr for NatsUrl {
    type Err = String;

    /// NATS's own tools repeat the scheme and the login for each server, so that is allowed too.
    fn from_str(text: &str) -> Result<Self, String> {
        let (addresses, query) = text.trim().split_once('?').unwrap_or((text.trim(), ""));
        let mut url = Self {
            servers: Vec::new(),
            requires_tls: false,
            login: None,
            prefix: "parkd".to_owned(),
            replicas: None,
        };
        for address in addresses.split(',') {
            url.add_server(address.trim())?;
        }
        for (name, value) in Query(query).pairs() {
            url.set_option(&name.to_ascii_lowercase(), &value)?;
        }
        Ok(url)
    }
}

impl NatsUrl {
    fn add_server(&mut self, address: &str) -> Result<(), String> {
        let rest = match address.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("nats") => rest,
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("tls") => {
                self.requires_tls = true;
                rest
            }
            None if !self.servers.is_empty() && !address.contains('@') => address,
            _ => return Err(EXPECTED.to_owned()),
        };
        let (login, host) = rest.rsplit_once('@').unwrap_or(("", rest));
        if !login.is_empty() {
            let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
            self.set_login(match login.split_once(':') {
                Some((user, password)) => {
                    Login::Password { user: decode(user), password: decode(password) }
                }
                None => Login::Token(decode(login)),
            })?;
        }
        let host = host.trim_end_matches('/');
        if !is_host_and_port(host) {
            return Err(EXPECTED.to_owned());
        }
        self.servers.push(host.to_owned());
        Ok(())
    }

    fn set_option(&mut self, name: &str, value: &str) -> Result<(), String> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
        match name {
            "creds" if !value.is_empty() => self.set_login(Login::File(value.into()))?,
            "prefix"
                if (1..=MAX_PREFIX_BYTES).contains(&value.len()) && value.chars().all(is_plain) =>
            {
                self.prefix = value.to_owned()
            }
            "prefix" => {
                return Err(format!(
                    "a prefix is 1 to {MAX_PREFIX_BYTES} letters, digits, - and _"
                ));
            }
            "replicas" if let Ok(count @ 1..=5) = value.parse() => self.replicas = Some(count),
            _ => return Err(EXPECTED.to_owned()),
        }
        Ok(())
    }

    fn set_login(&mut self, login: Login) -> Result<(), String> {
        if *self.login.get_or_insert_with(|| login.clone()) != login {
            return Err("give one login for all servers: a password, a token or creds".to_owned());
        }
        Ok(())
    }
}

fn is_host_and_port(text: &str) -> bool {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, Some(port)),
        _ => (text, None),
    };
    let is_name = host.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    let address = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let is_ipv6 = address.is_some_and(|it| it.parse::<std::net::Ipv6Addr>().is_ok());
    !host.is_empty() && (is_name || is_ipv6) && port.is_none_or(|it| it.parse::<u16>().is_ok())
}

impl std::fmt::Debug for NatsUrl {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("NatsUrl(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ways_to_list_servers_mean_the_same() {
        let short: NatsUrl = "nats://u:p%40@a:4222,b,[::1]:1?prefix=shop".parse().unwrap();
        let long = " NATS://u:p%40@a:4222/, nats://u:p%40@b,nats://[::1]:1?Prefix=shop\r\n";
        assert!(long.parse() == Ok(short.clone()));
        assert_eq!(short.servers, ["a:4222", "b", "[::1]:1"]);
        assert!(short.login == Some(Login::Password { user: "u".into(), password: "p@".into() }));
    }

    #[test]
    fn a_mistake_is_refused_without_showing_the_secret() {
        let mistakes = [
            "a:4222",
            "redis://a",
            "nats://hunter2@",
            "nats://u:hunter2,x@a",
            "nats://u:12,hunter2@a",
            "nats://hunter2@a:port",
            "nats://hunter2@a?creds=file",
            "nats://hunter2@a?prefix=a.b",
            "nats://hunter2@a?replicas=0",
        ];
        for text in mistakes {
            assert!(!text.parse::<NatsUrl>().expect_err(text).contains("hunter2"));
        }
    }
}
