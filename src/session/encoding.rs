//! A request's body, whatever its compression and its character encoding.

use std::borrow::Cow;
use std::io::Read;

use flate2::read::{MultiGzDecoder, ZlibDecoder};

use super::context::Context;
use super::failure::{Failure, excerpt};
use crate::wire::http::Request;
use crate::wire::text;

/// No text begins with this, so it tells a gzip body whose header was left out.
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
/// Inflating a byte, and then parsing it.
const EFFORT_PER_BYTE: usize = 3;

pub fn body_bytes<'a>(cx: &mut Context, request: &Request<'a>) -> Result<Cow<'a, [u8]>, Failure> {
    let body = request.body;
    let coding = request.header_text("content-encoding").unwrap_or_default().to_ascii_lowercase();
    let decoder: Box<dyn Read> = match &*coding {
        _ if body.starts_with(&GZIP_MAGIC) => Box::new(MultiGzDecoder::new(body)),
        // Some clients name a character set here, and some proxies inflate and leave the header.
        _ if coding.is_empty() || text::decode(body).is_ok() => return Ok(body.into()),
        "deflate" => Box::new(ZlibDecoder::new(body)),
        other => {
            let cause = format!(
                "the body is not in a Content-Encoding that is supported (`{}`); send gzip or none",
                excerpt(other)
            );
            return Err(Failure::new(415, cause));
        }
    };
    let limit = cx.settings.limits.body_bytes();
    let mut inflated = Vec::new();
    let result = decoder.take(limit as u64 + 1).read_to_end(&mut inflated);
    cx.effort.spend(EFFORT_PER_BYTE * inflated.len());
    match result {
        Ok(length) if length > limit => Err(Failure::new(
            413,
            format_args!("the body is larger than {limit} bytes once inflated"),
        )),
        Ok(_) => Ok(inflated.into()),
        Err(error) => {
            Err(Failure::bad_request(format_args!("the compressed body is damaged: {error}")))
        }
    }
}

pub fn body_text<'a>(cx: &mut Context, request: &Request<'a>) -> Result<Cow<'a, str>, Failure> {
    let decoded = match body_bytes(cx, request)? {
        Cow::Borrowed(bytes) => text::decode(bytes),
        Cow::Owned(bytes) => text::decode(&bytes).map(|text| text.into_owned().into()),
    };
    decoded.map_err(|error| Failure::bad_request(format_args!("cannot read the body: {error}")))
}
