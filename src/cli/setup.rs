//! `parkd init` and `parkd check`.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use super::{Exit, source};
use crate::shard::host::random;

#[derive(clap::Args)]
pub struct Init {
    /// Where to write it; `-` prints it
    #[arg(default_value = source::USUAL_FILE)]
    file: PathBuf,
}

#[derive(clap::Args)]
pub struct Check {
    /// The same as --config
    #[arg(conflicts_with = "config")]
    file: Option<PathBuf>,
    #[command(flatten)]
    files: source::Files,
}

impl Init {
    pub fn run(self) -> Exit {
        let key = format!("{:020x}", random()? >> 48);
        let secret = format!("{:032x}{:032x}", random()?, random()?);
        let text = include_str!("parkd.toml").replace("{key}", &key).replace("{secret}", &secret);
        let name = self.file.display();
        if self.file.as_os_str() == "-" {
            return Ok(io::stdout().write_all(text.as_bytes())?);
        }
        let file = File::options().write(true).create_new(true).mode(0o600).open(&self.file);
        file.and_then(|mut file| file.write_all(text.as_bytes()))
            .map_err(|error| format!("cannot create {name}: {error}"))?;
        Ok(writeln!(io::stdout(), "wrote {name}; start with: parkd serve --config {name}")?)
    }
}

impl Check {
    pub fn run(mut self) -> Exit {
        self.files.config = self.file.or(self.files.config);
        let settings = self.files.load()?.0;
        settings.check()?;
        settings.tls.load()?;
        settings.warn_of_risks();
        if !settings.lists_apps() {
            let app = &settings.apps()[0];
            let kind = if app.has_public_secret() {
                "built-in app with its public secret"
            } else {
                "app from the environment"
            };
            tracing::warn!(
                "no [[apps]] are defined, so parkd would serve the {kind}, `{}`",
                app.id()
            );
        }
        let addresses: Vec<_> =
            settings.endpoints().map(|(address, _)| address.to_string()).collect();
        let fetched = settings.awaits_apps().then_some("those from [apps_from]");
        let apps: Vec<_> = settings.apps().iter().map(|app| app.id()).chain(fetched).collect();
        Ok(writeln!(
            io::stdout(),
            "ok: listens on {}; apps: {}; mounts: {}",
            addresses.join(", "),
            apps.join(", "),
            settings.mounts.len()
        )?)
    }
}
