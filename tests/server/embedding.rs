use std::net::TcpListener;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;

use parkd::{AddOn, Config, Event, Server};
use serde_json::json;

use crate::support::client::Records;

fn start(config: &str) -> Server {
    let config = Config::from_toml(config).unwrap().listen("127.0.0.1:0".parse().unwrap());
    Server::start(config.shards(4).unwrap()).unwrap()
}

#[test]
fn a_program_publishes_in_process_and_shuts_down() {
    let server = start("");
    let address = server.local_addr();
    let mut stream = Records::open(address, "sse", "channel=chat");
    stream.next();
    let id = server.publish("app-id", "chat", "message", &json!({"n": 1})).unwrap();
    let record = stream.next();
    assert_eq!((&record["id"], &record["data"]), (&json!(id.to_string()), &json!({"n": 1})));

    for (app, channel, cause) in [("nope", "chat", "no app"), ("app-id", "", "channel name")] {
        assert!(server.publish(app, channel, "e", &1).unwrap_err().to_string().contains(cause));
    }
    assert!(server.shutdown(Duration::from_secs(30)));
    assert_eq!(stream.next()["event"], "parkd:closed");
    TcpListener::bind(address).expect("the port is free again");
}

#[test]
fn shutdown_gives_up_on_a_stalled_client_at_the_deadline() {
    let server = start("limits.backlog = '1GiB'");
    let mut stalled = Records::open(server.local_addr(), "stream", "channel=chat");
    stalled.next();
    let filler = "x".repeat(60_000);
    (0..500).for_each(|_| _ = server.publish("app-id", "chat", "e", &filler).unwrap());
    assert!(!server.shutdown(Duration::from_millis(50)));
}

/// Runs itself again as the process that is meant to die.
#[test]
fn a_shard_that_panics_takes_the_process_down() {
    if std::env::var_os("DOOMED").is_some() {
        let server = start("");
        parkd::internals::run_on_shard(&server, || panic!("planted"));
        return std::thread::sleep(Duration::from_secs(30));
    }
    let mut again = Command::new(std::env::current_exe().unwrap());
    let output = again.arg("a_shard_that_panics").env("DOOMED", "1").output().unwrap();
    assert_eq!(output.status.signal(), Some(libc::SIGABRT));
}

/// Blocks in `on_publish` until the test reads.
struct Recorder(mpsc::SyncSender<String>);

impl AddOn for Recorder {
    fn preload(&mut self) -> Vec<Event> {
        let now = crate::support::credentials::unix_seconds() * 1_000_000;
        [(now, "2"), (now - 1, "1"), (1, "0")]
            .map(|(id, data)| Event::new(id, "app-id", "chat", "old", data))
            .into()
    }

    fn on_publish(&mut self, event: &Event) {
        self.0.send(format!("{} {} {}", event.channel, event.name, event.data)).unwrap();
    }

    fn on_shutdown(&mut self) {
        self.0.send("end".into()).unwrap();
    }
}

#[test]
fn an_add_on_preloads_sees_every_event_and_stalls_nothing() {
    let (sender, seen) = mpsc::sync_channel(0);
    let config = Config::default().listen("127.0.0.1:0".parse().unwrap()).shards(4).unwrap();
    let server = Server::start_with(config, Recorder(sender)).unwrap();
    let mut stream = Records::open(server.local_addr(), "sse", "channel=chat&last=9");
    stream.next();
    (3..6).for_each(|n| _ = server.publish("app-id", "chat", "new", &n).unwrap());
    (1..6).for_each(|n| assert_eq!(stream.next()["data"], n));
    std::thread::spawn(move || server.shutdown(Duration::from_secs(30)));
    assert_eq!(seen.iter().collect::<Vec<_>>(), ["chat new 3", "chat new 4", "chat new 5", "end"]);
}
