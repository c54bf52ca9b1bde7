//! `parkd doctor`: what this host allows.

use std::io::Write;
use std::net::TcpListener;
use std::{fs, io};

use rustix::process::{Resource, getrlimit};

use super::Exit;
use super::source::Files;
use crate::broker::DescriptorBudget;
use crate::config::Settings;
use crate::shard::{ShardThreads, StartError, host};

/// What an idle connection takes in parkd and in the kernel, rounded up.
const BYTES_EACH: u64 = 5 * 1024;
/// A socket with a write under way is charged at least a page.
const TCP_PAGES_EACH: u64 = 1;

#[derive(clap::Args)]
pub struct Arguments {
    /// The number of connections to plan for
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    connections: u64,
    #[command(flatten)]
    files: Files,
}

/// Something that bounds the number of connections.
struct Ceiling {
    name: &'static str,
    connections: u64,
    remedy: String,
}

fn numbers(path: &str) -> Vec<u64> {
    fs::read_to_string(path)
        .unwrap_or_default()
        .split_whitespace()
        .filter_map(|word| word.parse().ok())
        .collect()
}

fn sysctl(name: &str) -> Option<u64> {
    numbers(&format!("/proc/sys/{}", name.replace('.', "/"))).pop()
}

pub fn run(arguments: &Arguments) -> Exit {
    let settings = arguments.files.load()?.0;
    let wanted = arguments.connections;
    let mut out = io::stdout();
    let shards = settings.shards.map_or_else(host::default_shard_count, |count| count.0);
    let conditions = conditions(&settings, shards, wanted);
    for (name, finding) in &conditions {
        let (mark, text) = finding.as_ref().map_or_else(|text| ("FIX", text), |text| ("ok", text));
        writeln!(out, "{mark:4}{name:18}{text}")?;
    }
    let mut ceilings = ceilings(&settings, shards, wanted);
    ceilings.sort_by_key(|ceiling| ceiling.connections);
    for Ceiling { name, connections, remedy } in &ceilings {
        match *connections < wanted {
            true => writeln!(out, "FIX {name:18}allows {connections} connections; {remedy}")?,
            false => writeln!(out, "ok  {name:18}allows {connections} connections")?,
        }
    }
    let first = &ceilings[0];
    writeln!(out, "\nFirst to run out: {}, at {} connections.", first.name, first.connections)?;
    let is_ready =
        first.connections >= wanted && conditions.iter().all(|(_, finding)| finding.is_ok());
    if is_ready {
        Ok(())
    } else {
        Err(format!("this host is not ready for {wanted} connections").into())
    }
}

fn conditions(
    settings: &Settings,
    shards: usize,
    wanted: u64,
) -> Vec<(&'static str, Result<String, String>)> {
    host::raise_limits();
    let driver = ShardThreads::prepare(settings, shards).map_err(|error| error.to_string());
    let driver = driver.map(|ShardThreads { driver, fallback, .. }| match fallback {
        Some(cause) => format!("{driver}, because {cause}"),
        None => format!("{driver} works for {shards} shards, on Linux {}", host::kernel_release()),
    });
    // All of them reconnecting over ten seconds, with a second's worth waiting.
    let backlog = sysctl("net.core.somaxconn").unwrap_or(0);
    let needed = (wanted / 10 / shards as u64).min(65_535);
    let backlog = if backlog >= needed {
        Ok(format!("{backlog} for each shard"))
    } else {
        Err(format!("{backlog}; sysctl -w net.core.somaxconn={needed}"))
    };
    let nodes = fs::read_dir("/sys/devices/system/node")
        .into_iter()
        .flatten()
        .flatten()
        .filter(|entry| entry.path().join("cpulist").exists())
        .count()
        .max(1);
    let pinning = if host::cpus_for(shards).is_empty() { "not pinned" } else { "pinned" };
    let cpus = format!(
        "{} usable, on {nodes} NUMA node(s); {shards} shards, {pinning}",
        host::default_shard_count()
    );
    let ports = match numbers("/proc/sys/net/ipv4/ip_local_port_range")[..] {
        [low, high] => format!(
            "{} for each address of a proxy in front; that needs {} such addresses",
            high - low + 1,
            wanted.div_ceil(high - low + 1)
        ),
        _ => "unknown".to_owned(),
    };
    let mut all = vec![
        ("driver", driver),
        ("accept backlog", backlog),
        ("CPUs", Ok(cpus)),
        ("outgoing ports", Ok(ports)),
    ];
    all.extend(settings.endpoints().map(|(address, _)| match TcpListener::bind(address) {
        Ok(_) => ("listen", Ok(format!("{address} is free"))),
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            ("listen", Ok(format!("{address} is taken, which is right only if parkd is running")))
        }
        Err(error) => ("listen", Err(StartError::listening(address, &error).to_string())),
    }));
    all
}

fn ceilings(settings: &Settings, shards: usize, wanted: u64) -> Vec<Ceiling> {
    let reserve = |files: u64| {
        let budget = DescriptorBudget::new(files as usize, shards, settings);
        files - (budget.for_sockets - budget.for_shedding) as u64
    };
    let files = wanted + reserve(u64::MAX);
    let by_sysctl = |name: &'static str, needed: u64| {
        sysctl(name).map(|value| Ceiling {
            name,
            connections: (u128::from(value) * u128::from(wanted) / u128::from(needed)) as u64,
            remedy: format!("sysctl -w {name}={needed}"),
        })
    };
    let open_files = getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX);
    let pages = wanted * TCP_PAGES_EACH;
    let fixed = (settings.history.memory.0
        + settings.history.retained.0
        + settings.limits.buffers.0) as u64;
    let memory = [
        numbers("/proc/meminfo").first().map(|kib| kib << 10),
        numbers("/sys/fs/cgroup/memory.max").pop(),
    ]
    .into_iter()
    .flatten()
    .min();
    [
        Some(Ceiling {
            name: "open files",
            connections: open_files.saturating_sub(reserve(open_files)),
            remedy: format!("set LimitNOFILE={files}, or ulimit -Hn {files}"),
        }),
        by_sysctl("fs.nr_open", files),
        by_sysctl("fs.file-max", files + 10_000),
        by_sysctl("net.netfilter.nf_conntrack_max", wanted + wanted / 4)
            .map(|ceiling| Ceiling { name: "conntrack", ..ceiling }),
        numbers("/proc/sys/net/ipv4/tcp_mem").get(1).map(|pressure| Ceiling {
            name: "TCP memory",
            connections: pressure / TCP_PAGES_EACH,
            remedy: format!(
                "sysctl -w net.ipv4.tcp_mem=\"{} {pages} {}\"",
                pages * 3 / 4,
                pages * 3 / 2
            ),
        }),
        memory.map(|bytes| Ceiling {
            name: "memory",
            connections: bytes.saturating_sub(fixed) / BYTES_EACH,
            remedy: format!(
                "have {} MiB, or lower history.memory, history.retained and limits.buffers",
                (fixed + wanted * BYTES_EACH) >> 20
            ),
        }),
        settings.limits.connections.map(|limit| Ceiling {
            name: "parkd's own limit",
            connections: limit.0 as u64,
            remedy: format!("set limits.connections = {wanted}"),
        }),
    ]
    .into_iter()
    .flatten()
    .collect()
}
