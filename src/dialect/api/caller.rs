//! Who a backend is, and whether it is within its rates.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::broker::{Allowance, Answer, App, Bucket};
use crate::config::Rate;
use crate::dialect::context::Context;
use crate::dialect::failure::{Failure, respond, with_allowance};
use crate::dialect::pusher::signature;
use crate::dialect::session::Outcome;
use crate::wire::http::Request;

pub struct Caller<'a> {
    pub app: &'a App,
    pub request: &'a Request<'a>,
    /// It signed as Pusher's SDKs do, and so expects Pusher's rules and replies.
    pub is_pusher: bool,
    /// Of the tightest rate so far.
    pub allowance: Option<Allowance>,
}

impl<'a> Caller<'a> {
    pub fn identify(cx: &Context, request: &'a Request<'a>, app: &'a App) -> Result<Self, Failure> {
        let is_pusher = signature::is_signed(request);
        if is_pusher {
            let prefix = &cx.shared.settings.path_prefix.0;
            signature::check_request(request, prefix, app, cx.now)
                .map_err(|error| Failure::new(401, error))?;
        } else if !shows_secret(request, app) {
            return Err(Failure::new(
                401,
                match request.header("authorization") {
                    Some(_) => "the credential is not this app's secret",
                    None => {
                        "send `Authorization: Bearer {secret}`, or sign the request as Pusher's SDKs do"
                    }
                },
            ));
        }
        Self::trusted(cx, request, app, is_pusher)
    }

    pub fn trusted(
        cx: &Context,
        request: &'a Request<'a>,
        app: &'a App,
        is_pusher: bool,
    ) -> Result<Self, Failure> {
        if !app.settings.enabled {
            return Err(Failure::new(403, "the app is disabled"));
        }
        Self { app, request, is_pusher, allowance: None }.charge(
            cx,
            &app.usage.requests,
            app.settings.rates.requests,
            1,
        )
    }

    pub fn reading(self, cx: &Context) -> Result<Self, Failure> {
        let app = self.app;
        self.charge(cx, &app.usage.reads, app.settings.rates.reads, 1)
    }

    pub fn publishing(self, cx: &Context, events: usize) -> Result<Self, Failure> {
        let app = self.app;
        self.charge(cx, &app.usage.events, app.settings.rates.events, events)
    }

    pub fn respond(&self, cx: &mut Context, body: &[u8]) {
        send(cx, 200, self.allowance, body);
    }

    /// Responds with the JSON that `body` writes, once the owners have answered.
    pub fn after_answers(
        &self,
        status: u16,
        body: impl FnOnce(&Context, &mut [Answer], &mut Vec<u8>) -> Result<(), Failure> + 'static,
    ) -> Outcome {
        let allowance = self.allowance;
        Outcome::after_answers(move |cx, answers| {
            let mut buffer = std::mem::take(&mut cx.scratch.body);
            buffer.clear();
            match body(cx, answers, &mut buffer) {
                Ok(()) => send(cx, status, allowance, &buffer),
                Err(failure) => failure.respond(cx),
            }
            cx.scratch.keep_body(buffer);
        })
    }

    fn charge(
        mut self,
        cx: &Context,
        bucket: &Bucket,
        rate: Option<Rate>,
        tokens: usize,
    ) -> Result<Self, Failure> {
        let Some(rate) = rate else { return Ok(self) };
        let allowance = bucket.take(rate, tokens, cx.now.moment);
        if allowance.retry_in.is_some() {
            return Err(Failure::over_rate(allowance));
        }
        self.allowance = self.allowance.into_iter().chain([allowance]).min_by_key(|a| a.remaining);
        Ok(self)
    }
}

pub fn send(cx: &mut Context, status: u16, allowance: Option<Allowance>, body: &[u8]) {
    let now = cx.now.unix_micros;
    with_allowance(respond(cx, status), allowance, now).json(body);
}

pub fn bearer<'a>(request: &Request<'a>) -> Option<&'a str> {
    credential(request, "bearer")
}

/// As a bearer token, or as the password that goes with the app's key or id.
pub fn shows_secret(request: &Request, app: &App) -> bool {
    if let Some(token) = bearer(request) {
        return app.has_secret(token.as_bytes());
    }
    let pair = credential(request, "basic").and_then(|text| STANDARD.decode(text).ok());
    let pair = pair.and_then(|bytes| String::from_utf8(bytes).ok()).unwrap_or_default();
    pair.split_once(':').is_some_and(|(user, password)| {
        ["", app.settings.key(), app.settings.id()].contains(&user)
            && app.has_secret(password.as_bytes())
    })
}

fn credential<'a>(request: &Request<'a>, wanted: &str) -> Option<&'a str> {
    let (scheme, token) = request.header_text("authorization")?.split_once(' ')?;
    scheme.eq_ignore_ascii_case(wanted).then(|| token.trim_start())
}
