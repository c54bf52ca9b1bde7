//! The checked parameters of a subscribe request.

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;

use super::body::{self, Body, Entry, Filters, parse_delta, parse_event_cursors, parse_last};
use crate::broker::{App, Filter, Member, Token, check_name, is_presence, needs_authorization};
use crate::session::json::text_of;
use crate::session::{
    Context, Effort, Failure, Pass, Proof, SubscribePermit, bearer, body_text, check_name_in_url,
    verify_token,
};
use crate::time::{Moment, Now};
use crate::wire::http::{Method, Request};

pub const MAX_CHANNELS: usize = 100;

#[derive(Default)]
pub struct Params<'a> {
    pub channels: SmallVec<[Permitted<'a>; 4]>,
    pub cursor: Option<Cow<'a, [u8]>>,
    pub last: u32,
    pub filter: Option<Arc<Filter>>,
    pub has_deltas: bool,
    pub token: Option<Token>,
    /// Who the subscriber is in its presence channels.
    pub member: Option<Member>,
    pub client_id: Option<Cow<'a, str>>,
    pub wait: Option<Cow<'a, str>>,
    /// A poll says where it starts, and gives each event a cursor for its channel.
    pub has_event_cursors: bool,
    /// The cursor came in `If-None-Match`.
    pub is_conditional: bool,
}

/// A channel that is asked for.
pub struct Choice<'a> {
    pub name: Cow<'a, str>,
    pub options: Option<Box<ChannelOptions>>,
}

type Choices<'a> = SmallVec<[Choice<'a>; 4]>;

pub struct Permitted<'a> {
    pub permit: SubscribePermit<'a>,
    pub options: Option<Box<ChannelOptions>>,
}

/// Each of these takes the place of the request's parameter, for one channel.
#[derive(Default)]
pub struct ChannelOptions {
    /// An empty one has the channel begin as if the request had none.
    pub cursor: Option<Rc<str>>,
    /// A cursor that does not name the channel gives a gap.
    pub must_resume: bool,
    /// It applies whenever the cursor does not name the channel.
    pub last: Option<u32>,
    pub filter: Option<Arc<Filter>>,
    pub has_deltas: Option<bool>,
    pub wants_members: bool,
}

impl Choice<'_> {
    pub fn read(entry: Entry, filters: &mut Filters, effort: &mut Effort) -> Result<Self, Failure> {
        check_name(&entry.name).map_err(Failure::bad_request)?;
        let options = ChannelOptions {
            cursor: entry.cursor,
            must_resume: entry.must_resume,
            last: entry.last.map(|last| parse_last(&text_of(last))).transpose()?,
            filter: entry.filter.map(|json| filters.read(&text_of(json), effort)).transpose()?,
            has_deltas: entry.delta.map(|delta| parse_delta(&text_of(delta))).transpose()?,
            wants_members: entry.members,
        };
        Ok(Self { name: entry.name.into(), options: Some(Box::new(options)) })
    }
}

impl<'a> Params<'a> {
    /// What a body gives takes the place of what the URL gives.
    pub fn read(cx: &mut Context, request: &Request<'a>, pass: &Pass<'a>) -> Result<Self, Failure> {
        let app = pass.app;
        let mut choices = Choices::new();
        let mut params = Self::default();
        let mut filters = Filters::new();
        let mut token = params.take_query(request, app, &mut choices, &mut filters, cx.effort)?;
        if request.method == Method::Post && !request.body.is_empty() {
            let text = body_text(cx, request)?;
            let mut body: Body = body::parse(&text, cx.effort)?;
            for entry in body.entries()? {
                let name = entry.name.clone();
                let choice = Choice::read(entry, &mut filters, cx.effort);
                add(&mut choices, choice.map_err(|failure| failure.about(&name))?, app)?;
            }
            token = body.auth_token.take().filter(|text| !text.is_empty()).map(Cow::from).or(token);
            params.take_body(body, &mut filters, cx.effort)?;
        }

        let header = |name| request.header(name).filter(|value| !value.is_empty());
        let explicit = header("last-event-id").map(Cow::from).or(params.cursor.take());
        let validator = header("if-none-match").filter(|_| explicit.is_none()).map(entity_tag);
        params.cursor = explicit.or(validator.map(Cow::from));
        params.is_conditional = validator.is_some();
        if let Some(text) = token.as_deref().or_else(|| bearer(request)) {
            // Public channels need no token, so a bad one is no reason to refuse them.
            let is_needed = choices.is_empty()
                || choices.iter().any(|choice| needs_authorization(app, &choice.name));
            params.token = match verify_token(cx, Some(text), app) {
                Err(failure) if is_needed => return Err(failure),
                verified => verified.ok(),
            };
        }
        for choice in choices {
            params.admit(cx, pass, choice)?;
        }
        Ok(params)
    }

    /// Takes all but the channels and the token.
    pub fn take_body(
        &mut self,
        body: Body,
        filters: &mut Filters,
        effort: &mut Effort,
    ) -> Result<(), Failure> {
        if let Some(cursor) = body.cursor.filter(|text| !text.is_empty()) {
            self.cursor = Some(cursor.into_bytes().into());
        }
        if let Some(last) = body.last {
            self.last = parse_last(&text_of(last))?;
        }
        if let Some(filter) = body.filter {
            self.filter = Some(filters.read(&text_of(filter), effort)?);
        }
        if let Some(delta) = body.delta {
            self.has_deltas = parse_delta(&text_of(delta))?;
        }
        if let Some(flag) = body.event_cursors {
            self.has_event_cursors = parse_event_cursors(&text_of(flag))?;
        }
        self.wait = body.wait.map(|wait| text_of(wait).into_owned().into()).or(self.wait.take());
        self.client_id = body.client_id.map(Cow::from).or(self.client_id.take());
        Ok(())
    }

    /// Returns when the token runs out, if the channel needs it.
    pub fn expiry_of(&self, channel: &str, app: &App, now: Now) -> Moment {
        let token = self.token.as_ref().filter(|_| needs_authorization(app, channel));
        token.map_or(Moment::NEVER, |token| token.expiry(now))
    }

    /// Adds a channel if the token allows it, and reads the member from that if it needs one.
    pub fn admit(
        &mut self,
        cx: &mut Context,
        pass: &Pass<'a>,
        Choice { name, options }: Choice<'a>,
    ) -> Result<(), Failure> {
        let permit = pass.permit(cx, name, Proof::Token(self.token.as_ref()))?;
        if is_presence(permit.name()) && self.member.is_none() {
            let member = self.token.as_ref().map_or(Ok(None), Token::member);
            self.member = member.map_err(|error| {
                Failure::bad_request(format_args!("in the token, {error}")).about(permit.name())
            })?;
        }
        self.channels.push(Permitted { permit, options });
        Ok(())
    }

    /// Returns the token's text.
    fn take_query(
        &mut self,
        request: &Request<'a>,
        app: &App,
        choices: &mut Choices<'a>,
        filters: &mut Filters,
        effort: &mut Effort,
    ) -> Result<Option<Cow<'a, str>>, Failure> {
        let mut token = None;
        for (name, value) in request.query.pairs() {
            match &*name {
                "channel" | "channel[]" => {
                    check_name_in_url(&value).map_err(|failure| failure.about(&value))?;
                    add(choices, Choice { name: value, options: None }, app)?;
                }
                _ if value.is_empty() => {}
                "cursor" => self.cursor = Some(into_bytes(value)),
                "last" => self.last = parse_last(&value)?,
                "delta" => self.has_deltas = parse_delta(&value)?,
                "event_cursors" => self.has_event_cursors = parse_event_cursors(&value)?,
                "wait" => self.wait = Some(value),
                "filter" | "tags_filter" => self.filter = Some(filters.read(&value, effort)?),
                "auth_token" => token = token.or(Some(value)),
                "client_id" => self.client_id = Some(value),
                _ => {}
            }
        }
        Ok(token)
    }
}

fn add<'a>(choices: &mut Choices<'a>, choice: Choice<'a>, app: &App) -> Result<(), Failure> {
    if choices.iter().all(|known| known.name != choice.name) {
        check_room(choices.len(), app).map_err(|failure| failure.about(&choice.name))?;
        choices.push(choice);
    }
    Ok(())
}

/// Checks that a subscriber with `count` channels may have another.
pub fn check_room(count: usize, app: &App) -> Result<(), Failure> {
    let limit =
        app.settings.quotas.channels.map_or(MAX_CHANNELS, |quota| quota.0.min(MAX_CHANNELS));
    if count >= limit {
        return Err(Failure::bad_request(format_args!("name at most {limit} channels")));
    }
    Ok(())
}

/// A proxy that compresses makes the tag weak, and people leave out the quotes.
fn entity_tag(value: &[u8]) -> &[u8] {
    let value = value.strip_prefix(b"W/").unwrap_or(value);
    value.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(value)
}

fn into_bytes(text: Cow<'_, str>) -> Cow<'_, [u8]> {
    match text {
        Cow::Borrowed(text) => text.as_bytes().into(),
        Cow::Owned(text) => text.into_bytes().into(),
    }
}
