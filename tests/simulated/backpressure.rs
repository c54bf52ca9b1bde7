use serde_json::json;

use crate::support::credentials::jwt;
use crate::support::gzip::gzipped;
use crate::support::http::{data_of, event, get, publish, text, upgrade};
use crate::support::peer::count;
use crate::support::process::{app, mount};
use crate::support::simulation::{Client, Simulation, frame, records};

#[test]
fn a_slow_consumer_is_closed_with_a_reason_and_can_resume() {
    let mut sim = Simulation::new(2, "limits.backlog = '50kB'");
    let [slow, fast] = [0, 1].map(|shard| sim.open(shard, get("/app/app-key/stream?channel=a")));
    sim.socket(slow).capacity = 777;
    (0..100).for_each(|n| sim.publish("a", json!([n, "x".repeat(1000)])));
    assert_eq!(records(&sim.read_text(fast)).len(), 101);

    let received = records(&sim.read_text(slow));
    let [_ready, events @ .., farewell] = &received[..] else { panic!() };
    assert!(text(&farewell["reason"]).contains("slow consumer") && sim.is_closed(slow));
    let rest = data_of(&sim.short_poll(&format!("channel=a&cursor={}", text(&farewell["cursor"]))));
    let all = events.iter().map(|event| &event["data"]).chain(&rest);
    assert!(!rest.is_empty() && all.map(|data| data[0].as_u64().unwrap()).eq(0..100));
}

#[test]
fn events_that_arrive_together_take_one_write_even_without_history() {
    let mut sim = Simulation::new(1, "history.events = 0");
    let subscribers: Vec<_> = (0..1000).map(|_| sim.pusher(0, "a")).collect();
    let writes = sim.socket(subscribers[0]).writes;
    sim.open(0, (0..50).map(|n| publish(&event("a", n))).collect::<String>());
    for subscriber in subscribers {
        assert_eq!(sim.socket(subscriber).writes, writes + 1);
        assert_eq!(sim.read_text(subscriber).matches(r#""event":"e""#).count(), 50);
    }
}

#[test]
fn a_quiet_channel_does_not_wait_for_a_broadcast() {
    let mut sim = Simulation::new(1, "");
    let crowd: Vec<_> = (0..2000).map(|_| sim.pusher(0, "crowd")).collect();
    let loner = sim.pusher(0, "quiet");
    let publisher = sim.connect(0);
    sim.write(publisher, publish(&event("crowd", 1)));
    sim.step(0);
    sim.write(publisher, publish(&event("quiet", 1)));
    sim.step(0);
    assert!(!sim.socket(loner).received.is_empty());
    assert!(crowd.iter().filter(|&&client| !sim.socket(client).received.is_empty()).count() < 300);
}

#[test]
fn a_full_ring_holds_the_publisher_back_and_drops_nothing() {
    let mut sim = Simulation::new(2, "ring_capacity = 2");
    let query: String = (0..20).map(|n| format!("channel=c{n}&")).collect();
    let subscriber = sim.open(1, get(&format!("/app/app-key/stream?{query}")));
    // Finds a channel that shard 0 owns, by its answering alone.
    let publisher = sim.connect(0);
    let channel = (0..20).map(|n| format!("c{n}")).find(|channel| {
        sim.write(publisher, publish(&event(channel, 0)));
        while sim.step(0) {}
        let is_local = !sim.socket(publisher).received.is_empty();
        sim.read(publisher);
        is_local
    });
    sim.read(subscriber);

    sim.write(publisher, publish(&event(&channel.unwrap(), 1)).repeat(10));
    while sim.step(0) {}
    let acknowledged =
        String::from_utf8_lossy(&sim.socket(publisher).received).matches("200 OK").count();
    assert_eq!(acknowledged, 2);
    assert_eq!(sim.read_text(publisher).matches("200 OK").count(), 10);
    assert_eq!(records(&sim.read_text(subscriber)).len(), 10);
}

#[test]
fn publishers_wait_while_a_shard_cannot_keep_up() {
    let mut sim = Simulation::new(1, "");
    let subscribers: Vec<_> = (0..300).map(|_| sim.pusher(0, "a")).collect();
    let publisher = sim.connect(0);
    sim.write(publisher, publish(&event("a", "x".repeat(60_000))).repeat(12));
    sim.step(0);
    let acknowledged =
        String::from_utf8_lossy(&sim.socket(publisher).received).matches("200 OK").count();
    assert_eq!(acknowledged, 8);
    assert_eq!(sim.read_text(publisher).matches("200 OK").count(), 12);
    assert!(sim.read(subscribers[299]).len() > 12 * 60_000);
}

#[test]
fn past_the_limit_for_all_the_largest_backlogs_are_cut() {
    let mut sim = Simulation::new(1, "limits.buffers = '100KiB'");
    let [loud, quiet] = ["loud", "quiet"].map(|channel| sim.pusher(0, channel));
    [loud, quiet].into_iter().for_each(|client| sim.socket(client).capacity = 0);
    (0..9).for_each(|_| sim.publish("loud", "x".repeat(10_000)));
    sim.publish("quiet", "x".repeat(10_000));
    assert!(!sim.is_closed(loud));
    sim.publish("quiet", "x".repeat(10_000));
    assert!(sim.is_closed(loud) && !sim.is_closed(quiet));
}

/// Sends 10 requests at once for a channel of another shard. Returns how many are answered after one
/// message there and back.
fn answers_of_one_round_trip(request_for: impl Fn(&str) -> Vec<u8>) -> usize {
    let mut sim = Simulation::new(2, "");
    let publisher = sim.connect(0);
    let channel = (0..20).map(|n| format!("c{n}")).find(|channel| {
        sim.write(publisher, publish(&event(channel, 0)));
        while sim.step(0) {}
        let is_remote = sim.socket(publisher).received.is_empty();
        sim.read(publisher);
        is_remote
    });

    sim.write(publisher, request_for(&channel.unwrap()).repeat(10));
    for shard in [0, 1, 0] {
        while sim.step(shard) {}
    }
    let early = String::from_utf8_lossy(&sim.socket(publisher).received).matches("200 OK").count();
    assert_eq!(sim.read_text(publisher).matches("200 OK").count(), 10);
    early
}

#[test]
fn pipelined_publishes_do_not_wait_for_each_answer() {
    assert_eq!(answers_of_one_round_trip(|channel| publish(&event(channel, 1)).into_bytes()), 10);
}

#[test]
fn a_pipeline_ends_after_a_body_that_inflates_to_much() {
    let padded = |channel: &str| event(channel, 1) + &" ".repeat(200_000);
    let early = answers_of_one_round_trip(|it| gzipped("/apps/app-id/events", &padded(it)));
    assert!(early <= 2, "{early} bodies were inflated together");
}

fn acknowledgements(sim: &mut Simulation, publisher: Client) -> usize {
    count(&sim.socket(publisher).received, "200 OK")
}

#[test]
fn only_the_publishers_of_the_channel_that_lags_wait() {
    for shards in [1, 2] {
        let mut sim = Simulation::new(shards, "");
        let crowd: Vec<_> = (0..3000).map(|_| sim.pusher(0, "crowd")).collect();
        let loud: Vec<_> = (0..10).map(|_| sim.connect(0)).collect();
        let large = publish(&event("crowd", "x".repeat(60_000)));
        loud.iter().for_each(|&publisher| sim.write(publisher, large.repeat(2)));
        let step = |sim: &mut Simulation| (0..shards).for_each(|shard| _ = sim.step(shard));
        (0..4).for_each(|_| step(&mut sim));

        let quiet = [0, 1, 2, 3].map(|_| sim.connect(0));
        quiet.iter().for_each(|&it| sim.write(it, publish(&event(&format!("quiet{it}"), 1))));
        (0..3).for_each(|_| step(&mut sim));
        assert_eq!(quiet.map(|publisher| acknowledgements(&mut sim, publisher)), [1; 4]);
        assert!(loud.iter().map(|&it| acknowledgements(&mut sim, it)).sum::<usize>() < 20);
        crowd.into_iter().for_each(|subscriber| sim.reset(subscriber));
        assert!(loud.iter().all(|&it| count(&sim.read(it), "200 OK") == 2));
    }
}

/// With and without history, since a subscriber that keeps up must not need any.
#[test]
fn a_large_batch_goes_out_over_many_turns_and_whole() {
    let names: Vec<_> = (0..100).map(|n| format!("c{n}")).collect();
    let query: String = names.iter().map(|name| format!("channel={name}&")).collect();
    let batch = json!(vec![json!({"channels": names, "event": "tick", "data": "tick"}); 250]);
    for history in [250, 0] {
        for dialect in ["native", "pusher", "push-stream"] {
            let config = format!("history.events = {history}\n{}", mount("push-stream", ""));
            let mut sim = Simulation::new(1, &config);
            let subscriber = match dialect {
                "native" => sim.open(0, get(&format!("/app/app-key/sse?{query}"))),
                "pusher" => sim.pusher(0, "c0"),
                _ => sim.open(0, get(&format!("/sub/{}", names.join("/")))),
            };
            for name in names.iter().skip(1).filter(|_| dialect == "pusher") {
                let message = json!({"event": "pusher:subscribe", "data": {"channel": name}});
                sim.write(subscriber, frame(0x81, message.to_string().as_bytes()));
            }
            sim.read(subscriber);
            let publisher = sim.connect(0);
            sim.write(publisher, publish(&batch.to_string()));
            let (mut ticks, mut most) = (0, 0);
            while sim.step(0) {
                most = most.max(sim.socket(subscriber).received.len());
                let mark = if dialect == "push-stream" { "tick" } else { r#""event":"tick""# };
                ticks += sim.read_with(subscriber, |bytes| count(bytes, mark));
            }
            assert_eq!(ticks, 25_000, "{dialect}, history {history}");
            assert!(most < 2 << 20, "{dialect} got {most} bytes in one turn");
        }
    }
}

#[test]
fn a_socket_that_sends_much_still_gets_all_of_its_peers_events() {
    let token = jwt("HS256", "app-secret", json!({"exp": 4e9, "channels": ["*"]}));
    let command = |name: &str| {
        let fields = json!({"command": name, "channel": "private-a", "event": "client-e"});
        frame(0x81, fields.to_string().as_bytes())
    };
    let mut sim = Simulation::new(1, &format!("history.events = 10\n{}", app("client_events = 1")));
    let peers =
        [0, 1].map(|_| sim.open(0, upgrade(&format!("/app/app-key/ws?auth_token={token}"))));
    for peer in peers {
        sim.write(peer, command("subscribe"));
    }
    for peer in peers {
        sim.write(peer, command("publish").repeat(1000));
    }
    for peer in peers {
        let received = sim.read(peer);
        assert_eq!([count(&received, "client-e"), count(&received, "parkd:gap")], [1000, 0]);
    }
}

#[test]
fn a_stalled_replay_keeps_no_more_events_than_a_backlog_would() {
    for (count_while_stalled, gaps) in [(40, 0), (100, 1)] {
        let mut sim = Simulation::new(1, "history.events = 16");
        let other = sim.pusher(0, "a");
        let cursor = sim.fill_history("a");
        let client = sim.connect(0);
        sim.socket(client).capacity = 1000;
        sim.write(client, get(&format!("/app/app-key/stream?channel=a&cursor={cursor}")));
        sim.reset(other);
        sim.run();
        (0..count_while_stalled).for_each(|_| sim.publish("a", "x".repeat(60_000)));
        assert_eq!(sim.buffered() > 2 << 20, gaps == 0);
        sim.socket(client).capacity = usize::MAX;
        assert_eq!(count(&sim.read(client), "parkd:gap"), gaps);
        assert_eq!(sim.buffered(), 0);
    }
}
