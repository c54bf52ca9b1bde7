//! The hot paths under a counting allocator.

#[path = "support/allocator.rs"]
mod allocator;
mod support;

use parkd::internals::{BodyParser, http, ws};
use support::credentials::{signed, signed_at};
use support::http::{BEARER, event, get, request, upgrade};
use support::process::mount;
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

/// A tree of values would take a hundred times the memory of these texts.
#[test]
fn no_input_takes_much_more_memory_than_its_text() {
    let nested = |count: usize| format!("[{}1]", r#"{"":{"":{}}},"#.repeat(count));
    let large = nested(70_000);
    let small = nested(9000);
    let post =
        |target: &str, body: String| (None, request("POST", target, &[BEARER], &body).into());
    let text = |path, message: String| (Some(path), frame(0x81, message.as_bytes()));
    let pusher =
        |event, data| text("/app/app-key", format!(r#"{{"event":"{event}","data":{data}}}"#));
    let members: String = (0..90_000).map(|n| format!(r#""{n}":1,"#)).collect();
    let mut cases: Vec<(Option<&str>, Vec<u8>)> = vec![
        post("/publish", format!(r#"{{{members}"category":"a","data":1}}"#)),
        post("/app/app-key/0/s/xhr_send", format!(r#"[{}""]"#, r#""","#.repeat(300_000))),
        pusher("pusher:subscribe", format!(r#"{{"channel":"a","delta":{small}}}"#)),
        pusher("pusher:subscribe", format!(r#"{{"channel":"a","filter":{small}}}"#)),
    ];
    for field in ["filter", "delta", "last", "wait", "channels", "cursors", "unknown"] {
        cases.push(post("/app/app-key/poll", format!(r#"{{"channel":"a","{field}":{large}}}"#)));
        let command = format!(r#"{{"command":"subscribe","channel":"a","{field}":{small}}}"#);
        cases.push(text("/app/app-key/ws", command));
    }
    for (path, input) in cases {
        let mut sim = Simulation::new(1, &mount("golongpoll", ""));
        let client = sim.open(0, path.map(upgrade).unwrap_or_default());
        let usage = allocator::measure(|| {
            sim.write(client, &input);
            sim.run();
        });
        let start = String::from_utf8_lossy(&input[..120]);
        assert!(usage.allocated_bytes < 8 * input.len(), "{}: {start}", usage.allocated_bytes);
    }
}
