//! The hot paths under a counting allocator.

#[path = "support/allocator.rs"]
mod allocator;
mod support;

use parkd::internals::{BodyParser, http, ws};
use support::credentials::{signed, signed_at};
use support::http::{event, get, upgrade};
use support::simulation::{Client, START_SECONDS, Simulation, frame};

fn allocations(work: impl FnOnce()) -> usize {
    allocator::measure(work).allocations
}

#[test]
fn the_counter_counts() {
    assert_eq!(allocations(|| _ = std::hint::black_box(vec![1])), 1);
}

#[test]
fn parsing_allocates_nothing() {
    let mut request =
        signed("POST", "/apps/app-id/events", &event("chat", "{\"a\":1}")).into_bytes();
    let mut parser = BodyParser::default();
    let mut parse = || {
        let decoded = http::Decoder::default().decode(&mut request, 1000, |request| {
            assert_eq!(request.query.get("auth_key").unwrap(), "app-key");
            assert_eq!(request.header("host").unwrap(), b"test");
            assert!(parser.parse(str::from_utf8(request.body).unwrap()).unwrap().data.is_some());
        });
        assert!(matches!(decoded, Ok(http::Decoded::Complete(..))));
    };
    parse();
    assert_eq!(allocations(parse), 0);

    let mut input = frame(0x81, b"hello");
    let check = |message: ws::Message| assert_eq!(message, ws::Message::Text("hello"));
    assert_eq!(
        allocations(
            || _ = ws::Decoder::default().decode(&mut input, 99, None, check).unwrap().unwrap()
        ),
        0
    );
}

/// The allocations for 50 events to `count` subscribers of each kind, on two shards.
fn fan_out(count: usize) -> usize {
    let mut sim = Simulation::new(2, "history.events = 4");
    let poll = get("/app/app-key/poll?channel=a&wait=60");
    let mut streams = Vec::<Client>::new();
    let mut pollers = Vec::<Client>::new();
    for shard in (0..count).map(|n| n % 2) {
        streams.push(sim.pusher(shard, "a"));
        streams.push(sim.open(shard, get("/app/app-key/sse?channel=a")));
        streams.push(sim.open(shard, get("/app/app-key/stream?channel=a&channel=b")));
        streams.push(sim.open(shard, upgrade("/app/app-key/ws?channel=a")));
        pollers.push(sim.open(shard, &poll));
    }
    let publisher = sim.connect(0);
    let request = signed_at(START_SECONDS, "POST", "/apps/app-id/events", &event("a", 1));
    let mut round = || {
        sim.write(publisher, &request);
        sim.run();
        for &client in [publisher].iter().chain(&streams).chain(&pollers) {
            assert!(sim.read_with(client, |bytes| !bytes.is_empty()));
        }
        pollers.iter().for_each(|&poller| sim.write(poller, &poll));
        sim.run();
    };
    (0..50).for_each(|_| round());
    allocations(|| (0..50).for_each(|_| round()))
}

#[test]
fn a_delivery_allocates_nothing() {
    let few = fan_out(2);
    assert_eq!(fan_out(200), few);
    assert!(few <= 50 * 6, "a publish made {} allocations", few / 50);
}
