//! `parkd bench`: load, latency and a check for loss.

mod arguments;
mod load;

use std::error::Error;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

pub use arguments::Arguments;

use super::Exit;
use super::request::{body_of, get};
use crate::config::AppSettings;
use crate::outbound::Blocking;
use crate::shard::host;
use load::{Load, Outcome};

const METRICS_TIMEOUT: Duration = Duration::from_secs(5);
const MICROS_PER_SECOND: f64 = 1e6;
/// A sweep recommends the fewest shards that reach this part of the best rate.
const NEAR_BEST: f64 = 0.9;

pub fn run(arguments: &Arguments) -> Exit {
    host::raise_limits();
    if arguments.sweep_shards {
        return sweep(arguments);
    }
    let revision = arguments.target.source.revision()?;
    let url = arguments.target.url(&revision);
    let app = arguments.target.source.app(&revision)?;
    measure(arguments, &url, &app.settings)?;
    Ok(())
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
            (after - before) * MICROS_PER_SECOND / delivered as f64
        );
    }
    if faults > 0 {
        return Err(format!("{faults} subscribers missed events or got some twice").into());
    }
    println!("all {delivered} deliveries arrived, once each");
    Ok(delivered as f64 / seconds)
}

fn busy_seconds(url: &str) -> Option<f64> {
    let call = get(&format!("{url}/metrics"), &[], METRICS_TIMEOUT).ok()?;
    let page = body_of(Blocking::new().ok()?.call(call).ok()?).ok()?;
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
    let best = rates.iter().map(|&(_, rate)| rate).fold(0.0, f64::max);
    let near_best = rates.iter().find(|&&(_, rate)| rate >= NEAR_BEST * best);
    let fewest = near_best.map_or(most, |&(shards, _)| shards);
    println!(
        "\nRecommended: shards = {fewest}, the fewest within 10% of the best. \
         This load is one thread, and shares the CPUs."
    );
    Ok(())
}
