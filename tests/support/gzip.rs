//! Requests with a compressed body.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::http::{BEARER, request};

pub fn gzipped(target: &str, text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    let body = encoder.finish().unwrap();
    let head =
        request("POST", target, &[BEARER, "Content-Encoding: gzip"], &" ".repeat(body.len()));
    [&head.as_bytes()[..head.len() - body.len()], &body].concat()
}
