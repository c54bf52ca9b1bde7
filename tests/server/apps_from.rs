//! Apps from the operator's own backend.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::http::data_of;
use crate::support::process::{Parkd, eventually};

#[derive(Default)]
struct Backend {
    answer: Mutex<(u16, String)>,
    unchanged: AtomicUsize,
}

impl Backend {
    /// Returns it with the settings that name it. It begins by failing.
    fn start() -> (Arc<Self>, String) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let config = format!(
            "[apps_from]\nurl = 'http://{}/apps'\ninterval = '20ms'\nheaders.X-Token = 'hidden'",
            listener.local_addr().unwrap()
        );
        let backend = Arc::new(Self::default());
        backend.answer(500, "");
        let served = backend.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().map(Result::unwrap) {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                let (mut status, mut body) = served.answer.lock().unwrap().clone();
                let tag = format!("\"{}\"", body.len());
                if !head.contains(&"x-token: hidden".to_owned()) {
                    status = 401;
                } else if status == 200 && head.contains(&format!("if-none-match: {tag}")) {
                    served.unchanged.fetch_add(1, Relaxed);
                    (status, body) = (304, String::new());
                }
                _ = write!(
                    stream,
                    "HTTP/1.1 {status} x\r\nETag: {tag}\r\nConnection: close\r\n\r\n{body}"
                );
            }
        });
        (backend, config)
    }

    fn answer(&self, status: u16, body: &str) {
        *self.answer.lock().unwrap() = (status, body.to_owned());
    }

    fn list(&self, apps: &[Value]) {
        self.answer(200, &json!({"apps": apps}).to_string());
    }
}

fn usual() -> Value {
    json!({"id": "app-id", "key": "app-key", "secret": "app-secret", "history": {"events": 400}})
}

/// As a row of a database gives it.
fn other() -> Value {
    json!({"id": 7, "key": "k7", "secret": "s7", "client_events": 1, "previous_secret": null})
}

#[test]
fn apps_come_and_go_and_a_bad_answer_changes_nothing() {
    let (backend, config) = Backend::start();
    let (parkd, mut log) = Parkd::start_logged(&config, |_| {});
    log.find("status 500");
    parkd.get("/health").ok();
    parkd.get("/ready").assert_error(503, "apps");
    parkd.get("/app/app-key/poll?channel=a").assert_error(503, "apps");

    backend.list(&[usual(), other()]);
    eventually(|| parkd.get("/ready").status == 200 && backend.unchanged.load(Relaxed) > 0);
    let mut stream = parkd.subscribe("sse", "channel=a");
    for (body, cause) in [
        (String::new(), "not JSON"),
        (json!({"apps": []}).to_string(), "lists no app"),
        (json!({"apps": [{"id": "x", "key": "y", "secret": 12345}]}).to_string(), "`secret`"),
        (json!({"apps": [other(), other()]}).to_string(), "two apps have the id `7`"),
    ] {
        let failures = parkd.metric("parkd_apps_from_failures_total");
        backend.answer(200, &body);
        assert!(!log.find(cause).contains("12345"));
        assert!(parkd.metric("parkd_apps_from_failures_total") > failures);
    }
    parkd.reload(&config);
    log.find("reloaded");
    parkd.publish("a", 1);
    assert_eq!(stream.next()["data"], 1);

    backend.list(&[other()]);
    assert_eq!(stream.next()["event"], "parkd:closed");
    assert_eq!(parkd.get("/app/app-key/poll?channel=a").status, 404);
    parkd.get("/app/k7/poll?channel=a&wait=0").ok();
}

#[test]
fn what_is_stored_waits_for_its_app_through_restarts() {
    let (backend, config) = Backend::start();
    let data = tempfile::tempdir().unwrap();
    let start =
        || Parkd::start_with(&config, |command| _ = command.env("PARKD_DATA_DIR", data.path()));
    let stop = |mut parkd: Parkd| {
        parkd.signal(Signal::TERM);
        assert!(parkd.wait().success());
    };
    backend.list(&[usual()]);
    let parkd = start();
    eventually(|| parkd.get("/ready").status == 200);
    let cursor = parkd.cursor("channel=a");
    (0..300).for_each(|n| _ = parkd.publish("a", n));
    parkd.api("POST", "/users/7/props", r#"{"n":1}"#).ok();
    stop(parkd);

    backend.list(&[other()]);
    let segments = || std::fs::read_dir(data.path()).unwrap().map(|entry| entry.unwrap().path());
    let earlier: Vec<_> = segments().filter(|path| path.extension().is_some()).collect();
    let parkd = start();
    eventually(|| earlier.iter().all(|path| !path.exists()));
    stop(parkd);

    let parkd = start();
    backend.list(&[other(), usual()]);
    eventually(|| parkd.get("/up/app-id").status == 200);
    let page = parkd.short_poll(&format!("channel=a&cursor={cursor}"));
    assert_eq!((data_of(&page).len(), &page["gaps"]), (300, &json!([])));
    assert_eq!(parkd.api("GET", "/users/7/props", "").ok()["props"]["n"], 1);
}
