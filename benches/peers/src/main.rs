//! Puts the same loads on parkd and its peers, one after another. `scripts/compare` runs it.
//!
//! A server gets one CPU and one worker, and the load gets another. All traffic is on loopback.

mod connection;
mod load;
mod plot;
mod process;
mod protocol;
mod receiver;
mod scenario;
mod server;
mod table;

use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;

use load::Load;
use process::Process;
use scenario::{SCENARIOS, Scenario};
use server::Server;
use table::{Figures, Row};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
struct Arguments {
    /// KIND=PROGRAM, where KIND is pusher, native, bun or nchan. KIND:LABEL adds another build
    #[arg(required = true)]
    servers: Vec<Server>,
    /// The scenarios to run [default: all]
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// How often each server gets each load, in turn with the others
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// How long each run publishes
    #[arg(long, default_value_t = 1500)]
    millis: u64,
    /// An empty folder for the servers' files, with cert.pem and key.pem for 127.0.0.1
    #[arg(long)]
    folder: PathBuf,
    /// Where to draw the plot
    #[arg(long)]
    plot: Option<PathBuf>,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let is_known = |name: &&String| SCENARIOS.iter().any(|scenario| scenario.name == *name);
    if let Some(name) = arguments.only.iter().find(|name| !is_known(name)) {
        let names = SCENARIOS.map(|scenario| scenario.name).join(", ");
        return Err(format!("there is no scenario {name}; there are {names}").into());
    }
    let server_cpu = process::prepare()?;
    let is_wanted = |scenario: &&Scenario| {
        arguments.only.is_empty() || arguments.only.iter().any(|name| name == scenario.name)
    };
    table::print_head(&arguments.servers);
    let mut rows = Vec::new();
    for scenario in SCENARIOS.iter().filter(is_wanted) {
        let mut runs = vec![Vec::new(); arguments.servers.len()];
        for _ in 0..arguments.runs {
            for (server, runs) in arguments.servers.iter().zip(&mut runs) {
                if server.can_serve(scenario) {
                    let figures = measure(server, scenario, &arguments, server_cpu);
                    let name = scenario.name;
                    runs.push(
                        figures.map_err(|error| format!("{name} on {}: {error}", server.label))?,
                    );
                }
            }
        }
        for row in Row::all_of(scenario, &runs) {
            row.print(&arguments.servers);
            rows.push(row);
        }
    }
    if let Some(path) = &arguments.plot {
        std::fs::write(path, plot::draw(&rows, &arguments.servers))?;
    }
    Ok(())
}

fn measure(
    server: &Server,
    scenario: &Scenario,
    arguments: &Arguments,
    cpu: usize,
) -> Result<Figures> {
    let process = Process::start(server, scenario, &arguments.folder, cpu)?;
    let mut load = Load::new(server.kind, scenario, process.port, &arguments.folder)?;
    let empty = process.usage()?;
    load.subscribe()?;
    let parked = process.usage()?;
    load.warm_up()?;
    let warm = process.usage()?;
    let deliveries = load.publish(Duration::from_millis(arguments.millis))?;
    let busy = process.usage()?;
    let subscribers = scenario.subscribers as f64;
    Ok(Figures {
        bytes: (parked.bytes - empty.bytes) / subscribers,
        connect_micros: (parked.cpu_micros - empty.cpu_micros) / subscribers,
        delivery_micros: (busy.cpu_micros - warm.cpu_micros) / deliveries as f64,
    })
}
