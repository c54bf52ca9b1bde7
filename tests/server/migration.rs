//! What users of soketi, Reverb, push-stream and golongpoll bring with them.

use rustix::process::Signal;
use serde_json::json;

use crate::support::http::{BEARER, event, request};
use crate::support::process::{Log, Parkd, command, mount};

fn with_env_file(text: &str) -> (Parkd, Log) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    Parkd::start_logged("", |command| _ = command.arg("--env-file").arg(file.path()))
}

const REVERB: &str =
    "REVERB_APP_ID=app-id\r\nREVERB_APP_KEY=app-key\r\nREVERB_APP_SECRET=\"app-secret\"\r\n";

#[test]
fn reverbs_two_sizes_bound_different_things() {
    let publish = |parkd: &Parkd, bytes| {
        parkd.signed("POST", "/events", &event("a", "x".repeat(bytes))).status
    };
    let (parkd, _log) = with_env_file(&format!(
        "{REVERB}REVERB_MAX_REQUEST_SIZE=1000000\nREVERB_APP_MAX_MESSAGE_SIZE=${{REVERB_MAX_REQUEST_SIZE}}"
    ));
    assert_eq!([publish(&parkd, 100_000), publish(&parkd, 1_000_001)], [200, 413]);

    let (parkd, _log) = with_env_file(&format!("{REVERB}REVERB_APP_MAX_MESSAGE_SIZE=10000"));
    assert_eq!(publish(&parkd, 20_000), 200);
    let mut client = parkd.pusher();
    client.subscribe("private-a").trigger("private-a", json!("x".repeat(20_000)));
    let refusal = client.next();
    assert_eq!(
        (&refusal["data"]["code"], &refusal["channel"]),
        (&json!(4301), &json!("private-a"))
    );
    parkd.signed("GET", "/channels/a?info=user_count", "").ok();
    let batch = json!({"batch": vec![json!({"channel": "a", "name": "e", "data": "1"}); 11]});
    parkd.signed("POST", "/batch_events", &batch.to_string()).ok();
}

#[test]
fn both_of_laravels_apps_are_served_and_what_is_not_followed_is_named() {
    let pusher =
        "PUSHER_APP_ID=7\nPUSHER_APP_KEY=k\nPUSHER_APP_SECRET=s\nBROADCAST_CONNECTION=pusher\n";
    let unread =
        "REVERB_SCALING_ENABLED=true\nSOKETI_ADAPTER_DRIVER=redis\nSOKETI_QUEUE_DRIVER=sync";
    let (parkd, log) = with_env_file(&format!("{REVERB}{pusher}{unread}"));
    parkd.publish("a", 1);
    parkd
        .call(request("POST", "/apps/7/events", &["Authorization: Bearer s"], &event("a", 1)))
        .ok();
    parkd.signal(Signal::TERM);
    let lines = log.rest();
    assert_eq!(lines.matches("only with PARKD_REDIS").count(), 2, "{lines}");
    assert!(!lines.contains("QUEUE"), "{lines}");
}

#[test]
fn quotes_around_a_variable_are_dropped_but_what_relied_on_them_works() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("\"data\"")).unwrap();
    let parkd = Parkd::start_with("", |command| {
        command.current_dir(&folder).env("PARKD_DATA_DIR", "\"data\"");
        command.env("PARKD_APP_SECRET", "\"app-secret\"\r").env("PARKD_HISTORY_TTL", "'1h'\r");
    });
    parkd.publish("a", 1);
    let quoted = "Authorization: Bearer \"app-secret\"";
    parkd.call(request("POST", "/apps/app-id/events", &[quoted], &event("a", 2))).ok();
    assert!(folder.path().join("\"data\"/state").exists() && !folder.path().join("data").exists());
}

#[test]
fn soketis_queries_carry_their_counts_unasked() {
    let (parkd, _log) = with_env_file("SOKETI_DEFAULT_APP_ID=app-id");
    let mut client = parkd.pusher();
    client.join("presence-a", 1);
    let one = json!({"occupied": true, "subscription_count": 1, "user_count": 1});
    assert_eq!(parkd.signed("GET", "/channels/presence-a", "").ok(), one);
    let all = json!({"channels": {"presence-a": {"occupied": true, "subscription_count": 1}}});
    assert_eq!(parkd.signed("GET", "/channels", "").ok(), all);
}

#[test]
fn a_push_stream_position_that_cannot_be_used_is_a_gap_and_then_all_that_is_held() {
    let parkd = Parkd::start(2, &mount("push-stream", "buffer_size = 5"));
    let poll = |headers: &[&str]| {
        let response = parkd.call(request("GET", "/poll/a", headers, ""));
        (response.header("x-parkd-gap").is_some(), response.body.clone())
    };
    let publish = |n: u32| {
        parkd
            .call(request(
                "POST",
                "/pub?id=a",
                &[BEARER, &format!("Event-Id: e{n}")],
                &n.to_string(),
            ))
            .ok()
    };
    (1..=4).for_each(|n| _ = publish(n));
    let now = parkd.get("/poll/a");
    let time = format!(
        "If-Modified-Since: {}",
        now.header("last-modified").unwrap().replace("GMT", "UTC")
    );
    let tag = format!("If-None-Match: {}", now.header("etag").unwrap());
    (5..=9).for_each(|n| _ = publish(n));
    assert_eq!(poll(&[&time, &tag]), (false, "56789".into()));
    assert_eq!(poll(&["Last-Event-Id: e7"]), (false, "89".into()));
    assert_eq!(poll(&["If-Modified-Since: null", "If-None-Match: 0"]), (false, String::new()));
    for headers in [
        &["Last-Event-Id: e1"][..],
        &["If-Modified-Since: yesterday"],
        &[&time, "If-None-Match: x"],
    ] {
        assert_eq!(poll(headers), (true, "56789".into()), "{headers:?}");
    }
}

#[test]
fn an_unstored_message_leaves_the_history_alone() {
    let config = mount("push-stream", "")
        + &mount("push-stream", "prefix = '/live'\nstore_messages = 'off'");
    let parkd = Parkd::start(2, &config);
    let mut stream = parkd.subscribe("sse", "channel=a");
    for (prefix, text) in [("", "1"), ("", "2"), ("/live", "3"), ("", "4")] {
        parkd.call(request("POST", &format!("{prefix}/pub?id=a"), &[BEARER], text)).ok();
        assert_eq!(stream.next()["data"].to_string().trim_matches('"'), text);
    }
    assert_eq!(parkd.get("/poll/a.b3").body, "124");
}

#[test]
fn push_stream_tells_of_deleted_subscribers_and_reads_its_origin_from_the_request() {
    let settings = "publish = 'open'\nadmin = 'on'\nevents_channel_id = 'events'\nallowed_origins = '$arg_domain'\n\
        allow_connections_to_events_channel = true";
    let (parkd, mut log) = Parkd::start_logged(&mount("push-stream", settings), |_| {});
    log.find("JSONP");
    let preflight = parkd.call(request("OPTIONS", "/ev/a?domain=a.test", &[], ""));
    assert_eq!(preflight.header("access-control-allow-origin"), Some("a.test"));
    assert!(preflight.header("access-control-allow-headers").unwrap().contains("Cache-Control"));
    let mut stream = parkd.connect();
    stream.call(request("GET", "/sub/a", &[], ""));
    parkd.call(request("DELETE", "/pub?id=a", &[], ""));
    stream.rest();
    crate::support::process::eventually(|| {
        parkd.get("/poll/events.b9").body.contains(r#"client_unsubscribed", "channel": "a""#)
    });
}

#[test]
fn an_import_takes_all_or_leaves_nothing() {
    let line = |n| json!({"timestamp": 1_700_000_000_000u64 + n, "category": "a", "data": "é", "id": format!("{n:032x}")});
    let lines = format!("\u{feff}{}\r\n{}\r\n{}\r\n", line(1), line(2), line(3));
    let folder = tempfile::tempdir().unwrap();
    let import = |bytes: &[u8], data: &str| {
        std::fs::write(folder.path().join("events"), bytes).unwrap();
        let output = command()
            .current_dir(&folder)
            .args(["import", "events", "--data-dir", data])
            .output()
            .unwrap();
        (
            output.status.success(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    let (succeeded, text) = import((lines.clone() + "{broken").as_bytes(), "first");
    assert!(
        !succeeded && text.contains("line 4") && !folder.path().join("first").exists(),
        "{text}"
    );
    let wide: Vec<u8> = lines.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let array = serde_json::to_vec_pretty(&[1, 2, 3].map(line)).unwrap();
    for (bytes, data) in [(wide, "first"), (array, "second")] {
        let (succeeded, text) = import(&bytes, data);
        assert!(succeeded && text.contains("imported 3 events"), "{text}");
    }
}
