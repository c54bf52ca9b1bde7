//! Who a backend is, and whether it is within its rates.

use crate::broker::{Allowance, Answer, App, AppId, SharedBucket};
use crate::config::Rate;
use crate::session::context::Context;
use crate::session::credentials::shows_secret;
use crate::session::failure::{Failure, respond, with_allowance};
use crate::session::handler::Outcome;
use crate::session::signature;
use crate::wire::http::Request;

pub struct Caller<'a> {
    pub app: &'a App,
    pub request: &'a Request<'a>,
    /// It signed as Pusher's SDKs do, and so expects Pusher's rules and replies.
    pub is_pusher: bool,
    /// The allowance of the tightest rate that has been charged so far.
    pub allowance: Option<Allowance>,
}

/// The right to publish to any channel of one app.
#[derive(Clone, Copy)]
pub struct PublishPermit {
    pub(super) app: AppId,
}

impl PublishPermit {
    /// For the program that embeds parkd, which is no client.
    pub fn for_host(app: AppId) -> Self {
        Self { app }
    }
}

impl<'a> Caller<'a> {
    pub fn identify(cx: &Context, request: &'a Request<'a>, app: &'a App) -> Result<Self, Failure> {
        let is_pusher = signature::is_signed(request);
        if is_pusher {
            let prefix = &cx.settings.path_prefix.0;
            signature::check_request(request, prefix, app, cx.now)
                .map_err(|error| Failure::new(401, error))?;
        } else if !shows_secret(request, app) {
            let cause = match request.header("authorization") {
                Some(_) => "the credential is not this app's secret",
                None => {
                    "send `Authorization: Bearer {secret}`, \
                     or sign the request as Pusher's SDKs do"
                }
            };
            return Err(Failure::needs_secret(request, cause));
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
        let caller = Self { app, request, is_pusher, allowance: None };
        caller.charge(cx, &app.usage.requests, app.settings.rates.requests, 1)
    }

    pub fn reading(self, cx: &Context) -> Result<Self, Failure> {
        let app = self.app;
        self.charge(cx, &app.usage.reads, app.settings.rates.reads, 1)
    }

    pub fn publishing(self, cx: &Context, events: usize) -> Result<(Self, PublishPermit), Failure> {
        let app = self.app;
        let caller = self.charge(cx, &app.usage.events, app.settings.rates.events, events)?;
        Ok((caller, PublishPermit { app: app.id }))
    }

    /// For clearing a channel, which `rates.events` does not count.
    pub fn clearing(&self) -> PublishPermit {
        PublishPermit { app: self.app.id }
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
        bucket: &SharedBucket,
        rate: Option<Rate>,
        tokens: usize,
    ) -> Result<Self, Failure> {
        let Some(rate) = rate else { return Ok(self) };
        let allowance = bucket.take(rate, tokens, cx.now.moment);
        if allowance.is_refusal() {
            return Err(Failure::over_rate(allowance));
        }
        if self.allowance.is_none_or(|tightest| allowance.remaining < tightest.remaining) {
            self.allowance = Some(allowance);
        }
        Ok(self)
    }
}

pub fn send(cx: &mut Context, status: u16, allowance: Option<Allowance>, body: &[u8]) {
    let now = cx.now.unix_micros;
    with_allowance(respond(cx, status), allowance, now).json(body);
}
