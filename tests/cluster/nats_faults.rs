//! What operators and accidents do to NATS.

use crate::support::credentials::member_token;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::load::{CHANNELS, CONFIG, Load, Outcome, kill_and_pause_nodes};
use crate::outages::lose_two_nodes;
use crate::support::endpoint::Endpoint;
use crate::support::http::{data_of, event, publish, text};
use crate::support::nats::{JETSTREAM, Nats, NatsClient, NatsCluster, copy_folder};
use crate::support::process::{app, eventually};
use crate::support::redis::node;

fn under_load(url: &str, trouble: impl FnOnce(&Load)) -> Outcome {
    Load::run(|_| node(url, CONFIG), trouble)
}

#[test]
fn failing_nodes_and_planned_elections_lose_nothing() {
    let cluster = NatsCluster::start();
    let outcome = under_load(&cluster.url(), |load| {
        kill_and_pause_nodes(load);
        for _ in 0..3 {
            let leader = &cluster.0[cluster.await_leader()];
            eventually(|| {
                leader.api("STREAM.LEADER.STEPDOWN.parkd-1", json!({}))["success"] == true
            });
            load.recover();
        }
    });
    outcome.assert_seamless();
}

#[test]
fn killing_each_server_in_turn_loses_nothing() {
    let mut cluster = NatsCluster::start();
    let outcome = under_load(&cluster.url(), |load| {
        let first = cluster.await_leader();
        for index in [first, (first + 1) % 3, (first + 2) % 3] {
            cluster.0[index].kill();
            load.go_on();
            load.recover();
            cluster.0[index].restart();
            cluster.await_leader();
        }
    });
    outcome.assert_seamless();
}

#[test]
#[ignore = "slow"]
fn a_paused_leader_and_a_restart_of_all_servers_lose_nothing() {
    let mut cluster = NatsCluster::start();
    let outcome = under_load(&cluster.url(), |load| {
        let leader = &cluster.0[cluster.await_leader()];
        leader.signal(Signal::STOP);
        load.go_on();
        load.recover();
        leader.signal(Signal::CONT);
        cluster.await_leader();
        cluster.0.iter_mut().for_each(Nats::stop);
        cluster.0.iter_mut().for_each(Nats::restart);
    });
    outcome.assert_seamless();
}

/// A joint power failure takes the servers back to what they had synced.
#[test]
#[ignore = "slow"]
fn three_servers_that_go_back_to_older_files_are_a_gap() {
    let mut cluster = NatsCluster::start();
    let outcome = under_load(&cluster.url(), |load| go_back(&mut cluster.0, load));
    assert!(outcome.lost > 0 && outcome.closed == 3, "{outcome:?}");
}

#[test]
fn a_server_that_goes_back_to_older_files_is_a_gap() {
    let mut server = [Nats::start(JETSTREAM)];
    let outcome = under_load(&server[0].url(), |load| go_back(&mut server, load));
    assert!(outcome.lost > 0 && outcome.closed == 3, "{outcome:?}");
}

fn go_back(servers: &mut [Nats], load: &Load) {
    let older = |server: &Nats| server.store().with_extension("older");
    servers.iter_mut().for_each(Nats::stop);
    servers.iter().for_each(|server| copy_folder(&server.store(), &older(server)));
    servers.iter_mut().for_each(Nats::restart);
    load.go_on();
    load.recover();
    servers.iter_mut().for_each(Nats::kill);
    servers.iter().for_each(|server| copy_folder(&older(server), &server.store()));
    servers.iter_mut().for_each(Nats::restart);
}

#[test]
fn a_stream_that_is_purged_or_deleted_is_a_gap() {
    for operation in ["STREAM.PURGE.parkd-1", "STREAM.DELETE.parkd-1"] {
        let cluster = NatsCluster::start();
        let outcome = under_load(&cluster.url(), |_| {
            assert_eq!(cluster.0[0].api(operation, json!({}))["success"], true);
        });
        assert!(outcome.lost > 0 && outcome.gaps >= CHANNELS.len(), "{outcome:?}");
    }
}

#[test]
fn a_record_that_vanishes_from_the_middle_or_the_end_is_a_gap() {
    let server = Nats::start(JETSTREAM);
    let writer = node(&server.url(), "");
    let publish_and_lose = |channel: &str, data: u32| {
        writer.publish(channel, data);
        let query = json!({"last_by_subj": "parkd.1.store.channel.*.*.events"});
        let sequence = &server.api("STREAM.MSG.GET.parkd-1", query)["message"]["seq"];
        json!({"seq": sequence, "no_erase": true})
    };
    let delete =
        |which| assert_eq!(server.api("STREAM.MSG.DELETE.parkd-1", which)["success"], true);
    let read = |channel: &str, cursor: &str| {
        let page =
            node(&server.url(), "").short_poll(&format!("channel={channel}&cursor={cursor}"));
        json!([page["gaps"], data_of(&page)])
    };

    let cursor = writer.cursor("channel=middle");
    writer.publish("middle", 1);
    let lost = publish_and_lose("middle", 2);
    writer.publish("middle", 3);
    delete(lost);
    assert_eq!(read("middle", &cursor), json!([["middle"], [3]]));

    let cursor = writer.cursor("channel=end");
    writer.publish("end", 1);
    delete(publish_and_lose("end", 2));
    writer.publish("end", 3);
    assert_eq!(read("end", &cursor)[0], json!(["end"]));
}

#[test]
fn without_a_quorum_publishes_are_refused_and_connections_stay() {
    let mut cluster = NatsCluster::start();
    let parkd = node(&cluster.url(), "");
    let mut stream = parkd.subscribe("ws", "channel=a");
    let mut member = parkd.pusher();
    member.join("presence-a", 1);
    let survivor = cluster.await_leader();
    let others = [(survivor + 1) % 3, (survivor + 2) % 3];
    others.iter().for_each(|&index| cluster.0[index].kill());

    let refusal = parkd.call(publish(&event("b", 0)));
    refusal.assert_error(503, "NATS");
    assert_eq!(refusal.header("retry-after"), Some("1"));
    eventually(|| parkd.get("/ready").status == 503);
    assert_eq!(parkd.metric("parkd_nats_up"), 0.0);
    parkd.get("/health").ok();

    cluster.0[others[0]].restart();
    parkd.await_ready();
    eventually(|| parkd.call(publish(&event("b", 0))).status == 200);
    parkd.publish("a", 1);
    let mut records = std::iter::repeat_with(|| stream.next());
    let record = records.find(|record| record["event"] != "parkd:heartbeat").unwrap();
    assert_eq!(record["data"], 1);
    member.assert_quiet();
    assert_eq!(parkd.api("GET", "/channels/presence-a", "").ok()["user_count"], 1);
}

#[test]
fn a_dead_nodes_members_leave_once_and_a_paused_nodes_come_back() {
    lose_two_nodes(&NatsCluster::start().url());
}

#[test]
fn a_dead_nodes_channels_are_vacated_although_no_other_node_uses_them() {
    let server = Nats::start(JETSTREAM);
    let endpoint = Endpoint::start(0);
    let config = app("") + &endpoint.config("events = ['member_removed', 'channel_vacated']");
    let [killed, _others @ ..] = [(); 3].map(|()| node(&server.url(), &config));
    let mut client = killed.pusher();
    client.subscribe("a").join("presence-a", 1);
    killed.signal(Signal::KILL);
    thread::sleep(Duration::from_secs(8));
    let mut hooks = [(); 3].map(|()| {
        let hook = endpoint.next();
        format!("{} {}", text(&hook["name"]), text(&hook["channel"]))
    });
    hooks.sort();
    assert_eq!(
        hooks,
        ["channel_vacated a", "channel_vacated presence-a", "member_removed presence-a"]
    );
    assert!(endpoint.requests.try_recv().is_err());
}

#[test]
fn a_cursor_outlives_all_nodes_unless_nats_restarts_meanwhile() {
    let mut server = Nats::start(JETSTREAM);
    let url = server.url();
    let first = node(&url, "");
    let query = format!("channel=a&cursor={}", first.cursor("channel=a"));
    first.publish("a", 1);
    let read = || {
        let page = node(&url, "").short_poll(&query);
        json!([page["gaps"], data_of(&page)])
    };

    server.stop();
    server.restart();
    eventually(|| first.call(publish(&event("b", 0))).status == 200);
    assert_eq!(read(), json!([[], [1]]));
    drop(first);
    assert_eq!(read(), json!([[], [1]]));
    server.stop();
    server.restart();
    assert_eq!(read(), json!([["a"], [1]]));
}

/// The server cuts off a client that has this much waiting, and the events are beyond any history.
#[test]
fn a_paused_node_is_given_every_event_that_it_has_missed() {
    let server = Nats::start(&format!("{JETSTREAM}\nmax_pending: 2MB"));
    let [reader, writer] = [(); 2].map(|()| node(&server.url(), "history.events = 0"));
    let mut stream = reader.subscribe("ws", "channel=a");
    reader.signal(Signal::STOP);
    let filler = "x".repeat(9000);
    for n in 0..1500 {
        writer.publish(&format!("other-{}", n % 3), &*filler);
        if n % 5 == 0 {
            writer.publish("a", n / 5);
        }
    }
    reader.signal(Signal::CONT);
    (0..300).for_each(|n| assert_eq!(stream.next()["data"], n));
}

#[test]
fn a_write_that_is_repeated_on_a_new_stream_leaves_the_history_readable() {
    let server = Nats::start(JETSTREAM);
    let writer = node(&server.url(), "");
    (0..100).for_each(|n| _ = writer.publish("old", n));
    server.api("STREAM.DELETE.parkd-1", json!({}));
    eventually(|| writer.call(publish(&event("new", 0))).status == 200);
    let cursor = writer.cursor("channel=new");
    writer.publish("new", 1);
    let page = node(&server.url(), "").short_poll(&format!("channel=new&cursor={cursor}"));
    assert_eq!(json!([page["gaps"], data_of(&page)]), json!([[], [1]]));
}

#[test]
fn a_purge_is_noticed_on_a_quiet_cluster_and_the_members_are_put_back() {
    let server = Nats::start(JETSTREAM);
    let parkd = node(&server.url(), "");
    let mut stream =
        parkd.subscribe("sse", &format!("channel=presence-a&auth_token={}", member_token("1")));
    assert_eq!(stream.next()["event"], "parkd:members");
    server.api("STREAM.PURGE.parkd-1", json!({}));
    assert_eq!(stream.next()["event"], "parkd:gap");
    let other = node(&server.url(), "");
    eventually(|| other.api("GET", "/channels/presence-a", "").ok()["user_count"] == 1);
}

#[test]
fn a_backup_that_is_restored_while_no_node_runs_is_one_gap() {
    let server = Nats::start(JETSTREAM);
    let first = node(&server.url(), "");
    let cursor = first.cursor("channel=a");
    first.publish("a", 1);
    let backup = server.back_up();
    first.publish("a", 2);
    drop(first);
    server.restore(&backup);

    let second = node(&server.url(), "");
    second.publish("a", 3);
    let page = second.short_poll(&format!("channel=a&cursor={cursor}"));
    assert_eq!(json!([page["gaps"], data_of(&page)]), json!([["a"], [1, 3]]));
    drop(second);
    let query = format!("channel=a&cursor={}", text(&page["cursor"]));
    assert_eq!(node(&server.url(), "").short_poll(&query)["gaps"], json!([]));
}

#[test]
fn a_mirror_that_holds_less_is_not_believed() {
    let server = Nats::start(JETSTREAM);
    let first = node(&server.url(), "");
    let mut members = [(); 4].map(|()| first.pusher());
    (0..3).for_each(|user| _ = members[user].join("presence-a", user));
    // Like a mirror with a `max_age`, this one lacks the older messages.
    let start = server.stream_info()["state"]["last_seq"].as_u64().unwrap() + 1;
    let source = json!({"name": "parkd-1", "opt_start_seq": start});
    let mirror =
        json!({"name": "b", "mirror": source, "mirror_direct": true, "allow_direct": true});
    assert_eq!(server.api("STREAM.CREATE.b", mirror)["config"]["name"], "b");
    members[3].join("presence-a", 3);
    eventually(|| {
        let mut client = NatsClient::connect(server.port).unwrap();
        client.send("$JS.API.DIRECT.GET.parkd-1", br#"{"last_by_subj":"parkd.1.store.era"}"#);
        client.reply().unwrap().is_empty()
    });
    // The stream and its mirror answer by turns, at random.
    for _ in 0..8 {
        let listed = node(&server.url(), "").api("GET", "/channels/presence-a/users", "").ok();
        assert_eq!(listed["users"].as_array().unwrap().len(), 4);
    }
}
