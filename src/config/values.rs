//! Kinds of value. Each has one parser, which serves the file, the environment and the flags.

use std::fmt;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, de};

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count<const MIN: usize, const MAX: usize>(pub usize);

pub type ShardCount = Count<1, 256>;

pub type EventCount = Count<0, 10_000_000>;

impl<const MIN: usize, const MAX: usize> FromStr for Count<MIN, MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let count =
            text.trim().replace('_', "").parse().ok().filter(|count| (MIN..=MAX).contains(count));
        count.map(Self).ok_or(format!("expected a whole number from {MIN} to {MAX}, not `{text}`"))
    }
}

/// A number of bytes above zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub usize);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const UNITS: &[(&[&str], f64)] = &[
            (&["", "b", "byte", "bytes"], 1.0),
            (&["kb"], 1e3),
            (&["mb"], 1e6),
            (&["gb"], 1e9),
            (&["tb"], 1e12),
            (&["k", "ki", "kib"], 1024.0),
            (&["m", "mi", "mib"], 1_048_576.0),
            (&["g", "gi", "gib"], 1_073_741_824.0),
            (&["t", "ti", "tib"], 1_099_511_627_776.0),
        ];
        const MAX_BYTES: f64 = 1e14;
        let bytes = scaled(text, UNITS).filter(|bytes| (1.0..=MAX_BYTES).contains(bytes));
        bytes.map(|bytes| Self(bytes as usize)).ok_or(format!(
            "expected a size above zero, such as \"64KiB\" or \"256MiB\", not `{text}`"
        ))
    }
}

/// A length of time above zero. A bare number counts seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span(pub Duration);

impl Span {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    /// Reads a length of time. It also takes zero, which no setting may be.
    pub fn parse_duration(text: &str) -> Option<Duration> {
        const UNITS: &[(&[&str], f64)] = &[
            (&["ms"], 1.0),
            (&["", "s", "sec"], 1e3),
            (&["m", "min"], 60e3),
            (&["h"], 3600e3),
            (&["d"], 86_400e3),
        ];
        const CENTURY_MS: f64 = 36_525.0 * 86_400e3;
        // jiff takes several units, their whole names, and ISO 8601.
        let spelled_out = || {
            let span: jiff::Span = text.trim().to_ascii_lowercase().parse().ok()?;
            let duration = span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).ok()?;
            (!duration.is_negative()).then(|| duration.as_millis_f64())
        };
        scaled(text, UNITS)
            .or_else(spelled_out)
            .map(|ms| Duration::from_millis(ms.min(CENTURY_MS).round() as u64))
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse_duration(text).filter(|span| !span.is_zero()).map(Self).ok_or(format!(
            "expected a time above zero, such as \"500ms\", \"30s\", \"1h30m\" or \"7d\", not `{text}`"
        ))
    }
}

fn scaled(text: &str, units: &[(&[&str], f64)]) -> Option<f64> {
    let text = text.trim();
    let digits =
        text.bytes().take_while(|byte| byte.is_ascii_digit() || b"._".contains(byte)).count();
    let number = &text[..digits];
    // Every poll's `wait` comes through here, so the usual case must not allocate.
    let number: f64 = number.parse().or_else(|_| number.replace('_', "").parse()).ok()?;
    let unit = text[digits..].trim_start();
    let is_unit = |name: &&str| name.eq_ignore_ascii_case(unit);
    units.iter().find(|(names, _)| names.iter().any(is_unit)).map(|(_, scale)| number * scale)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(pub SocketAddr);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_ascii_lowercase();
        let bare = lower.split_once("://").map_or(&*lower, |(_, rest)| rest).trim_end_matches('/');
        // A port alone means every IPv4 address, as it does for nginx.
        let numeric = match bare.rsplit_once(':').unwrap_or(("", bare)) {
            ("" | "*", port) => format!("0.0.0.0:{port}"),
            ("localhost", port) => format!("127.0.0.1:{port}"),
            ("::", port) => format!("[::]:{port}"),
            _ => bare.to_owned(),
        };
        numeric.parse().map(Self).map_err(|_| {
            format!("expected an IP address and a port, such as \"0.0.0.0:6001\" or \"[::]:6001\", not `{text}`")
        })
    }
}

/// A count for each period, as in `100` (a second) or `"60/1m"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub count: u32,
    period: Duration,
}

impl Rate {
    pub const fn new(count: usize, seconds: u64) -> Self {
        Self { count: count as u32, period: Duration::from_secs(seconds) }
    }

    pub fn nanos_each(self) -> u64 {
        (self.period.as_nanos() as u64 / u64::from(self.count)).max(1)
    }
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_ascii_lowercase();
        // nginx writes `10r/s`.
        let parts = ["r/", "/", " per "].iter().find_map(|divider| lower.split_once(divider));
        let (count, period) = parts.unwrap_or((text, "s"));
        let count = count.parse::<Count<1, 1_000_000_000>>().ok();
        let period = period.parse::<Span>().or_else(|_| format!("1{period}").parse()).ok();
        let rate = count
            .zip(period)
            .map(|(count, period)| Self { count: count.0 as u32, period: period.0 });
        rate.ok_or(format!("expected a rate such as 100, \"100/s\" or \"60/5m\", not `{text}`"))
    }
}

/// A boolean in any of the spellings that environment variables use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Switch(pub bool);

impl FromStr for Switch {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match &*text.trim().to_ascii_lowercase() {
            "true" | "(true)" | "1" | "yes" | "on" => Ok(Self(true)),
            "false" | "(false)" | "0" | "no" | "off" => Ok(Self(false)),
            _ => Err(format!("expected true or false, not `{text}`")),
        }
    }
}

/// A path with one slash at the front and none at the end. The root is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UrlPath(pub String);

impl FromStr for UrlPath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().trim_matches('/') {
            "" => Ok(Self::default()),
            path if path.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#".contains(&byte)) => {
                Ok(Self(format!("/{path}")))
            }
            _ => Err(format!("expected a path such as \"/push\", not `{text}`")),
        }
    }
}

const MAX_IDENTIFIER_BYTES: usize = 128;

/// An app's id or key. It stands in URLs, so it needs no escaping there.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identifier(pub String);

impl FromStr for Identifier {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~=@,;+".contains(&byte);
        if !(1..=MAX_IDENTIFIER_BYTES).contains(&text.len()) || !text.bytes().all(is_safe) {
            return Err(format!(
                "expected 1 to {MAX_IDENTIFIER_BYTES} letters, digits or `-_.~=@,;+`, not `{text}`"
            ));
        }
        Ok(Self(text.to_owned()))
    }
}

/// A secret is never shown in a log or an error.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

impl FromStr for Secret {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            "" => Err("expected a secret that is not empty".to_owned()),
            text => Ok(Self(text.to_owned())),
        }
    }
}

/// A secret does not go through [`Parsed`], so that a list is not taken for one secret.
impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer).map_err(|error| {
            let is_missing = error.to_string().starts_with("missing field");
            if is_missing { error } else { de::Error::custom("expected a secret in quotes") }
        })?;
        text.parse().map_err(de::Error::custom)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

/// Reads a TOML string or integer with the type's own parser.
struct Parsed<T>(PhantomData<T>);

impl<'de, T: FromStr<Err = String>> de::Visitor<'de> for Parsed<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        // A parser that refuses empty text says what it does take.
        let complaint = "".parse::<T>().err().unwrap_or("a string".to_owned());
        formatter.write_str(complaint.trim_start_matches("expected ").trim_end_matches(", not ``"))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    /// A list is the same as its items with commas between them.
    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<T, A::Error> {
        let items: Vec<String> =
            std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>()?;
        self.visit_str(&items.join(","))
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

macro_rules! deserialize_by_parsing {
    ($([$($generics:tt)*] $kind:ty),*) => {$(
        impl<'de, $($generics)*> Deserialize<'de> for $kind {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_any(Parsed(PhantomData))
            }
        }
    )*};
}

deserialize_by_parsing!(
    [const MIN: usize, const MAX: usize] Count<MIN, MAX>,
    [] Size,
    [] Span,
    [] super::Addresses,
    [] super::network::Networks,
    [] super::PublicKey,
    [] Identifier,
    [] Rate,
    [] super::NatsUrl,
    [] super::RedisUrl,
    [] UrlPath,
    [] super::webhook::Url
);
