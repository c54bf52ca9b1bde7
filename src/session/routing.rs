//! What handlers return, and the checks of method and URL that they all make.

use super::context::Context;
use super::failure::{Failure, excerpt};
use super::handler::Outcome;
use crate::broker::check_name;
use crate::wire::http::{Method, Request};
use crate::wire::ws::handshake;
use crate::wire::ws::handshake::Handshake;

pub type Handled = Result<Outcome, Failure>;

pub type Handler = fn(&mut Context, &Request) -> Handled;

/// The prefix is optional, so that health checks and backends can go without it.
pub fn without_prefix<'a>(path: &'a str, prefix: &str) -> &'a str {
    path.strip_prefix(prefix)
        .filter(|rest| rest.is_empty() || rest.starts_with('/'))
        .unwrap_or(path)
}

pub fn no_such_route(request: &Request) -> Failure {
    Failure::new(404, format_args!("no such route: {}", excerpt(request.path)))
}

pub fn check_name_in_url(name: &str) -> Result<(), Failure> {
    check_name(name).map_err(|error| match name.contains(' ') {
        true => Failure::bad_request(format_args!(
            "{error}. In a URL `+` means a space: write %2B for a plus, \
             and channel=a&channel=b for two channels"
        )),
        false => Failure::bad_request(error),
    })
}

pub fn expect_get(request: &Request) -> Result<(), Failure> {
    match request.method {
        Method::Get | Method::Head => Ok(()),
        _ => Err(Failure::wrong_method("Allow: GET, HEAD\r\n")),
    }
}

pub fn expect_post(request: &Request) -> Result<(), Failure> {
    match request.method {
        Method::Post => Ok(()),
        _ => Err(Failure::wrong_method("Allow: POST\r\n")),
    }
}

pub fn expect_upgrade<'a>(request: &Request<'a>) -> Result<Handshake<'a>, Failure> {
    Handshake::read(request).map_err(|error| match error {
        handshake::Error::Key => Failure::bad_request(error),
        _ => Failure::new(426, error),
    })
}
