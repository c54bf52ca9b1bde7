//! The headers and errors of push-stream's responses.

use crate::session::{Context, Failure};
use crate::wire::http::Response;

const NOT_CACHED: &str = "Expires: Thu, 01 Jan 1970 00:00:01 GMT\r\n\
    Cache-Control: no-cache, no-store, must-revalidate\r\nX-Content-Type-Options: nosniff\r\n";

const CROSS_ORIGIN: &str = "Access-Control-Allow-Headers: \
    If-Modified-Since,If-None-Match,Etag,Event-Id,Event-Type,Last-Event-Id,\
    Authorization,X-Nginx-PushStream-Mode,Cache-Control,Pragma,Idempotency-Key\r\n\
    Access-Control-Expose-Headers: Etag, Last-Modified, X-Parkd-Gap\r\n";

/// What every response of one request carries.
#[derive(Clone)]
pub struct Headers {
    pub origin: Option<Box<str>>,
    pub methods: &'static str,
}

impl Headers {
    pub fn add<'a>(&self, response: Response<'a>) -> Response<'a> {
        let response = response.lines(NOT_CACHED);
        let Some(origin) = &self.origin else { return response };
        response
            .header("Access-Control-Allow-Origin", &**origin)
            .header("Access-Control-Allow-Methods", self.methods)
            .lines(CROSS_ORIGIN)
    }

    pub fn refuse(&self, cx: &mut Context, failure: &Failure) {
        self.add(failure.begin_response(cx))
            .optional(
                "X-Nginx-PushStream-Explain",
                Some(&*failure.cause).filter(|cause| !cause.is_empty()),
            )
            .optional("Allow", (failure.status == 405).then_some(self.methods))
            .empty();
    }
}
