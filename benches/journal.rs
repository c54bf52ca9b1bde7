//! The journal, in the temporary directory: `cargo bench --bench journal`.

#[path = "../tests/support/mod.rs"]
mod support;

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use support::load::{PERIOD, PUBLISHERS, publish_rate};
use support::process::{Parkd, command};

fn start(data: Option<&Path>, config: &str) -> Parkd {
    Parkd::start_with(config, |command| {
        _ = command.args(["--shards", "1"]).envs(data.map(|path| ("PARKD_DATA_DIR", path)))
    })
}

/// What the disk allows if every sync covers all publishers.
fn disk_limit() -> f64 {
    let mut file = tempfile::tempfile().unwrap();
    let started = Instant::now();
    let mut count = 0;
    while started.elapsed() < PERIOD {
        file.write_all(&[1; 180 * PUBLISHERS]).unwrap();
        file.sync_data().unwrap();
        count += PUBLISHERS;
    }
    count as f64 / started.elapsed().as_secs_f64()
}

fn load_time(events: u64) -> Duration {
    let folder = tempfile::tempdir().unwrap();
    let source = folder.path().join("events");
    let data = folder.path().join("data");
    let mut file = std::io::BufWriter::new(File::create(&source).unwrap());
    for n in 0..events {
        let millis = 1_700_000_000_000 + n;
        let category = n % 10_000;
        let text = "x".repeat(100);
        writeln!(
            file,
            r#"{{"timestamp":{millis},"category":"c{category}","data":"{text}","id":"{n:032x}"}}"#
        )
        .unwrap();
    }
    drop(file);
    let mut import = command();
    assert!(
        import
            .arg("import")
            .arg(source)
            .arg("--data-dir")
            .arg(&data)
            .output()
            .unwrap()
            .status
            .success()
    );
    let started = Instant::now();
    let parkd = start(Some(&data), "history = { ttl = '36500d', memory = '4GiB' }");
    let elapsed = started.elapsed();
    assert_eq!(
        parkd.short_poll("channel=c7&last=999")["events"].as_array().unwrap().len() as u64,
        events / 10_000
    );
    elapsed
}

fn main() {
    println!("in memory        {:>8.0} publishes/s", publish_rate(&start(None, "")));
    for mode in ["always", "interval"] {
        let data = tempfile::tempdir().unwrap();
        let rate = publish_rate(&start(Some(data.path()), &format!("journal.sync = '{mode}'")));
        println!("sync = {mode:9} {rate:>8.0} publishes/s");
    }
    println!("the disk's limit {:>8.0} publishes/s", disk_limit());
    let beside_load = thread::spawn(disk_limit);
    publish_rate(&start(None, ""));
    println!("  beside load    {:>8.0} publishes/s", beside_load.join().unwrap());
    for events in [250_000, 500_000, 1_000_000] {
        println!("{events:>9} events load in {:.2?}", load_time(events));
        thread::sleep(Duration::from_secs(1));
    }
}
