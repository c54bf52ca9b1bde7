//! Three nodes under load while everything around them fails.

use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::http::{event, text};
use crate::support::process::{Parkd, eventually};
use crate::support::redis::{Redis, node};

const CHANNELS: [&str; 4] = ["a", "b", "c", "d"];
const CONFIG: &str = "history.events = 100000";

struct Balancer {
    url: String,
    nodes: Mutex<Vec<Parkd>>,
    agent: ureq::Agent,
    acknowledged: AtomicUsize,
}

impl Balancer {
    fn any(&self) -> SocketAddr {
        let nodes = self.nodes.lock().unwrap();
        nodes[fastrand::usize(..nodes.len())].address
    }

    fn publish(&self, channel: &str, data: &str) -> Option<u64> {
        let request = self
            .agent
            .post(format!("http://{}/apps/app-id/events", self.any()))
            .header("Authorization", "Bearer app-secret");
        let body = request.send(event(channel, data)).ok()?.body_mut().read_to_string().ok()?;
        self.acknowledged.fetch_add(1, Relaxed);
        text(&serde_json::from_str::<Value>(&body).unwrap()["id"]).parse().ok()
    }

    fn poll(&self, query: &str) -> Value {
        loop {
            let response =
                self.agent.get(format!("http://{}/app/app-key/poll?{query}", self.any())).call();
            if let Ok(body) = response.and_then(|mut response| response.body_mut().read_to_string())
            {
                return serde_json::from_str(&body).unwrap();
            }
        }
    }

    /// Waits until all nodes serve and the load has gone on for a while.
    fn recover(&self) {
        self.nodes.lock().unwrap().iter().for_each(Parkd::await_ready);
        let before = self.acknowledged.load(Relaxed);
        eventually(|| self.acknowledged.load(Relaxed) > before + 100);
    }

    fn kill_and_pause_nodes(&self) {
        let fresh = node(&self.url, CONFIG);
        self.nodes.lock().unwrap()[0] = fresh;
        self.recover();
        self.nodes.lock().unwrap()[1].signal(Signal::STOP);
        thread::sleep(Duration::from_millis(1200));
        self.nodes.lock().unwrap()[1].signal(Signal::CONT);
        self.recover();
    }

    /// Ids, with `None` for a gap.
    fn follow(&self, channel: &str, mut cursor: String) -> Vec<Option<u64>> {
        let mut seen = Vec::new();
        loop {
            let page = self.poll(&format!("channel={channel}&wait=0.3&cursor={cursor}"));
            seen.extend((page["gaps"] != json!([])).then_some(None));
            for event in page["events"].as_array().unwrap() {
                seen.push(text(&event["id"]).parse().ok());
                if event["data"] == "end" {
                    return seen;
                }
            }
            cursor = text(&page["cursor"]).to_owned();
        }
    }
}

/// Returns the number of gaps.
fn check(url: String, trouble: impl FnOnce(&Balancer)) -> usize {
    let agent = ureq::Agent::config_builder()
        .proxy(None)
        .timeout_global(Some(Duration::from_secs(1)))
        .build()
        .into();
    let nodes = Mutex::new((0..3).map(|_| node(&url, CONFIG)).collect());
    let balancer = &Balancer { url, nodes, agent, acknowledged: 0.into() };
    let is_over = &AtomicBool::new(false);
    thread::scope(|scope| {
        let subscribers = CHANNELS.map(|channel| {
            let cursor =
                text(&balancer.poll(&format!("channel={channel}&wait=0"))["cursor"]).to_owned();
            scope.spawn(move || balancer.follow(channel, cursor))
        });
        let publish = |channel| {
            let attempts = std::iter::repeat_with(|| thread::sleep(Duration::from_millis(3)))
                .take_while(|()| !is_over.load(Relaxed));
            attempts.filter_map(|()| balancer.publish(channel, "x")).collect::<Vec<_>>()
        };
        let publishers =
            CHANNELS.map(|channel| [(); 2].map(|()| scope.spawn(move || publish(channel))));
        balancer.recover();
        trouble(balancer);
        is_over.store(true, Relaxed);

        let mut gaps = 0;
        for ((channel, subscriber), publishers) in
            CHANNELS.into_iter().zip(subscribers).zip(publishers)
        {
            let acknowledged = publishers.map(|publisher| publisher.join().unwrap()).concat();
            eventually(|| balancer.publish(channel, "end").is_some() && subscriber.is_finished());
            let seen = subscriber.join().unwrap();
            assert!(
                seen.iter().flatten().is_sorted_by(|left, right| left < right),
                "a repeat or a reordering on {channel}"
            );
            for id in acknowledged.into_iter().filter(|id| !seen.contains(&Some(*id))) {
                let next = seen.iter().position(|other| *other > Some(id)).unwrap();
                assert!(
                    next > 0 && seen[next - 1].is_none(),
                    "{id} on {channel} was lost without a gap"
                );
            }
            gaps += seen.iter().filter(|id| id.is_none()).count();
        }
        gaps
    })
}

#[test]
fn failing_nodes_and_links_lose_nothing() {
    let redis = Redis::start("");
    let gaps = check(redis.url(), |balancer| {
        balancer.kill_and_pause_nodes();
        redis.cli("CLIENT KILL TYPE pubsub");
        balancer.recover();
        redis.signal(Signal::STOP);
        eventually(|| balancer.nodes.lock().unwrap()[0].get("/ready").status == 503);
        redis.signal(Signal::CONT);
        balancer.recover();
    });
    assert_eq!(gaps, 0);
}

#[test]
fn a_restart_a_flush_and_a_failover_are_gaps() {
    let mut master = Redis::start("");
    let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", master.port));
    let sentinel = Redis::start(&format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2000",
        master.port
    ));
    let gaps = check(format!("{}?sentinel=main", sentinel.url()), |balancer| {
        master.restart();
        balancer.recover();
        master.cli("FLUSHALL");
        balancer.recover();
        eventually(|| {
            replica.cli("INFO replication").contains("master_link_status:up")
                && sentinel.cli("SENTINEL REPLICAS main").contains("master-link-status\nok")
        });
        master.kill();
        eventually(|| replica.cli("ROLE").starts_with("master"));
        balancer.recover();
    });
    assert!(gaps >= 3 * CHANNELS.len());
}

#[test]
fn a_redis_cluster_keeps_the_promise_too() {
    let mut masters = Redis::cluster();
    let gaps = check(masters[0].url(), |balancer| {
        balancer.kill_and_pause_nodes();
        for master in &mut masters {
            master.restart();
        }
        balancer.recover();
    });
    assert!(gaps >= CHANNELS.len());
}
