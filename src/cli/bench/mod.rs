//! `parkd bench`: load, latency and a check for loss.

mod load;

use std::error::Error;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use super::Exit;
use super::source::Target;
use crate::config::{AppSettings, Span};
use crate::outbound::agent;
use crate::shard::host;
use load::{Load, Outcome};

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, value_enum, default_value = "ws")]
    transport: Transport,
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    subscribers: u32,
    /// The subscribers are spread evenly over these
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    channels: u32,
    /// Connections that publish, each one request at a time
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u32).range(1..))]
    publishers: u32,
    /// Events that may be published and not yet delivered to all
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..))]
    window: u32,
    /// Events a second [default: as many as the broker takes]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Bytes of data in each event
    #[arg(long, value_name = "N", default_value_t = 100)]
    size: usize,
    #[arg(long, value_name = "TIME", default_value = "5s")]
    duration: Span,
    /// Start local brokers with 1, 2, 4... shards, and recommend a count
    #[arg(long, conflicts_with_all = ["url", "config", "app"])]
    sweep_shards: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Transport {
    Ws,
    Sse,
    Stream,
    Poll,
}

pub fn run(arguments: &Arguments) -> Exit {
    host::raise_limits()?;
    if arguments.sweep_shards {
        return sweep(arguments);
    }
    let revision = arguments.target.source.revision()?;
    measure(
        arguments,
        &arguments.target.url(&revision),
        &arguments.target.source.app(&revision)?.settings,
    )
    .map(drop)
}

/// Returns the deliveries a second.
fn measure(arguments: &Arguments, url: &str, app: &AppSettings) -> Result<f64, Box<dyn Error>> {
    let mut load = Load::connect(arguments, url, app)?;
    let before = busy_seconds(url);
    let Outcome { published, delivered, seconds, mut latencies, faults } = load.run()?;
    latencies.sort_unstable();
    let at = |share: f64| {
        latencies
            .get((latencies.len() as f64 * share) as usize)
            .or(latencies.last())
            .copied()
            .unwrap_or_default()
    };
    println!(
        "{:.0} publishes/s, {:.0} deliveries/s",
        published as f64 / seconds,
        delivered as f64 / seconds
    );
    println!(
        "latency: p50 {:.1?}, p90 {:.1?}, p99 {:.1?}, p99.9 {:.1?}, max {:.1?}",
        at(0.5),
        at(0.9),
        at(0.99),
        at(0.999),
        at(1.0)
    );
    if let Some((before, after)) = before.zip(busy_seconds(url)) {
        println!(
            "the shards were awake {:.2} µs for each delivery",
            (after - before) * 1e6 / delivered as f64
        );
    }
    if faults > 0 {
        return Err(format!("{faults} subscribers missed events or got some twice").into());
    }
    println!("all {delivered} deliveries arrived, once each");
    Ok(delivered as f64 / seconds)
}

fn busy_seconds(url: &str) -> Option<f64> {
    let page = agent(Duration::from_secs(5))
        .get(format!("{url}/metrics"))
        .call()
        .ok()?
        .body_mut()
        .read_to_string()
        .ok()?;
    page.lines()
        .filter(|line| line.starts_with("parkd_shard_busy"))
        .map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
        .sum()
}

struct LocalBroker(Child);

impl Drop for LocalBroker {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn sweep(arguments: &Arguments) -> Exit {
    let most = host::default_shard_count();
    let mut rates = Vec::new();
    for shards in (0..).map(|power| 1 << power).take_while(|&count| count < most).chain([most]) {
        let mut command = Command::new(std::env::current_exe()?);
        command.env_clear().args([
            "serve",
            "--listen",
            "127.0.0.1:0",
            "--shards",
            &shards.to_string(),
        ]);
        let mut broker = LocalBroker(command.stdout(Stdio::piped()).spawn()?);
        let greeting = broker
            .0
            .stdout
            .take()
            .and_then(|out| BufReader::new(out).lines().next()?.ok())
            .unwrap_or_default();
        let url = greeting
            .split(' ')
            .find(|word| word.starts_with("http://"))
            .ok_or("the broker did not start")?;
        println!("\nshards = {shards}");
        rates.push((shards, measure(arguments, url, &AppSettings::default())?));
    }
    let best = rates.iter().map(|rate| rate.1).fold(0.0, f64::max);
    let fewest = rates.iter().find(|rate| rate.1 >= 0.9 * best).map_or(most, |rate| rate.0);
    println!(
        "\nRecommended: shards = {fewest}, the fewest within 10% of the best. This load is one thread, and shares the CPUs."
    );
    Ok(())
}
