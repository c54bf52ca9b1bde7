use crate::support::nats::NatsCluster;
use serde_json::json;

use crate::support::client::{Socket, inner};
use crate::support::credentials::member_token;
use crate::support::endpoint::Endpoint;
use crate::support::http::{BEARER, data_of, event, publish, request, resume_headers, text};
use crate::support::process::{Parkd, app, eventually, mount};
use crate::support::redis::{Redis, flag_for, node};

/// Runs on one Redis, and on three NATS servers.
pub fn on_each_backend(test: impl Fn(&str)) {
    test(&Redis::start("").url());
    test(&NatsCluster::start().url());
}

/// Runs on two nodes of each backend, and of a Redis Cluster.
fn on_both(config: &str, test: impl Fn(&Parkd, &Parkd)) {
    let on_two_nodes = |url: &str| test(&node(url, config), &node(url, config));
    on_each_backend(on_two_nodes);
    on_two_nodes(&Redis::cluster()[1].url());
}

#[test]
fn history_and_cursors_are_the_same_on_every_node() {
    let consuming = mount("golongpoll", "prefix = '/once'\ndelete_after_first_retrieval = true");
    let config = format!(
        "history.events = 5\n{}{}{consuming}",
        mount("push-stream", ""),
        mount("golongpoll", "")
    );
    on_both(&config, |a, b| {
        let query: String = (0..6).map(|n| format!("channel=c{n}&")).collect();
        let cursor = a.cursor(&query);
        let first = a.get("/poll/c0/c1/c2/c3/c4/c5");
        let mut stream = b.subscribe("ws", &query);
        let ids: Vec<_> = (0..6).map(|n| [a, b][n % 2].publish(&format!("c{n}"), n)).collect();
        let mut seen: Vec<_> = (0..6).map(|_| text(&stream.next()["id"]).to_owned()).collect();
        seen.sort();
        assert_eq!(seen, ids);
        assert_eq!(data_of(&b.short_poll(&format!("{query}cursor={cursor}"))), [0, 1, 2, 3, 4, 5]);
        assert_eq!(
            b.call(request("GET", "/lp/c0/c1/c2/c3/c4/c5", &[&resume_headers(&first)], "")).body,
            "012345"
        );
        assert_eq!(data_of(&b.get("/events?timeout=1&category=c1&since_time=0").ok()), [1]);
        assert_eq!(data_of(&a.api("GET", "/events/log", "").ok()), [5, 4, 3, 2, 1, 0]);

        (10..16).for_each(|n| _ = b.publish("c0", n));
        eventually(|| data_of(&a.short_poll("channel=c0&last=1")) == [15]);
        let page = a.short_poll(&format!("channel=c0&cursor={cursor}"));
        assert_eq!((&page["gaps"], data_of(&page).len()), (&json!(["c0"]), 5));
        assert_eq!(a.api("GET", "/channels/c0/events?count=2", "").ok()["data"][1]["data"], 14);

        let keyed = r#"{"channel":"k}{","event":"e","data":1,"idempotency_key":"once"}"#;
        assert_eq!(a.api("POST", "/events", keyed).ok(), b.api("POST", "/events", keyed).ok());
        assert_eq!(data_of(&a.get("/once/events?timeout=1&category=k}{&since_time=0").ok()), [1]);
        assert!(
            b.get("/once/events?timeout=1&category=k}{&since_time=0").ok()["timeout"].is_string()
        );

        let mut raw = Socket::connect(a.address, "/ws/c1");
        assert_eq!(
            [1, 9]
                .map(|n| b.call(request("DELETE", &format!("/pub?id=c{n}"), &[BEARER], "")).status),
            [200, 404]
        );
        assert_eq!(raw.text(), "Channel deleted");
        std::thread::scope(|scope| {
            for node in [a, b, a, b] {
                scope.spawn(|| {
                    (0..10).for_each(|_| {
                        _ = node
                            .api("POST", "/users/7/props", r#"[{"op":"add","key":"n","value":1}]"#)
                            .ok()
                    })
                });
            }
        });
        assert_eq!(a.api("GET", "/users/7/props", "").ok()["props"]["n"], 40);
    });
}

#[test]
fn a_backends_cursor_holds_on_another_node_and_occupies_no_channel() {
    let endpoint = Endpoint::start(0);
    on_both(&(app("") + &endpoint.config("channel_prefix = 'hooked'")), |a, b| {
        a.publish("used", "before");
        a.backend_cursor("channel=hooked-unread");
        let query = "channel=used&channel=empty&channel=quiet";
        let cursor = b.backend_cursor(query);
        a.publish("used", 1);
        a.publish("empty", 2);
        let page = a.short_poll(&format!("{query}&cursor={cursor}"));
        assert_eq!((data_of(&page), &page["gaps"]), (vec![json!(1), json!(2)], &json!([])));

        let _subscriber = a.subscribe("ws", "channel=hooked-read");
        assert_eq!(endpoint.next()["channel"], "hooked-read");
    });
}

#[test]
fn presence_users_and_webhooks_span_the_nodes() {
    let endpoint = Endpoint::start(0);
    let config = app("client_events = true\nsubscription_count = true\nquotas.members = 2")
        + &endpoint.config("channel_prefix = 'presence'");
    on_both(&config, |a, b| {
        let mut first = a.pusher();
        let mut twin = b.pusher();
        let mut second = b.pusher();
        first.join("presence-a", 1);
        twin.join("presence-a", 1);
        assert_eq!(inner(&second.join("presence-a", 2))["presence"]["ids"], json!(["1", "2"]));
        assert_eq!(inner(&first.next())["user_id"], "2");
        a.get(&format!("/app/app-key/poll?channel=presence-a&auth_token={}", member_token("3")))
            .assert_error(429, "members");
        second.trigger("presence-a", json!(1));
        assert_eq!(first.next()["user_id"], "2");
        second.assert_quiet();
        let list = json!({"channels": {"presence-a": {"user_count": 2}}});
        assert_eq!(
            a.signed("GET", "/channels?filter_by_prefix=presence-&info=user_count", "").ok(),
            list
        );
        drop((first, twin));
        assert_eq!(second.next()["event"], "pusher_internal:member_removed");
        drop(second);
        let mut hooks = [(); 7].map(|()| text(&endpoint.next()["name"]).to_owned());
        hooks.sort();
        let expected = "channel_occupied channel_vacated client_event member_added member_added member_removed member_removed";
        assert_eq!(hooks.join(" "), expected);

        let mut watcher = a.pusher();
        let mut user = b.pusher();
        watcher.sign_in(json!({"id": "w", "watchlist": ["u"]}));
        watcher.next();
        user.sign_in(json!({"id": "u"}));
        assert_eq!(inner(&watcher.next())["events"][0]["name"], "online");
        a.publish("cache-a", "kept");
        assert_eq!(user.subscribe("cache-a").next()["data"], "kept");
        watcher.subscribe("cache-a");
        while inner(&user.next())["subscription_count"] != 2 {}
        a.api("POST", "/users/u/terminate_connections", "").ok();
        assert_eq!(user.socket.close_reason().0, 4009);
        assert!(endpoint.requests.try_recv().is_err());
    });
}

#[test]
fn quotas_and_rates_are_shared() {
    on_each_backend(share_quotas_and_rates);
}

fn share_quotas_and_rates(url: &str) {
    let config = app("quotas.connections = 2\nrates.events = '10/h'");
    let a = node(url, &config);
    let b = node(url, &config);
    let connections = || b.api("GET", "/connections", "").ok()["connections"].clone();
    let mut clients = vec![a.pusher()];
    eventually(|| connections() == 1);
    (0..9).for_each(|n| _ = a.publish("a", n));
    clients.push(a.pusher());
    eventually(|| connections() == 2);
    assert_eq!(Socket::connect(b.address, "/app/app-key").close_reason().0, 4004);
    assert_eq!([(); 2].map(|()| b.call(publish(&event("a", 1))).status), [200, 429]);
}

#[test]
fn a_node_hears_only_its_channels_and_keys_expire() {
    let redis = Redis::start("");
    let parkd = node(&format!("{}/0?prefix=mine", redis.url()), "history.ttl = '1s'");
    parkd.publish("unheard", 1);
    let stream = parkd.subscribe("sse", "channel=heard");
    assert_eq!(redis.cli("PUBSUB SHARDCHANNELS"), "mine:1:{app-id/heard}:0");
    let id = redis.cli("HKEYS mine:1:nodes");
    drop(stream);
    eventually(|| redis.cli("KEYS mine:1:*") == "mine:1:nodes");
    // Only the leases and the proof stay. Redis counts an expired key until it has removed it.
    eventually(|| redis.cli("DBSIZE") == "2");
    parkd.publish("unheard", 2);
    assert_eq!(redis.cli("HKEYS mine:1:nodes"), id, "the node had to reconnect");
}

/// Entries as format 1 stores them, which later versions have to read.
#[test]
fn keys_of_format_1_are_read() {
    let redis = Redis::start("");
    let parkd = node(&redis.url(), "");
    let server = redis.cli("INFO server").split("run_id:").nth(1).unwrap()[..16].to_owned();
    let script = format!(
        "redis.call('HSET','parkd:1:{{app-id/a}}:log','server','{server}','state',struct.pack('<dddddddd',5,2e15,5,1,2,1,250,1e15),\
         1,struct.pack('<dI4BBI4c1I4c2BI4',2e15,1,0,0,1,'e',2,'42',0,0))"
    );
    assert_eq!(redis.cli(&format!("EVAL {script} 0")), "");
    let expected = json!([{"id": "2000000000000000", "channel": "a", "event": "e", "data": 42}]);
    assert_eq!(parkd.short_poll("channel=a&last=9")["events"], expected);
    assert_eq!(parkd.publish("a", 1), "2000000000000001");
}

#[test]
fn the_nodes_clocks_do_not_matter() {
    on_each_backend(|url| ["1h", "2d"].iter().for_each(|span| publish_with_clocks_off(url, span)));
}

fn publish_with_clocks_off(url: &str, span: &str) {
    let folders = std::fs::read_dir("/usr/lib")
        .unwrap()
        .map(|entry| entry.unwrap().path().join("faketime/libfaketimeMT.so.1"));
    let library = folders.into_iter().find(|path| path.exists()).unwrap();
    let [ahead, behind] = ["+", "-"].map(|sign| {
        let parkd = Parkd::start_with("", |command| {
            command
                .args([flag_for(url), url])
                .env("LD_PRELOAD", &library)
                .env("FAKETIME", format!("{sign}{span}"))
                .env("DONT_FAKE_MONOTONIC", "1");
        });
        parkd.await_ready();
        parkd
    });
    assert_ne!(
        ahead.get("/health").header("date").unwrap()[..19],
        behind.get("/health").header("date").unwrap()[..19]
    );
    let cursors =
        [ahead.cursor(&format!("channel={span}")), behind.cursor(&format!("channel={span}"))];
    let ids: Vec<_> = (0..4).map(|n| [&ahead, &behind][n % 2].publish(span, n)).collect();
    assert!(ids.is_sorted(), "{ids:?}");
    for (node, cursor) in [&behind, &ahead].into_iter().zip(cursors) {
        let page = || node.short_poll(&format!("channel={span}&cursor={cursor}"));
        eventually(|| data_of(&page()).len() == 4);
        assert_eq!(json!([data_of(&page()), page()["gaps"]]), json!([[0, 1, 2, 3], []]));
    }
}

/// A node reads each of its logs again after 40 s, while the other goes on publishing.
#[test]
fn a_routine_refresh_loses_nothing_on_a_channel_without_history() {
    let redis = Redis::start("");
    let [reader, writer] = [(); 2].map(|()| node(&redis.url(), "history.events = 0"));
    let mut stream = reader.subscribe("ws", "channel=a");
    let mut connection = writer.connect();
    let batch = json!({"batch": vec![json!({"channel": "a", "event": "e", "data": 1}); 10]});
    let batch = request("POST", "/apps/app-id/batch_events", &[BEARER], &batch.to_string());
    let started = std::time::Instant::now();
    while started.elapsed().as_secs() < 42 {
        connection.call(&batch).ok();
        (0..10).for_each(|_| assert_eq!(stream.next()["event"], "e"));
    }
}

/// The position is one number for all channels, and each poll goes to the other node.
#[test]
fn a_single_number_resumes_several_channels_that_two_nodes_feed() {
    const EVENTS: usize = 150;
    on_both(&format!("history.events = 1000\n{}", mount("push-stream", "")), |a, b| {
        let target = "/poll/c0/c1/c2/c3";
        let _keepers =
            [a, b].map(|it| it.subscribe("sse", "channel=c0&channel=c1&channel=c2&channel=c3"));
        let mut position = resume_headers(&a.get(target));
        let mut next = [0; 4];
        std::thread::scope(|scope| {
            for (channel, node) in [a, b, a, b].into_iter().enumerate() {
                let publish =
                    move |n| node.publish(&format!("c{channel}"), format!("{channel}:{n};"));
                scope.spawn(move || (0..EVENTS).for_each(|n| _ = publish(n)));
            }
            for node in [a, b].iter().cycle() {
                let page = node.call(request("GET", "/lp/c0/c1/c2/c3", &[&position], ""));
                position = resume_headers(&page);
                for (channel, n) in page.body.split(';').filter_map(|it| it.split_once(':')) {
                    let expected = &mut next[channel.parse::<usize>().unwrap()];
                    assert_eq!(n, expected.to_string(), "on channel {channel}");
                    *expected += 1;
                }
                if next == [EVENTS; 4] {
                    break;
                }
            }
        });
    });
}

#[test]
fn a_key_holds_on_every_node_after_many_more() {
    on_both("history.events = 3", |a, b| {
        let publish = |node: &Parkd, n: usize| {
            let body = json!({"channel": "a", "event": "e", "data": n, "idempotency_key": n});
            node.api("POST", "/events", &body.to_string()).ok()
        };
        let firsts: Vec<_> = (0..50).map(|n| publish([a, b][n % 2], n)).collect();
        let retries: Vec<_> = (0..50).map(|n| publish([b, a][n % 2], n)).collect();
        assert_eq!(firsts, retries);
        assert_eq!(data_of(&b.short_poll("channel=a&last=9")), [47, 48, 49]);
    });
}
