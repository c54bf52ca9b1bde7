//! What operators and accidents do to Redis, under load.

use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::load::{CHANNELS, CONFIG, Load, Outcome, kill_and_pause_nodes};
use crate::support::client::Http;
use crate::support::http::{event, get, publish};
use crate::support::process::eventually;
use crate::support::redis::{Redis, node};

fn under_load(url: &str, trouble: impl FnOnce(&Load)) -> Outcome {
    Load::run(|_| node(url, CONFIG), trouble)
}

fn watched_by_sentinel(master: &Redis) -> (Redis, String) {
    let sentinel = Redis::start(&format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2000",
        master.port
    ));
    let url = format!("{}?sentinel=main", sentinel.url());
    (sentinel, url)
}

fn fail_over(sentinel: &Redis, to: &Redis) {
    to.await_replication();
    eventually(|| sentinel.cli("SENTINEL FAILOVER main") == "OK");
    eventually(|| sentinel.cli("SENTINEL MASTER main").contains(&format!("port\n{}", to.port)));
}

#[test]
fn failing_nodes_and_links_lose_nothing() {
    let redis = Redis::start("");
    let outcome = under_load(&redis.url(), |load| {
        kill_and_pause_nodes(load);
        for command in ["CLIENT KILL TYPE pubsub", "SCRIPT FLUSH"] {
            redis.cli(command);
            load.recover();
        }
        redis.signal(Signal::STOP);
        eventually(|| Http::connect(load.address(0)).call(get("/ready")).status == 503);
        thread::sleep(Duration::from_millis(1500));
        redis.signal(Signal::CONT);
    });
    outcome.assert_seamless();
}

#[test]
fn a_restart_with_a_synced_file_loses_nothing() {
    let mut redis = Redis::start("appendonly yes\nappendfsync always");
    let outcome = under_load(&redis.url(), |load| {
        redis.stop();
        redis.restart();
        load.recover();
        redis.restart();
    });
    outcome.assert_seamless();
}

#[test]
fn a_snapshot_and_a_flush_are_gaps() {
    let mut redis = Redis::start("");
    let outcome = under_load(&redis.url(), |load| {
        redis.cli("SAVE");
        load.go_on();
        redis.restart();
        load.recover();
        redis.cli("FLUSHALL");
    });
    assert!(outcome.lost > 0 && outcome.closed == 3, "{outcome:?}");
}

#[test]
fn a_planned_failover_loses_nothing_and_needs_no_sentinel_afterwards() {
    let master = Redis::start("");
    let replica = master.replica();
    let (mut sentinel, url) = watched_by_sentinel(&master);
    let outcome = under_load(&url, |load| {
        fail_over(&sentinel, &replica);
        load.recover();
        sentinel.kill();
        thread::sleep(Duration::from_secs(1));
    });
    outcome.assert_seamless();
}

#[test]
#[ignore = "slow"]
fn two_planned_failovers_there_and_back_lose_nothing() {
    let master = Redis::start("");
    let replica = master.replica();
    let (sentinel, url) = watched_by_sentinel(&master);
    let outcome = under_load(&url, |load| {
        fail_over(&sentinel, &replica);
        load.recover();
        fail_over(&sentinel, &master);
    });
    outcome.assert_seamless();
}

#[test]
fn a_killed_master_whose_replica_lags_is_a_gap() {
    let mut master = Redis::start("");
    let replica = master.replica();
    let (sentinel, url) = watched_by_sentinel(&master);
    let outcome = under_load(&url, |load| {
        eventually(|| sentinel.cli("SENTINEL REPLICAS main").contains("master-link-status\nok"));
        replica.signal(Signal::STOP);
        master.cli("CLIENT KILL TYPE replica");
        load.go_on();
        master.kill();
        replica.signal(Signal::CONT);
        eventually(|| replica.cli("ROLE").starts_with("master"));
    });
    assert!(outcome.lost > 0, "{outcome:?}");
}

/// One node moves to a promoted replica, while the others go on writing to the old master.
#[test]
#[ignore = "slow"]
fn two_masters_at_once_end_in_a_gap() {
    let old = Redis::start("");
    let new = old.replica();
    let both = format!("{},127.0.0.1:{}", old.url(), new.port);
    let is_promoted = || new.cli("ROLE").starts_with("master");
    let start_node = |_| node(&if is_promoted() { new.url() } else { both.clone() }, CONFIG);
    let outcome = Load::run(start_node, |load| {
        new.cli("REPLICAOF NO ONE");
        load.replace(0);
        load.recover();
        old.cli(&format!("REPLICAOF 127.0.0.1 {}", new.port));
    });
    assert!(outcome.lost > 0, "{outcome:?}");
}

#[test]
fn moving_slots_loses_nothing() {
    let masters = Redis::cluster();
    let outcome = under_load(&masters[0].url(), |load| {
        for channel in CHANNELS {
            let slot = masters[0].slot_of(channel);
            let (source, target) = Redis::owner_and_other(&masters, channel);
            source.begin_move(slot, target);
            source.finish_move(slot, target);
            load.go_on();
        }
    });
    outcome.assert_seamless();
    assert!(outcome.accepted_share >= 0.99, "{outcome:?}");
}

#[test]
#[ignore = "slow"]
fn a_reshard_of_1000_slots_accepts_99_percent() {
    let masters = Redis::cluster();
    // The first slots of a master are the ones that move, and these hold the first channel.
    let (source, target) = Redis::owner_and_other(&masters, CHANNELS[0]);
    let slot = source.slot_of(CHANNELS[0]);
    let reshard = |count: usize| {
        let ends = format!("--cluster-from {} --cluster-to {}", source.id(), target.id());
        source.cli(&format!(
            "--cluster reshard 127.0.0.1:{} {ends} --cluster-slots {count} --cluster-yes",
            source.port
        ))
    };
    reshard((slot % 5461).saturating_sub(500));
    let outcome = under_load(&masters[0].url(), |_| _ = reshard(1000));
    assert!(source.cli("EXISTS parkd:1:{app-id/a}:log").starts_with("MOVED"));
    outcome.assert_seamless();
    assert!(outcome.accepted_share >= 0.99, "{outcome:?}");
}

#[test]
#[ignore = "slow"]
fn a_cluster_takes_a_planned_failover_and_the_death_of_two_masters() {
    let mut masters = Redis::cluster();
    let replicas = masters.each_ref().map(Redis::cluster_replica);
    let url = masters[0].url();
    let planned = under_load(&url, |load| {
        for successor in [&replicas[0], &masters[0]] {
            // The masters vote only for a server that they know as a replica. Redis accepts the
            // command before that, and then lets it time out.
            let as_replica = format!("{} 127.0.0.1:{}@", successor.id(), successor.port);
            let knows_it = |voter: &Redis| {
                let servers = voter.cli("CLUSTER NODES");
                servers.lines().any(|line| line.starts_with(&as_replica) && line.contains("slave"))
            };
            eventually(|| masters.iter().chain(&replicas).all(knows_it));
            eventually(|| successor.is_in_sync() && successor.cli("CLUSTER FAILOVER") == "OK");
            eventually(|| successor.cli("ROLE").starts_with("master"));
            load.recover();
        }
    });
    planned.assert_seamless();
    masters.iter().for_each(|master| _ = master.cli("FLUSHALL"));
    under_load(&url, |load| {
        kill_and_pause_nodes(load);
        masters[..2].iter_mut().for_each(Redis::kill);
        // Without a majority of masters, only an operator can promote the replicas.
        replicas[..2].iter().for_each(|replica| _ = replica.cli("CLUSTER FAILOVER TAKEOVER"));
    });
}

#[test]
fn a_cluster_that_restarts_empty_is_a_gap() {
    let mut masters = Redis::cluster();
    let outcome = under_load(&masters[0].url(), |_| masters.iter_mut().for_each(Redis::restart));
    assert!(outcome.gaps >= CHANNELS.len(), "{outcome:?}");
}

/// Redis starts without its volume, and then with it. Nothing uses the slot in between.
#[test]
fn an_empty_start_before_an_older_snapshot_is_a_gap() {
    for is_node_replaced in [false, true] {
        let mut redis = Redis::start("");
        let mut parkd = node(&redis.url(), "");
        let publisher = node(&redis.url(), "");
        publisher.publish("a", 1);
        let cursor = publisher.backend_cursor("channel=a");
        redis.cli("SAVE");
        (2..=3).for_each(|n| _ = publisher.publish("a", n));
        parkd.publish("other", 1);
        drop(publisher);

        let aside = redis.snapshot().with_extension("aside");
        std::fs::rename(redis.snapshot(), &aside).unwrap();
        if is_node_replaced {
            parkd.signal(Signal::KILL);
        }
        redis.restart();
        if is_node_replaced {
            parkd = node(&redis.url(), "");
        }
        // A node reads the proof and the leases about once a second.
        let readings = || {
            let calls = redis.cli("INFO commandstats");
            let count = calls.split_once("cmdstat_hgetall:calls=").map(|(_, rest)| rest);
            count.and_then(|rest| rest.split(',').next()?.parse().ok()).unwrap_or(0)
        };
        eventually(|| readings() >= 6);
        std::fs::rename(&aside, redis.snapshot()).unwrap();
        redis.restart();

        eventually(|| parkd.call(publish(&event("a", 4))).status == 200);
        let page = parkd.short_poll(&format!("channel=a&cursor={cursor}"));
        assert_eq!(page["gaps"], json!(["a"]), "{page}");
    }
}
