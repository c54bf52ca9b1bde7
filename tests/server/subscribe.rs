use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::client::STREAMING;
use crate::support::credentials::member_token;
use crate::support::http::{data_of, get, request, text};
use crate::support::process::{Parkd, app, eventually, on_1_and_4_shards};

#[test]
fn every_transport_gets_a_published_event() {
    on_1_and_4_shards("", |parkd| {
        parkd.publish("a", "before");
        let mut streams =
            STREAMING.map(|transport| parkd.subscribe(transport, "channel=a&channel=b"));
        let mut poll = parkd.connect();
        poll.send(get(&format!(
            "/app/app-key/poll?channel=b&cursor={}",
            parkd.cursor("channel=b")
        )));

        let id = parkd.publish("b", json!({"text": "hi"}));
        let event = json!({"id": id, "channel": "b", "event": "e", "data": {"text": "hi"}});
        let response = poll.response();
        let cursor = text(&response.ok()["cursor"]).to_owned();
        assert_eq!(response.ok(), json!({"events": [event], "cursor": cursor, "gaps": []}));
        assert_eq!(response.header("etag"), Some(&*format!("\"{cursor}\"")));
        for stream in &mut streams {
            let mut record = stream.next();
            assert!(record.as_object_mut().unwrap().remove("cursor").is_some());
            assert_eq!(record, event);
        }
    });
}

#[test]
fn a_cursor_is_read_from_three_places() {
    let parkd = Parkd::start(4, "");
    let old = parkd.cursor("channel=a");
    parkd.publish("a", 1);
    let new = parkd.cursor("channel=a");
    parkd.publish("a", 2);
    let poll = |query: &str, header: &str| {
        let target = format!("/app/app-key/poll?channel=a&wait=0&last=9&{query}");
        data_of(&parkd.call(request("GET", &target, &[header], "")).ok())
    };
    assert_eq!(poll("", &format!("If-None-Match: \"{new}\"")), [2]);
    assert_eq!(poll("", &format!("If-None-Match: W/\"{new}\"")), [2]);
    assert_eq!(poll(&format!("cursor={new}"), &format!("If-None-Match: \"{old}\"")), [2]);
    assert_eq!(poll(&format!("cursor={old}"), &format!("Last-Event-ID: {new}")), [2]);
}

#[test]
fn a_conditional_poll_without_news_is_a_304_with_the_next_tag() {
    let parkd = Parkd::start(4, "");
    let mut connection = parkd.connect();
    let mut poll = |tag: &str| {
        let headers = [&*format!("If-None-Match: {tag}"), "Prefer: respond-async, WAIT = 0"];
        connection.call(request("GET", "/app/app-key/poll?channel=a", &headers, ""))
    };
    let response = poll(&format!("\"{}\"", parkd.cursor("channel=a")));
    assert_eq!((response.status, response.header("content-length")), (304, None));
    assert_eq!(response.header("preference-applied"), Some("wait=0"));
    parkd.publish("a", 1);
    assert_eq!(data_of(&poll(response.header("etag").unwrap()).ok()), [1]);
}

#[test]
fn a_cursor_survives_a_change_of_channels() {
    on_1_and_4_shards("", |parkd| {
        let cursor = parkd.cursor("channel=a&channel=b");
        for channel in ["a", "b", "c"] {
            parkd.publish(channel, channel);
        }
        let page = parkd.short_poll(&format!("channel=c&channel=b&cursor={cursor}"));
        assert_eq!((data_of(&page), &page["gaps"]), (vec!["b".into()], &json!([])));
    });
}

#[test]
fn last_counts_for_each_channel() {
    on_1_and_4_shards("", |parkd| {
        for (channel, n) in [("a", 1), ("b", 2), ("a", 3), ("a", 4)] {
            parkd.publish(channel, n);
        }
        let page = parkd.short_poll("channel=a&channel=b&channel=empty&last=2");
        assert_eq!(
            (data_of(&page), &page["gaps"]),
            (vec![2.into(), 3.into(), 4.into()], &json!([]))
        );
    });
}

#[test]
fn eviction_a_restart_and_a_bad_cursor_are_gaps() {
    let earlier_run = Parkd::start(1, "").cursor("channel=a");
    on_1_and_4_shards("history.events = 2", |parkd| {
        let overtaken = parkd.cursor("channel=a");
        let first = parkd.publish("a", 1);
        let just_in_time = parkd.cursor("channel=a");
        assert!(parkd.publish("a", 2) > first);
        parkd.publish("a", 3);
        assert_eq!(
            parkd.short_poll(&format!("channel=a&cursor={just_in_time}"))["gaps"],
            json!([])
        );

        for cursor in [&*overtaken, &earlier_run, "nonsense"] {
            let query = format!("channel=a&cursor={cursor}");
            let page = parkd.short_poll(&query);
            assert_eq!((data_of(&page), &page["gaps"]), (vec![2.into(), 3.into()], &json!(["a"])));
            for transport in STREAMING {
                let mut stream = parkd.subscribe(transport, &query);
                let gap = stream.next();
                assert_eq!((text(&gap["event"]), text(&gap["channel"])), ("parkd:gap", "a"));
                assert_eq!(stream.next()["data"], 2);
                let after_gap =
                    parkd.short_poll(&format!("channel=a&cursor={}", text(&gap["cursor"])));
                assert_eq!((data_of(&after_gap).len(), &after_gap["gaps"]), (2, &json!([])));
            }
        }
    });
}

#[test]
fn a_long_backlog_comes_in_pages() {
    let parkd = Parkd::start(4, "");
    let start = parkd.cursor("channel=a&channel=b");
    let sent: Vec<Value> = (0..200).map(|n| json!([n, "x".repeat(50_000)])).collect();
    for (data, channel) in sent.iter().zip(["a", "b", "b"].iter().cycle()) {
        parkd.publish(channel, data.clone());
    }
    let mut cursor = start.clone();
    let mut received = Vec::new();
    while received.len() < sent.len() {
        let page = parkd.short_poll(&format!("channel=a&channel=b&cursor={cursor}"));
        assert!((1..=6).contains(&data_of(&page).len()));
        received.extend(data_of(&page));
        cursor = text(&page["cursor"]).to_owned();
    }
    assert!(received == sent);

    // Ten megabytes, which is more than a subscriber may have queued.
    let mut stream = parkd.subscribe("ws", &format!("channel=a&channel=b&cursor={start}"));
    assert!(sent.iter().all(|data| stream.next()["data"] == *data));
}

#[test]
fn bad_parameters_are_named() {
    let parkd = Parkd::start(1, "");
    let channels = |count| (0..count).map(|n| format!("channel=c{n}&")).collect::<String>();
    for (query, cause) in [
        ("", "at least one channel"),
        ("channel=", "1 to 200 bytes"),
        ("channel=a%0Ab", "control characters"),
        ("channel=%ff", "UTF-8"),
        ("channel=a&last=-1", "`last`"),
        ("channel=a&wait=soon", "`wait`"),
        (&channels(101), "at most 100"),
    ] {
        parkd.get(&format!("/app/app-key/poll?{query}")).assert_error(400, cause);
    }
    parkd.short_poll(&channels(100));
    parkd.get("/app/nope/sse?channel=a").assert_error(404, "no app");
    parkd.get("/app/app-key/ws?channel=a").assert_error(426, "upgrade");
}

#[test]
fn responses_tell_proxies_not_to_cache_or_buffer() {
    let parkd = Parkd::start(1, "");
    for (transport, content_type) in
        [("sse", "text/event-stream; charset=utf-8"), ("stream", "application/x-ndjson")]
    {
        let response = parkd.get(&format!("/app/app-key/{transport}?channel=a"));
        assert_eq!(response.header("content-type"), Some(content_type));
        assert_eq!(response.header("x-accel-buffering"), Some("no"));
        assert_eq!(response.header("cache-control"), Some("no-store, no-cache, no-transform"));
    }
}

#[test]
fn a_client_that_leaves_is_freed_at_once() {
    on_1_and_4_shards("", |parkd| {
        let idle = parkd.open_files();
        let mut polls: Vec<_> = (0..50).map(|_| parkd.connect()).collect();
        polls
            .iter_mut()
            .for_each(|poll| _ = poll.send(get("/app/app-key/poll?channel=a&wait=110")));
        let streams = STREAMING.map(|transport| parkd.subscribe(transport, "channel=a"));
        eventually(|| parkd.open_files() == idle + 53);
        drop((polls, streams));
        eventually(|| parkd.open_files() == idle);
    });
}

#[test]
fn termination_answers_polls_and_ends_streams() {
    let mut parkd = Parkd::start(4, "");
    let mut poll = parkd.connect();
    // The answer to the first request shows that the second, sent with it, has been read.
    poll.call(get("/health") + &get("/app/app-key/poll?channel=a&wait=110")).ok();
    let mut stream = parkd.subscribe("sse", "channel=a");
    let mut pusher = parkd.pusher();

    parkd.signal(Signal::TERM);
    assert!(poll.response().ok()["cursor"].is_string());
    assert_eq!(stream.next()["event"], "parkd:closed");
    assert_eq!(pusher.socket.close_reason().0, 4200);
    assert!(parkd.wait().success());
}

#[test]
fn subscribers_that_share_one_of_their_channels_each_get_their_own_cursors() {
    let parkd = Parkd::start(1, "");
    let queries = ["channel=a&channel=x", "channel=y&channel=a", "channel=z&channel=a&channel=w"];
    for transport in ["ws", "sse", "stream"] {
        let streams = queries.map(|query| parkd.subscribe(transport, query));
        let batch = [0, 1, 2].map(|n| json!({"channel": "a", "event": "e", "data": n}));
        parkd.api("POST", "/events/batch", &json!(batch).to_string()).ok();
        for (mut stream, query) in streams.into_iter().zip(queries) {
            for n in 0..3 {
                let record = stream.next();
                assert_eq!(record["data"], n);
                let cursor = record["cursor"].as_str().unwrap();
                let rest = parkd.short_poll(&format!("{query}&cursor={cursor}"));
                assert_eq!(
                    json!([data_of(&rest), rest["gaps"]]),
                    json!([Vec::from_iter(n + 1..3), []])
                );
            }
        }
    }
}

#[test]
fn a_refusal_names_the_channel_that_is_at_fault() {
    let parkd = Parkd::start(4, &app("quotas.members = 1\nquotas.channels = 2"));
    let mut member = parkd.pusher();
    member.join("presence-full", "other");
    let refusal = |channels: Value, token: &str| {
        let body = json!({"channels": channels, "auth_token": token}).to_string();
        let answer = parkd.call(request("POST", "/app/app-key/poll", &[], &body)).json();
        json!([answer["code"], answer["channel"]])
    };
    let token = member_token("me");
    assert_eq!(refusal(json!(["a", {"name": "b", "filter": 1}]), ""), json!([400, "b"]));
    assert_eq!(refusal(json!(["a", "b", "c"]), ""), json!([400, "c"]));
    assert_eq!(refusal(json!(["a", "private-b"]), ""), json!([401, "private-b"]));
    assert_eq!(refusal(json!(["a", "private-b"]), &token), json!([403, "private-b"]));
    assert_eq!(refusal(json!(["a", "presence-full"]), &token), json!([429, "presence-full"]));
    assert_eq!(refusal(json!(["a", "private-b"]), "not.a.token"), json!([401, null]));
}
