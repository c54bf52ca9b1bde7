//! The `parkd` command. Public only so that the binary can reach it.

mod bench;
mod client;
mod doctor;
mod health;
mod import;
mod probe;
mod request;
mod serve;
mod setup;
mod source;

use std::error::Error;
use std::io;
use std::io::ErrorKind;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::{LogFormat, LogLevel, Settings};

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
    /// Publish an event
    Publish(client::Publish),
    /// Print a channel's events as JSON lines, resuming through any outage
    Tail(client::Tail),
    /// Make a token for private and presence channels
    Token(client::Token),
    /// Write a commented configuration with fresh secrets
    Init(setup::Init),
    /// Check a configuration without starting
    Check(setup::Check),
    /// Exit with 0 if a running broker answers
    Health(health::Arguments),
    /// Check this host, and say what runs out first
    Doctor(doctor::Arguments),
    /// Put load on a broker, and check that nothing is lost
    Bench(bench::Arguments),
    /// Find out how long the proxies on the way let a request be held
    Probe(probe::Arguments),
    /// Make a journal from a golongpoll persistor's file
    Import(import::Arguments),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

type Exit = Result<(), Box<dyn Error>>;

/// For what has to be said before the settings have chosen a format.
fn with_text_log<T>(work: impl FnOnce() -> T) -> T {
    tracing::subscriber::with_default(
        tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).finish(),
        work,
    )
}

fn start_log(settings: &Settings) {
    let level = match settings.log_level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // The libraries' own details may hold a URL with a secret in it.
    let filter = Targets::new().with_default(level.min(Level::WARN)).with_target("parkd", level);
    let log =
        tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).with_max_level(level);
    match settings.log {
        LogFormat::Text => log.finish().with(filter).init(),
        LogFormat::Json => log.json().flatten_event(true).finish().with(filter).init(),
    }
}

pub fn run() -> ExitCode {
    let exit = match Arguments::parse().command {
        Command::Serve(arguments) => serve::run(arguments),
        Command::Publish(arguments) => arguments.run(),
        Command::Tail(arguments) => arguments.run(),
        Command::Token(arguments) => arguments.run(),
        Command::Init(arguments) => arguments.run(),
        Command::Check(arguments) => with_text_log(|| arguments.run()),
        Command::Doctor(arguments) => with_text_log(|| doctor::run(&arguments)),
        Command::Health(arguments) => health::run(&arguments),
        Command::Bench(arguments) => bench::run(&arguments),
        Command::Probe(arguments) => probe::run(arguments),
        Command::Import(arguments) => import::run(arguments),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "parkd", &mut script);
            io::Write::write_all(&mut io::stdout(), &script).map_err(Into::into)
        }
    };
    match exit {
        // Whoever read the output, such as `head`, has had enough.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_none_or(|error| error.kind() != ErrorKind::BrokenPipe) =>
        {
            eprintln!("parkd: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
