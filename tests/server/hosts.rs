//! Hosts without io_uring, containers, and what an operator reads in the log.

use std::process::Command;

use rustix::process::Signal;

use crate::support::process::{Log, Parkd, command, deny};

fn assert_runs_on_epoll(parkd: &Parkd, mut log: Log, cause: &str) {
    let line = log.find("running on epoll");
    assert!(line.contains(cause), "{line}");
    assert_eq!(parkd.metric(r#"parkd_io_driver{name="epoll"}"#), 1.0);
    let mut stream = parkd.subscribe("ws", "channel=a");
    parkd.publish("a", 1);
    assert_eq!(stream.next()["data"], 1);
}

#[test]
fn whichever_call_of_io_uring_is_blocked_epoll_takes_over() {
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_register, libc::SYS_io_uring_enter] {
        let (parkd, log) = Parkd::start_logged("", |command| deny(command, call));
        assert_runs_on_epoll(&parkd, log, "seccomp");

        let output = |arguments: &[&str]| {
            let mut command = command();
            deny(command.args(arguments), call);
            let output = command.output().unwrap();
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
        };
        let report = output(&["doctor"]);
        assert!(report.contains("epoll, because io_uring is blocked"), "{report}");
        let refusal = output(&["serve", "--listen", "127.0.0.1:0", "--io", "uring"]);
        assert!(refusal.starts_with("parkd: io_uring is blocked"), "{refusal}");
    }
}

#[test]
fn with_too_little_locked_memory_epoll_takes_over() {
    let mut shell = Command::new("sh");
    shell.args([
        "-c",
        "ulimit -l 64; exec $0 serve --listen 127.0.0.1:0",
        env!("CARGO_BIN_EXE_parkd"),
    ]);
    let log = Log::of(&mut shell);
    assert_runs_on_epoll(&Parkd::spawn(shell, tempfile::tempdir().unwrap()), log, "64 KiB");
}

#[test]
fn the_log_tells_of_each_step_and_not_of_kubernetes() {
    let data = tempfile::tempdir().unwrap();
    let injected = [
        ("PARKD_PORT", "tcp://10.0.0.1:6001"),
        ("PARKD_PORT_6001_TCP_ADDR", "10.0.0.1"),
        ("PARKD_SERVICE_HOST", "10.0.0.1"),
        ("PARKD_SERVICE_PORT_HTTP", "6001"),
        ("PARKD_REDIS_PORT", "tcp://10.0.0.2:6379"),
    ];
    let config = "io = 'epoll'\nshards = 2\nlimits.connections = 1";
    let (parkd, mut log) = Parkd::start_logged(config, |command| {
        command.envs(injected).env("PARKD_DATA_DIR", data.path());
    });
    assert!(log.find("").contains("restored 0 records"));
    let start = format!(r#"driver="epoll" shards=2 addresses="{}""#, parkd.address);
    assert!(log.find("").ends_with(&start));
    let _stream = parkd.subscribe("sse", "channel=a");
    assert_eq!(parkd.get("/app/app-key/poll?channel=a").status, 503);
    assert!(log.find("").contains("shedding new subscribers"));
    assert!(log.find("").contains("shedding has ended, after 1 "));
    parkd.reload(config);
    assert!(log.find("").contains("reloaded"));
    parkd.signal(Signal::TERM);
    assert!(log.find("").contains("stopping"));
}

#[test]
fn the_level_quiets_the_log_and_a_numeric_port_is_explained() {
    let (parkd, log) = Parkd::start_logged("io = 'epoll'", |command| {
        command.env("PARKD_LOG_LEVEL", "WARN").env("PARKD_PORT", "7000");
    });
    parkd.signal(Signal::TERM);
    let lines = log.rest();
    assert!(lines.lines().count() == 1 && lines.contains("PARKD_LISTEN=0.0.0.0:7000"), "{lines}");
}

#[test]
fn health_and_credentials_need_no_file() {
    let parkd = Parkd::start(1, "[[apps]]\nid = 'shop'\nkey = 'k'\nsecret = 's'");
    let url = parkd.address.to_string();
    let succeeds = |arguments: &[&str]| {
        let mut command = command();
        command.args(arguments).args(["--url", &url]).env("HTTPS_PROXY", "http://127.0.0.1:1");
        command.env("HTTP_PROXY", "http://127.0.0.1:1").output().unwrap().status.success()
    };
    assert!(succeeds(&["health"]) && succeeds(&["health", "--ready"]));
    assert!(succeeds(&["publish", "a", "1", "--app", "shop", "--key", "k", "--secret", "s"]));
    assert!(!succeeds(&["publish", "a", "1", "--app", "shop", "--secret", "wrong"]));
    drop(parkd);
    assert!(!succeeds(&["health"]));
}
