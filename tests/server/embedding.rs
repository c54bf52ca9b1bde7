use std::net::TcpListener;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::time::Duration;

use parkd::{Config, Server};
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
