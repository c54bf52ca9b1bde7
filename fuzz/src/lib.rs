//! What the fuzz targets share.

use std::sync::Arc;

use parkd::Config;
use parkd::internals::{Now, Revision, http as wire, settings};

#[path = "../../tests/support/allocator.rs"]
mod allocator;
pub mod cost;
#[path = "../../tests/support/http.rs"]
pub mod http;
#[path = "../../tests/support/simulation.rs"]
pub mod simulation;

pub const MAX_BODY: usize = 4096;

pub fn revision(config: &str) -> Arc<Revision> {
    let now = Now { unix_micros: 1_800_000_000_000_000, ..Now::default() };
    Arc::new(Revision::without_past(settings(Config::from_toml(config).unwrap()), 1, 42, now))
}

#[derive(Debug, PartialEq)]
pub struct Parsed {
    pub method: String,
    pub host: Option<Vec<u8>>,
    pub body: Vec<u8>,
    pub length: usize,
}

/// The first request of `input`, which arrives `step` bytes at a time.
pub fn parse_request(input: &[u8], step: usize) -> Result<Option<Parsed>, wire::Error> {
    let mut decoder = wire::Decoder::default();
    let mut buffer = Vec::new();
    for piece in input.chunks(step) {
        buffer.extend_from_slice(piece);
        let copy = |request: &wire::Request| {
            (
                request.method_name.to_owned(),
                request.header("host").map(Vec::from),
                request.body.to_vec(),
            )
        };
        if let wire::Decoded::Complete((method, host, body), length) =
            decoder.decode(&mut buffer, MAX_BODY, copy)?
        {
            return Ok(Some(Parsed { method, host, body, length }));
        }
    }
    Ok(None)
}

/// Splitting may delay a refusal until the head is complete, and changes nothing else.
pub fn parse_however_split(input: &[u8], step: u8) -> Option<Parsed> {
    let whole = parse_request(input, usize::MAX).ok().flatten();
    assert_eq!(whole, parse_request(input, usize::from(step) + 1).ok().flatten());
    whole
}
