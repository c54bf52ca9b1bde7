use std::net::TcpListener;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::json;

use crate::support::client::Socket;
use crate::support::endpoint::Endpoint;
use crate::support::http::{BEARER, request};
use crate::support::process::{Parkd, app, eventually};

#[test]
fn every_kind_arrives_in_order_and_a_brief_absence_is_passed_over() {
    let endpoint = Endpoint::start(0);
    let parkd = Parkd::start(4, &(app("client_events = true") + &endpoint.config("")));
    let channel = "presence-cache-a";
    let mut client = parkd.pusher();
    client.sign_in(json!({"id": "unseen"}));
    client.join(channel, 7);
    assert_eq!(endpoint.next(), json!({"name": "channel_occupied", "channel": channel}));
    assert_eq!(
        endpoint.next(),
        json!({"name": "member_added", "channel": channel, "user_id": "7"})
    );
    assert_eq!(endpoint.next(), json!({"name": "cache_miss", "channel": channel}));

    parkd.publish(channel, 1);
    drop(client);
    let mut client = parkd.pusher();
    client.join(channel, 7);
    client.next();
    client.trigger(channel, json!({"x": 1}));
    let expected = json!({"name": "client_event", "channel": channel, "event": "client-e", "data": r#"{"x":1}"#, "socket_id": client.id, "user_id": "7"});
    assert_eq!(endpoint.next(), expected);
    drop(client);
    assert_eq!(
        endpoint.next(),
        json!({"name": "member_removed", "channel": channel, "user_id": "7"})
    );
    assert_eq!(endpoint.next(), json!({"name": "channel_vacated", "channel": channel}));
}

#[test]
fn endpoints_are_filtered_retried_and_independent() {
    let flaky = Endpoint::start(2);
    let choosy = Endpoint::start(0);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = [
        app("subscription_count = true"),
        format!("[[apps.webhooks]]\nurl = 'http://{}'\n", silent.local_addr().unwrap()),
        flaky.config("events = ['channel_occupied']\nchannel_suffix = '-a'"),
        choosy.config("events = ['subscription_count']\nchannel_prefix = 'y'"),
    ];
    let parkd = Parkd::start(4, &config.concat());
    let mut clients = [parkd.pusher(), parkd.pusher()];
    clients[0].subscribe("x-a");
    clients[1].subscribe("y-b");
    assert_eq!(
        choosy.next(),
        json!({"name": "subscription_count", "channel": "y-b", "subscription_count": 1})
    );
    for _ in 0..3 {
        assert_eq!(flaky.next(), json!({"name": "channel_occupied", "channel": "x-a"}));
    }
    assert!(choosy.requests.try_recv().is_err());
}

#[test]
fn events_are_batched_and_an_overflow_is_counted() {
    let endpoint = Endpoint::start(0);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let dead = format!("[[apps.webhooks]]\nurl = 'http://{}'\n", silent.local_addr().unwrap());
    let config = app("client_events = true")
        + &endpoint.config("events = ['client_event']\nbatch = '500ms'")
        + &dead;
    let parkd = Parkd::start(1, &config);
    let mut client = parkd.pusher();
    client.subscribe("private-a");
    let mut received = Vec::new();
    let mut requests = 0;
    for round in 0..5 {
        (0..1000).for_each(|n| client.trigger("private-a", json!(1000 * round + n)));
        while received.len() < 1000 * (round + 1) {
            received.extend(endpoint.batch().into_iter().map(|event| event["data"].clone()));
            requests += 1;
        }
    }
    assert_eq!(received, (0..5000).map(|n| n.to_string()).collect::<Vec<_>>());
    assert!(requests < 100);
    let stats = parkd.call(request("GET", "/stats", &[BEARER], "")).ok();
    assert!(stats["apps"]["app-id"]["webhooks"][1]["overflowed"].as_u64() > Some(900), "{stats}");
}

#[test]
fn a_reload_during_an_outage_keeps_the_order_and_one_connection() {
    let endpoint = Endpoint::start(usize::MAX);
    let config = |limit| {
        format!("limits.data = {limit}\n")
            + &app("client_events = true")
            + &endpoint.config("events = ['client_event']")
    };
    let parkd = Parkd::start(1, &config(1000));
    let mut client = parkd.pusher();
    client.subscribe("private-a");
    client.trigger("private-a", json!(1));
    client.trigger("private-a", json!(2));
    assert_eq!(endpoint.next()["data"], "1");
    parkd.reload(&config(10));
    eventually(|| {
        parkd.api("POST", "/events", &crate::support::http::event("b", "x".repeat(20))).status
            == 413
    });
    client.trigger("private-a", json!(3));
    endpoint.failures.store(0, SeqCst);
    let mut seen = vec![json!("1")];
    while seen.last() != Some(&json!("3")) {
        seen.push(endpoint.next()["data"].clone());
        seen.dedup();
    }
    assert_eq!(seen, ["1", "2", "3"]);
    assert_eq!(endpoint.connections.load(SeqCst), 1);
}

#[test]
fn a_thousand_dead_endpoints_take_one_thread_and_delay_no_other() {
    let endpoint = Endpoint::start(0);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let dead = |n| {
        let address = silent.local_addr().unwrap();
        format!(
            "[[apps]]\nid = 'a{n}'\nkey = 'k{n}'\nsecret = 's'\nwebhooks = [{{ url = 'http://{address}/{n}' }}]\n"
        )
    };
    let config = (0..1000).map(dead).collect::<String>() + &app("") + &endpoint.config("");
    let parkd = Parkd::start(1, &config);
    let _clients: Vec<_> = (0..1000)
        .map(|n| Socket::connect(parkd.address, &format!("/app/k{n}/ws?channel=a")))
        .collect();
    parkd.pusher().subscribe("a");
    assert_eq!(endpoint.next()["name"], "channel_occupied");

    assert!(std::fs::read_dir(format!("/proc/{}/task", parkd.pid())).unwrap().count() < 10);
    assert!(parkd.open_files() < 1000 + 300);
}

#[test]
fn one_clients_events_neither_push_out_nor_hold_up_the_webhooks_of_other_channels() {
    let endpoint = Endpoint::start(0);
    let config = app("client_events = true") + &endpoint.config("");
    let parkd = Parkd::start(1, &config);
    let mut loud = parkd.pusher();
    loud.subscribe("private-a");
    (0..9000).for_each(|n| loud.trigger("private-a", json!(n)));
    // This is answered once all the events have been taken.
    loud.subscribe("last");
    let mut quiet = parkd.pusher();
    (0..20).for_each(|n| _ = quiet.subscribe(&format!("quiet{n}")));
    let stats = parkd.call(request("GET", "/stats", &[BEARER], "")).ok();
    let delivered = stats["apps"]["app-id"]["webhooks"][0]["delivered"].as_u64().unwrap();

    let (mut all, mut occupied) = (0, 0);
    while occupied < 22 {
        let events = endpoint.batch();
        all += events.len() as u64;
        occupied += events.iter().filter(|event| event["name"] == "channel_occupied").count();
    }
    assert!(
        all < delivered + 1000,
        "they came after {all} events, of which {delivered} were early"
    );
}

#[test]
fn one_clients_events_leave_room_for_those_of_another_on_its_channel() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let hook = format!("[[apps.webhooks]]\nurl = 'http://{}'\n", silent.local_addr().unwrap());
    let parkd = Parkd::start(1, &(app("client_events = true") + &hook));
    let overflowed_after = |count: usize| {
        let mut client = parkd.pusher();
        client.subscribe("private-a");
        (0..count).for_each(|n| client.trigger("private-a", json!(n)));
        client.assert_quiet();
        let stats = parkd.call(request("GET", "/stats", &[BEARER], "")).ok();
        stats["apps"]["app-id"]["webhooks"][0]["overflowed"].as_u64().unwrap()
    };
    let of_flood = overflowed_after(5000);
    assert!(of_flood > 0);
    assert_eq!(overflowed_after(100), of_flood);
}
