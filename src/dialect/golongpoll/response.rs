//! The headers and errors of golongpoll's responses.

use crate::session::{Context, Failure};
use crate::wire::Put;
use crate::wire::http::Response;
use crate::wire::json::PutJson;

const NOT_CACHED: &str =
    "Cache-Control: no-cache, no-store, must-revalidate\r\nPragma: no-cache\r\nExpires: 0\r\n";

pub fn with_headers<'a>(response: Response<'a>, origin: Option<&str>) -> Response<'a> {
    let response = response.lines("X-Content-Type-Options: nosniff\r\n").lines(NOT_CACHED);
    response
        .optional("Access-Control-Allow-Origin", origin)
        .optional("Access-Control-Expose-Headers", origin.and(Some("X-Parkd-Gap")))
}

pub fn refuse(cx: &mut Context, failure: &Failure, origin: Option<&str>) {
    let mut body = Vec::new();
    with_headers(failure.begin_response(cx), origin)
        .json(body.put(r#"{"error": "#).put_string(&failure.cause).put("}"));
}
