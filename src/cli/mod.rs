//! The `parkd` command. Public only so that the binary can reach it.

mod import;
mod probe;
mod serve;
mod source;

use std::error::Error;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::LogFormat;
use source::Source;

/// A real-time push broker: every event, once and in order, or an explicit gap.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the broker
    Serve(serve::Arguments),
    /// Find out how long the proxies on the way let a request be held
    Probe(probe::Arguments),
    /// Make a journal from a golongpoll persistor's file
    Import(import::Arguments),
}

type Exit = Result<(), Box<dyn Error>>;

/// For what has to be said before the settings have chosen a format.
fn with_text_log<T>(work: impl FnOnce() -> T) -> T {
    tracing::subscriber::with_default(
        tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).finish(),
        work,
    )
}

fn start_log(format: LogFormat) {
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    match format {
        LogFormat::Text => log.init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
}

pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    let exit = match arguments.command {
        Command::Serve(arguments) => serve::run(arguments),
        Command::Probe(arguments) => probe::run(arguments),
        Command::Import(arguments) => import::run(arguments),
    };
    exit.map_or_else(
        |error| {
            eprintln!("parkd: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
