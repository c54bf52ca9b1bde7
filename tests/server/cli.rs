use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::http::data_of;
use crate::support::process::{Parkd, command};

fn parkd(arguments: &str) -> Command {
    let mut command = command();
    command.args(arguments.split(' '));
    command
}

/// Whether it succeeded, and all that it printed.
fn run(command: &mut Command) -> (bool, String) {
    let output = command.output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn tail_resumes_across_a_restart_what_publish_sends() {
    let data = tempfile::tempdir().unwrap();
    let port = crate::support::redis::free_port();
    let start = || {
        let mut serve =
            parkd(&format!("serve --listen 127.0.0.1:{port} --data-dir {}", data.path().display()));
        serve.stderr(Stdio::null());
        Parkd::spawn(serve, tempfile::tempdir().unwrap())
    };
    let broker = start();
    let url = format!("--url http://127.0.0.1:{port}/");
    assert!(run(&mut parkd(&format!("publish private-a 1.10 {url}"))).0);
    let mut tail = parkd(&format!("tail private-a b --last 1 {url}"))
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(tail.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().ends_with(r#""event":"message","data":1.10}"#));

    drop(broker);
    let _broker = start();
    let mut publish = parkd(&format!("publish b - -e note {url}"))
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    publish.stdin.take().unwrap().write_all("\u{feff}not JSON\r\n".as_bytes()).unwrap();
    assert!(publish.wait().unwrap().success());
    assert!(lines.next().unwrap().ends_with(r#""event":"note","data":"not JSON"}"#));
    tail.kill().unwrap();
    tail.wait().unwrap();
    let (is_ok, complaint) =
        run(parkd(&format!("publish a 1 {url}")).env("PARKD_APP_SECRET", "guess"));
    assert!(!is_ok && complaint.contains("401") && !complaint.contains("guess"), "{complaint}");
}

#[test]
fn init_writes_a_file_that_works_with_every_example_in_it() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("parkd.toml");
    let here = |arguments: &str| run(parkd(arguments).current_dir(&folder));
    assert!(here("init").0 && !here("init").0 && here("check parkd.toml").0);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let text = std::fs::read_to_string(&path).unwrap();
    assert_ne!(here("init -").1, text);
    assert!(here("token a").1.contains("parkd.toml is not read without --config"));

    let broker = Parkd::start(1, &text);
    let key = text.split("\nkey = \"").nth(1).unwrap().split('"').next().unwrap();
    assert!(here(&format!("publish presence-a 7 --config parkd.toml --url {}", broker.address)).0);
    let token = here("token presence-* --sub me --info [1] --config parkd.toml").1;
    let page = broker
        .get(&format!("/app/{key}/poll?channel=presence-a&last=1&auth_token={}", token.trim()))
        .ok();
    assert_eq!(
        (data_of(&page), &page["members"]["presence-a"]),
        (vec![Value::from(7)], &json!([{"id": "me", "info": [1]}]))
    );

    let examples = text
        .lines()
        .map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line));
    std::fs::write(&path, examples.collect::<Vec<_>>().join("\n")).unwrap();
    assert!(here("check --config parkd.toml").1.contains("mounts: 1"));
    std::fs::write(&path, "\nlisen = 1").unwrap();
    assert!(matches!(here("check parkd.toml"), (false, text) if text.contains("line 2")));
}

#[test]
fn doctor_names_what_runs_out_first_and_the_setting() {
    let doctor = |connections: &str| {
        run(Command::new("prlimit")
            .args([
                "--nofile=1000:1000",
                env!("CARGO_BIN_EXE_parkd"),
                "doctor",
                "--connections",
                connections,
            ])
            .env("PARKD_SHARDS", "1"))
    };
    assert!(doctor("928").0, "{}", doctor("928").1);
    let (is_ok, report) = doctor("5000");
    assert!(
        !is_ok
            && report.contains("First to run out: open files, at 928 ")
            && report.contains("LimitNOFILE=6064"),
        "{report}"
    );
}

#[test]
fn bench_checks_every_transport_and_notices_a_loss() {
    let bench = |broker: &Parkd, rest: &str| {
        run(&mut parkd(&format!(
            "bench --subscribers 25 --channels 3 --duration 300ms --url {} {rest}",
            broker.address
        )))
    };
    let broker = Parkd::start(4, "");
    for transport in ["ws", "sse", "stream", "poll"] {
        let (is_ok, report) = bench(&broker, &format!("--transport {transport}"));
        assert!(
            is_ok && report.contains("p99") && report.contains("arrived, once each"),
            "{report}"
        );
    }
    let (is_ok, report) = bench(&Parkd::start(4, "history.events = 0"), "--transport poll");
    assert!(!is_ok && report.contains("missed events"), "{report}");
    assert!(
        run(&mut parkd("bench --sweep-shards --subscribers 9 --duration 200ms"))
            .1
            .contains("Recommended: shards = ")
    );
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(run(&mut parkd(&format!("completions {shell}"))).1.contains("sweep-shards"));
    }
}
