//! The servers that can be compared, and how each is started.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::str::FromStr;

use crate::Result;
use crate::protocol::{APP_ID, APP_KEY, APP_SECRET};
use crate::scenario::{Scenario, Transport};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// parkd, with subscribers that speak Pusher's protocol.
    Pusher,
    /// parkd, with subscribers on its own routes.
    Native,
    Bun,
    Nchan,
}

#[derive(Clone)]
pub struct Server {
    pub kind: Kind,
    pub label: String,
    program: PathBuf,
}

impl Kind {
    pub fn is_parkd(self) -> bool {
        matches!(self, Self::Pusher | Self::Native)
    }
}

impl FromStr for Server {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let (name, program) = text.split_once('=').ok_or("expected KIND=PROGRAM")?;
        let (kind, suffix) = name.split_once(':').unwrap_or((name, ""));
        let (kind, label) = match kind {
            "pusher" => (Kind::Pusher, "parkd, Pusher"),
            "native" => (Kind::Native, "parkd, native"),
            "bun" => (Kind::Bun, "Bun"),
            "nchan" => (Kind::Nchan, "Nchan"),
            _ => return Err("the kind must be pusher, native, bun or nchan".to_owned()),
        };
        let program = std::fs::canonicalize(program).map_err(|error| error.to_string())?;
        Ok(Self { kind, label: format!("{label} {suffix}").trim_end().to_owned(), program })
    }
}

impl Server {
    pub fn can_serve(&self, scenario: &Scenario) -> bool {
        match self.kind {
            Kind::Native => true,
            Kind::Pusher | Kind::Bun => scenario.transport == Transport::WebSocket,
            // Nchan has no batches.
            Kind::Nchan => scenario.events_per_request == 1,
        }
    }

    pub fn command(&self, scenario: &Scenario, port: u16, folder: &Path) -> Result<Command> {
        let mut command = Command::new(&self.program);
        command.env_clear().current_dir(folder);
        match self.kind {
            Kind::Pusher | Kind::Native => configure_parkd(&mut command, scenario, port),
            Kind::Bun => {
                std::fs::write(folder.join("bun.js"), include_str!("../bun.js"))?;
                command.args(["bun.js", &port.to_string()]);
                command.args(scenario.uses_tls.then_some("tls"));
                command.args(scenario.compresses.then_some("deflate"));
            }
            Kind::Nchan => {
                let config = include_str!("../nchan.conf")
                    .replace("PORT", &port.to_string())
                    .replace("SECURITY", if scenario.uses_tls { "ssl" } else { "" })
                    .replace("DEFLATE", if scenario.compresses { "on" } else { "off" })
                    .replace("FOLDER", &folder.to_string_lossy());
                let path = folder.join("nchan.conf");
                std::fs::write(&path, config)?;
                command.arg("-c").arg(path);
            }
        }
        Ok(command)
    }
}

fn configure_parkd(command: &mut Command, scenario: &Scenario, port: u16) {
    let address = format!("127.0.0.1:{port}");
    command.args(["serve", "--shards", "1"]).env("PARKD_LISTEN", &address);
    command.env("PARKD_APP_ID", APP_ID).env("PARKD_APP_KEY", APP_KEY);
    command.env("PARKD_APP_SECRET", APP_SECRET);
    command.env("PARKD_COMPRESSION", scenario.compresses.to_string());
    command.envs(std::env::var_os("PARKD_IO").map(|driver| ("PARKD_IO", driver)));
    if scenario.uses_tls {
        command.env("PARKD_LISTEN", "127.0.0.1:0").env("PARKD_TLS_LISTEN", &address);
        command.env("PARKD_TLS_CERTIFICATE", "cert.pem").env("PARKD_TLS_KEY", "key.pem");
    }
}
