//! The checked parameters of a subscribe request.

use std::borrow::Cow;

use smallvec::SmallVec;

use crate::broker::{App, Filter, Member, Token, check_name, is_presence};
use crate::session::{Effort, Failure, authorize, read_filter};
use crate::time::{Moment, Now};
use crate::wire::http::Request;

const MAX_CHANNELS: usize = 100;

type ChannelNames<'a> = SmallVec<[Cow<'a, str>; 8]>;

pub struct Params<'a> {
    pub channels: ChannelNames<'a>,
    pub cursor: Option<Cow<'a, [u8]>>,
    pub last: u32,
    pub filter: Option<Filter>,
    /// Who the subscriber is in its presence channels.
    pub member: Option<Member>,
    pub wait: Option<Cow<'a, str>>,
    /// The cursor came in `If-None-Match`.
    pub is_conditional: bool,
    /// When the token runs out, if any of the channels needs it.
    pub expiry: Moment,
}

impl<'a> Params<'a> {
    pub fn read(
        request: &Request<'a>,
        app: &App,
        now: Now,
        effort: &mut Effort,
    ) -> Result<Self, Failure> {
        let mut channels = ChannelNames::new();
        let mut cursor = None;
        let mut last = None;
        let mut wait = None;
        let mut filter = None;
        for (name, value) in request.query.pairs() {
            match &*name {
                "channel" | "channel[]" => add_channel(&mut channels, value, app)?,
                _ if value.is_empty() => {}
                "cursor" => cursor = Some(value),
                "last" => last = Some(value),
                "wait" => wait = Some(value),
                "filter" | "tags_filter" => {
                    filter = Some(read_filter(&value, effort).map_err(Failure::bad_request)?)
                }
                _ => {}
            }
        }
        if channels.is_empty() {
            return Err(Failure::bad_request("name at least one channel, as in ?channel=chat"));
        }
        let last = last.map_or(Ok(0), |text| text.parse::<u64>());
        let last = last.map_err(|_| Failure::bad_request("`last` must be a whole number"))?;

        let header = |name| request.header(name).filter(|value| !value.is_empty());
        let explicit = header("last-event-id").map(Cow::from).or(cursor.map(into_bytes));
        let validator = header("if-none-match").filter(|_| explicit.is_none()).map(entity_tag);
        let token = authorize(request, app, channels.iter().map(|name| &**name), now)?;
        let for_presence = token.as_ref().filter(|_| channels.iter().any(|name| is_presence(name)));
        let member = for_presence.map_or(Ok(None), Token::member);
        Ok(Self {
            member: member
                .map_err(|error| Failure::bad_request(format_args!("in the token, {error}")))?,
            expiry: token.map_or(Moment::NEVER, |token| token.expiry(now)),
            filter,
            channels,
            cursor: explicit.or(validator.map(Cow::from)),
            last: last.try_into().unwrap_or(u32::MAX),
            wait,
            is_conditional: validator.is_some(),
        })
    }
}

fn add_channel<'a>(
    channels: &mut ChannelNames<'a>,
    name: Cow<'a, str>,
    app: &App,
) -> Result<(), Failure> {
    check_name(&name).map_err(|error| match name.contains(' ') {
        true => Failure::bad_request(format_args!(
            "{error}. In a URL `+` means a space: write %2B for a plus, and channel=a&channel=b for two channels"
        )),
        false => Failure::bad_request(error),
    })?;
    if !channels.contains(&name) {
        channels.push(name);
    }
    let limit =
        app.settings.quotas.channels.map_or(MAX_CHANNELS, |quota| quota.0.min(MAX_CHANNELS));
    if channels.len() > limit {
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
