//! `parkd publish`, `tail` and `token`. They take the app's credentials from the settings.

use std::io;
use std::io::{Read, Write};
use std::time::Duration;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::Exit;
use super::request::{body_of, get, with_bearer};
use super::source::{Source, Target};
use crate::broker::sign;
use crate::config::Span;
use crate::outbound::Blocking;
use crate::time::wall_clock;
use crate::wire::json::PutJson;
use crate::wire::{Put, text};

const PUBLISH_TIMEOUT: Duration = Duration::from_secs(30);
const POLL_WAIT_SECONDS: u64 = 25;
const POLL_TIMEOUT: Duration = Duration::from_secs(40);
const TAIL_TOKEN_TTL: Duration = Duration::from_secs(3600);
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Publish {
    channel: String,
    /// JSON, or else text to send as a string; `-` reads standard input
    #[arg(allow_hyphen_values = true)]
    data: String,
    /// The event's name
    #[arg(long, short, default_value = "message")]
    event: String,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct Tail {
    #[arg(required = true)]
    channels: Vec<String>,
    /// Begin with each channel's last N events
    #[arg(long, value_name = "N", default_value_t = 0)]
    last: u32,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct Token {
    /// Names, or prefixes that end in `*`
    #[arg(required = true)]
    channels: Vec<String>,
    /// How long it is valid
    #[arg(long, value_name = "TIME", default_value = "1h")]
    ttl: Span,
    /// The member's id in presence channels
    #[arg(long, value_name = "ID")]
    sub: Option<String>,
    /// JSON about the member
    #[arg(long, value_name = "JSON", requires = "sub", value_parser = parse_json)]
    info: Option<Value>,
    #[command(flatten)]
    source: Source,
}

#[derive(Deserialize)]
struct Page {
    events: Vec<Box<RawValue>>,
    cursor: String,
    gaps: Vec<String>,
}

impl Page {
    /// Writes one line for each gap, and then one for each event.
    fn print(&self) -> io::Result<()> {
        let mut lines = Vec::new();
        for channel in &self.gaps {
            lines.put(r#"{"event":"parkd:gap""#).put_field("channel", channel).put("}\n");
        }
        for event in &self.events {
            lines.put_one_line(event.get()).put("\n");
        }
        io::stdout().write_all(&lines)
    }
}

fn parse_json(json: &str) -> serde_json::Result<Value> {
    serde_json::from_str(json)
}

fn expiry(ttl: Duration) -> u64 {
    wall_clock().unix_seconds() + ttl.as_secs().max(1)
}

impl Publish {
    pub fn run(mut self) -> Exit {
        let revision = self.target.source.revision()?;
        let app = &self.target.source.app(&revision)?.settings;
        let url = self.target.url(&revision);
        if self.data == "-" {
            let mut bytes = Vec::new();
            io::stdin().read_to_end(&mut bytes)?;
            self.data = text::decode(&bytes)
                .map_err(|error| format!("cannot read the input: {error}"))?
                .trim_end_matches(['\r', '\n'])
                .to_owned();
        }
        let mut body = b"{".to_vec();
        body.put_field("channel", &self.channel).put_field("event", &self.event);
        match serde_json::from_str::<IgnoredAny>(&self.data) {
            Ok(_) => body.put(r#","data":"#).put(&self.data),
            Err(_) => body.put_field("data", &self.data),
        };
        body.put("}");
        let call =
            get(&format!("{url}/apps/{}/events", app.id()), &[], PUBLISH_TIMEOUT)?.post(body);
        let response = Blocking::new()?.call(with_bearer(call, &app.secret.0)?);
        let response = response.map_err(|error| format!("cannot reach {url}: {error}"))?;
        writeln!(io::stdout(), "{}", body_of(response)?)?;
        Ok(())
    }
}

impl Tail {
    pub fn run(self) -> Exit {
        let revision = self.target.source.revision()?;
        let app = self.target.source.app(&revision)?;
        let url = self.target.url(&revision);
        let client = Blocking::new()?;
        let route = format!("{url}/app/{}/poll", app.settings.key());
        let mut cursor = String::new();
        let mut pause = Duration::ZERO;
        loop {
            let token = sign(app, &json!({"exp": expiry(TAIL_TOKEN_TTL), "channels": ["*"]}));
            // The first poll returns at once with a cursor, so that a failed one loses nothing.
            let position = if cursor.is_empty() {
                [("last", self.last.to_string()), ("wait", "0".into())]
            } else {
                [("cursor", cursor.clone()), ("wait", POLL_WAIT_SECONDS.to_string())]
            };
            let channels = self.channels.iter().map(|name| ("channel", &**name));
            let parameters: Vec<_> =
                channels.chain(position.iter().map(|(name, value)| (*name, &**value))).collect();
            let response =
                client.call(with_bearer(get(&route, &parameters, POLL_TIMEOUT)?, &token)?);
            let is_final = response
                .as_ref()
                .is_ok_and(|response| response.status.is_client_error() && response.status != 429);
            let body = response.map_err(Into::into).and_then(body_of);
            match body.and_then(|body| Ok(serde_json::from_str::<Page>(&body)?)) {
                Ok(page) => {
                    page.print()?;
                    cursor = page.cursor;
                    pause = Duration::ZERO;
                }
                Err(error) if is_final => return Err(error),
                Err(error) => {
                    if pause.is_zero() {
                        eprintln!("parkd: {url}: {error}; retrying");
                    }
                    pause = (2 * pause).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
                    std::thread::sleep(pause);
                }
            }
        }
    }
}

impl Token {
    pub fn run(self) -> Exit {
        let revision = self.source.revision()?;
        let claims = [
            ("exp", Some(json!(expiry(self.ttl.0)))),
            ("channels", Some(json!(self.channels))),
            ("sub", self.sub.map(Value::from)),
            ("info", self.info),
        ];
        let claims = claims.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
        Ok(writeln!(io::stdout(), "{}", sign(self.source.app(&revision)?, &claims))?)
    }
}
