//! `parkd health`, for a container that has no curl.

use std::time::Duration;

use super::request::{body_of, get};
use super::source::Files;
use super::{Exit, source};
use crate::outbound::Blocking;

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Arguments {
    /// Ask whether it is ready for clients, and not only whether it serves
    #[arg(long)]
    ready: bool,
    /// The broker [default: where the settings listen]
    #[arg(long)]
    url: Option<String>,
    #[command(flatten)]
    files: Files,
}

pub fn run(arguments: &Arguments) -> Exit {
    let settings = arguments.files.load()?.0;
    let url = source::base_url(arguments.url.as_deref(), &settings);
    let route = if arguments.ready { "ready" } else { "health" };
    let response = Blocking::new()?.call(get(&format!("{url}/{route}"), &[], TIMEOUT)?);
    body_of(response.map_err(|error| format!("cannot reach {url}: {error}"))?).map(drop)
}
