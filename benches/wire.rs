//! The parsers and encoders: `cargo bench --bench wire`.

#[path = "../tests/support/mod.rs"]
mod support;

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use parkd::internals::{BodyParser, Framing, http, ws};
use serde_json::json;
use support::credentials::signed;
use support::http::{event, request};
use support::simulation::frame;

fn http_parser(criterion: &mut Criterion) {
    let browser = [
        "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/140.0 Safari/537.36",
        "Accept: */*",
        "Accept-Encoding: gzip, deflate, br, zstd",
        "Accept-Language: en-GB,en;q=0.9",
        "Connection: keep-alive",
        "Origin: https://example.com",
        "Referer: https://example.com/chat",
        "Sec-Fetch-Mode: cors",
    ];
    let mut group = criterion.benchmark_group("http");
    for (name, input) in [
        ("browser poll", request("GET", "/app/app-key/poll?channel=chat&wait=25", &browser, "")),
        ("signed publish", signed("POST", "/apps/app-id/events", &event("chat", "x".repeat(100)))),
    ] {
        let mut input = input.into_bytes();
        group.throughput(Throughput::Bytes(input.len() as u64)).bench_function(name, |bencher| {
            bencher.iter(|| {
                let inspect = |request: &http::Request| _ = black_box(request);
                http::Decoder::default().decode(black_box(&mut input), 1 << 20, inspect).unwrap()
            });
        });
    }
}

fn websocket_framing(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("websocket");
    for size in [100, 16_384] {
        let payload = vec![b'x'; size];
        // Unmasking in place flips the payload between two texts, both of them ASCII.
        let mut input = frame(0x81, &payload);
        let mut output = Vec::new();
        group.throughput(Throughput::Bytes(size as u64));
        group.bench_function(format!("decode {size}"), |bencher| {
            let inspect = |message: ws::Message| _ = black_box(message);
            bencher.iter(|| {
                ws::Decoder::default().decode(&mut input, 1 << 20, None, inspect).unwrap()
            });
        });
        group.bench_function(format!("encode {size}"), |bencher| {
            bencher.iter(|| {
                output.clear();
                Framing::WebSocket
                    .wrap(&mut output, |out| out.extend_from_slice(black_box(&payload)));
            });
        });
    }
}

fn publish_body(criterion: &mut Criterion) {
    let rows: Vec<_> = (0..200).map(|n| json!({"id": n, "name": "row", "score": 1.5})).collect();
    let mut group = criterion.benchmark_group("publish body");
    for (name, body) in [("string", event("chat", "x".repeat(100))), ("table", event("chat", rows))]
    {
        let mut parser = BodyParser::default();
        group.throughput(Throughput::Bytes(body.len() as u64)).bench_function(name, |bencher| {
            bencher.iter(|| _ = black_box(parser.parse(black_box(&body)).unwrap()));
        });
    }
}

criterion_group!(benches, http_parser, websocket_framing, publish_body);
criterion_main!(benches);
