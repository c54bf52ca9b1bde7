use std::io::BufRead;
use std::process::{Command, Stdio};

use crate::support::http::data_of;
use crate::support::process::{Parkd, command};

fn complaint(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

fn shell(script: &str) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", script, env!("CARGO_BIN_EXE_parkd")]).stdout(Stdio::piped());
    shell
}

#[test]
fn the_curl_lines_in_the_greeting_work() {
    let mut parkd = Parkd::start(4, "");
    let lines = (&mut parkd.greeting).lines().map(Result::unwrap);
    let lines: Vec<String> = lines.filter(|line| line.contains("curl")).take(2).collect();
    let mut poll = shell(&lines[0].replace("curl", "curl -s")).spawn().unwrap();
    // The poll has no cursor, so it only sees what is published once it is parked.
    while poll.try_wait().unwrap().is_none() {
        assert!(shell(&lines[1]).output().unwrap().stdout.starts_with(br#"{"ok":true"#));
    }
    let page = serde_json::from_slice(&poll.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(data_of(&page)[0]["text"], "hi");
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let shards = |adjust: fn(&mut Command)| {
        let parkd = Parkd::start_with("shards = 3", adjust);
        let tasks = std::fs::read_dir(format!("/proc/{}/task", parkd.pid())).unwrap();
        let names =
            tasks.map(|task| std::fs::read_to_string(task.unwrap().path().join("comm")).unwrap());
        names
            .filter(|name| name.starts_with("shard-"))
            .collect::<std::collections::HashSet<_>>()
            .len()
    };
    assert_eq!(shards(|_| {}), 3);
    assert_eq!(shards(|command| _ = command.env("PARKD_SHARDS", "4")), 4);
    assert_eq!(shards(|command| _ = command.env("PARKD_SHARDS", "4").args(["--shards", "5"])), 5);
}

#[test]
fn a_second_parkd_cannot_share_the_port() {
    let first = Parkd::start(4, "");
    let error = complaint(command().args([
        "serve",
        "--shards",
        "4",
        "--listen",
        &first.address.to_string(),
    ]));
    assert!(error.contains("another parkd") && error.contains("--listen"), "{error}");
}

#[test]
fn a_bad_file_is_refused_with_its_name_and_line() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "\u{feff}[history]\r\nevents = 5\r\nttl = 'long'\r\n").unwrap();
    let error = complaint(command().arg("serve").env("PARKD_CONFIG", file.path()));
    let expected = format!("{}, line 3: `ttl`: expected a time", file.path().display());
    assert!(error.contains(&expected), "{error}");
}

#[test]
fn the_built_in_secret_is_refused_off_loopback() {
    let error = complaint(command().args(["serve", "--listen", "0.0.0.0:0"]));
    assert!(error.contains("PARKD_APP_SECRET"), "{error}");
}

#[test]
fn the_open_file_limit_is_raised() {
    let mut child = shell("ulimit -S -n 200; exec $0 serve --listen 127.0.0.1:0").spawn().unwrap();
    std::io::BufReader::new(child.stdout.take().unwrap()).lines().next();
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", child.id())).unwrap();
    child.kill().unwrap();
    child.wait().unwrap();
    let line = limits.lines().find(|line| line.starts_with("Max open files")).unwrap();
    let words: Vec<&str> = line.split_whitespace().collect();
    assert_eq!(words[3], words[4]);
}
