use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::client::Socket;
use crate::support::credentials::{jwt, signed};
use crate::support::http::{event, get, request};
use crate::support::process::{Parkd, app, eventually};

const OTHER: &str = "[[apps]]\nid = 'other'\nkey = 'other'\nsecret = 'hunter2'\n";

/// With its log, as JSON, in a file.
fn start(config: &str) -> (Parkd, impl Fn() -> String) {
    let log = tempfile::NamedTempFile::new().unwrap();
    let parkd = Parkd::start_with(config, |command| {
        _ = command.args(["--shards", "4"]).env("PARKD_LOG", "JSON").stderr(log.reopen().unwrap())
    });
    (parkd, move || std::fs::read_to_string(log.path()).unwrap())
}

fn publish_with(parkd: &Parkd, app: &str, secret: &str) -> u16 {
    parkd
        .call(request(
            "POST",
            &format!("/apps/{app}/events"),
            &[&format!("Authorization: Bearer {secret}")],
            &event("a", secret),
        ))
        .status
}

#[test]
fn a_reload_changes_apps_secrets_and_limits_and_drops_only_a_removed_apps_clients() {
    let config = OTHER.to_owned() + &app("");
    let (parkd, log) = start(&config);
    let mut stream = parkd.subscribe("ws", "channel=a");
    let mut doomed = [(); 6].map(|()| Socket::connect(parkd.address, "/app/other"));

    parkd.reload("[[apps]]\nsecret = hunter3");
    eventually(|| log().contains("line 2"));
    assert_eq!(publish_with(&parkd, "other", "hunter2"), 200);

    let rotated = app("previous_secret = 'app-secret'")
        .replace("\nsecret = 'app-secret'", "\nsecret = 'new'");
    parkd.reload(&format!(
        "ring_capacity = 9\nlimits.data = 20\n{}{rotated}",
        OTHER.replace("other", "third")
    ));
    doomed.iter_mut().for_each(|socket| assert_eq!(socket.close_reason().0, 4003));
    assert_eq!(
        [publish_with(&parkd, "other", "hunter2"), publish_with(&parkd, "third", "hunter2")],
        [404, 200]
    );
    for secret in ["new", "app-secret"] {
        assert_eq!(
            (publish_with(&parkd, "app-id", secret), &stream.next()["data"]),
            (200, &json!(secret))
        );
        parkd.short_poll(&format!(
            "channel=private-a&auth_token={}",
            jwt("HS256", secret, json!({"exp": 4e9, "channels": ["*"]}))
        ));
    }
    parkd.call(signed("GET", "/apps/app-id/channels", "")).ok();
    parkd.api("POST", "/events", &event("a", "x".repeat(21))).assert_error(413, "20 bytes");

    parkd.reload(&rotated.replace("previous_secret", "# "));
    eventually(|| publish_with(&parkd, "app-id", "app-secret") == 401);
    assert!(log().contains("`ring_capacity` needs a restart") && !log().contains("hunter"));
    assert!(
        log()
            .lines()
            .all(|line| serde_json::from_str::<Value>(line).unwrap()["message"].is_string())
    );
}

#[test]
fn systemd_hears_of_the_start_and_the_stop_and_ready_fails_meanwhile() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify");
    let mut message = [0; 64];
    let systemd = UnixDatagram::bind(&path).unwrap();
    let mut parkd = Parkd::start_with("", |command| {
        _ = command
            .args(["--shards", "1"])
            .env("NOTIFY_SOCKET", &path)
            .env("PARKD_TIMEOUTS_DRAIN", "1h")
    });
    let mut hear = || {
        systemd
            .recv(&mut message)
            .map(|length| String::from_utf8_lossy(&message[..length]).trim().to_owned())
            .unwrap()
    };
    assert_eq!(hear(), "READY=1");
    let mut streams = [(); 2].map(|()| parkd.subscribe("sse", "channel=a"));
    parkd.signal(Signal::TERM);
    assert_eq!(hear(), "STOPPING=1");
    eventually(|| parkd.metric("parkd_subscribers") == 1.0);
    parkd.get("/ready").assert_error(503, "shutting down");
    parkd.get("/app/app-key/poll?channel=a").assert_error(503, "no more connections");
    parkd.publish("a", 1);
    let mut names = streams.each_mut().map(|stream| stream.next()["event"].to_string());
    names.sort();
    assert_eq!(names, ["\"e\"", "\"parkd:closed\""]);
    parkd.signal(Signal::INT);
    assert!(!parkd.wait().success(), "a second signal does not wait");
}

#[test]
fn metrics_count_what_happened_and_pass_promtool() {
    let data = tempfile::tempdir().unwrap();
    let parkd = Parkd::start(4, &format!("data_dir = {:?}", data.path()));
    let mut stream = parkd.subscribe("sse", "channel=secret-name");
    let mut poll = parkd.connect();
    let _pusher = parkd.pusher();
    poll.send(get("/app/app-key/poll?channel=b"));
    (0..3).for_each(|n| _ = (parkd.publish("secret-name", n), stream.next()));
    parkd.short_poll("channel=c&cursor=unreadable");
    parkd.get("/apps/app-id/channels");
    for (name, value) in [
        ("parkd_subscribers{transport=\"sse\"}", 1),
        ("parkd_subscribers{transport=\"pusher\"}", 1),
        ("parkd_parked_requests", 1),
        ("parkd_publishes_total", 3),
        ("parkd_deliveries_total", 3),
        ("parkd_gaps_total", 1),
        ("parkd_refusals_total{reason=\"unauthorized\"}", 1),
        ("parkd_delivery_latency_seconds_count", 3),
        ("parkd_journal_commits_total", 3),
        ("parkd_connections", 4),
    ] {
        eventually(|| parkd.metric(name) == f64::from(value));
    }
    let page = parkd.get("/metrics").body;
    assert!(!page.contains("secret-name") && parkd.metric("parkd_shard_busy_seconds_total") > 0.0);
    let mut promtool =
        Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(page.as_bytes()).unwrap();
    assert!(promtool.wait().unwrap().success());
}

#[test]
fn a_reload_never_falls_back_to_the_built_in_app() {
    let (parkd, log) = start(OTHER);
    for (config, complaint) in [
        ("", "is empty now"),
        ("[apps_from]\nurl = 'http://127.0.0.1:9/apps'", "would open the built-in app"),
        ("[apps_from]\nurl = 'http://127.0.0.1:9'\nheaders.X = 'y'", "would open the built-in app"),
        ("compression = true", "defines no [[apps]] now"),
    ] {
        let before = log().matches(complaint).count();
        parkd.reload(config);
        eventually(|| log().matches(complaint).count() > before);
        assert_eq!(publish_with(&parkd, "other", "hunter2"), 200);
        assert_eq!(publish_with(&parkd, "app-id", "app-secret"), 404);
    }
    let check = crate::support::process::command()
        .arg("check")
        .arg(parkd.folder.path().join("parkd.toml"))
        .output()
        .unwrap();
    assert!(
        String::from_utf8_lossy(&check.stderr).contains("no [[apps]] are defined"),
        "{check:?}"
    );
}
