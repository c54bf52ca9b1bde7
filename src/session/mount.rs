//! What the interfaces that are mounted at a path have in common.

use std::borrow::Cow;
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::credentials::shows_secret;
use super::failure::Failure;
use crate::broker::channel::is_internal;
use crate::broker::{App, Content, Draft, Feeds, Reader, needs_authorization};
use crate::config::{ChannelSettings, PublishAccess};
use crate::wire::http::{Request, Response};

pub const MAX_MOUNT_NAME_BYTES: usize = 1024;
/// Proxies refuse a response whose head is too long.
const MAX_GAP_HEADER_BYTES: usize = 2048;
const ESCAPED_IN_GAP_HEADER: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// A mount's settings with its app.
pub struct Mount<'a, S> {
    pub settings: &'a Arc<S>,
    pub app: &'a App,
}

// Deriving these would demand that the settings are `Copy` too.
impl<S> Clone for Mount<'_, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<S> Copy for Mount<'_, S> {}

/// The servers that mounts stand in for allow more names than parkd's own routes do.
pub fn is_valid_name(name: &str) -> bool {
    (1..=MAX_MOUNT_NAME_BYTES).contains(&name.len()) && !is_internal(name)
}

impl<S: ChannelSettings> Mount<'_, S> {
    /// Even an open mount keeps private channels for those who have the secret.
    pub fn check_publisher<'n>(
        self,
        request: &Request,
        mut names: impl Iterator<Item = &'n str>,
    ) -> Result<(), Failure> {
        let is_open = self.settings.publish_access() == PublishAccess::Open
            && !names.any(|name| needs_authorization(self.app, name));
        if is_open || shows_secret(request, self.app) {
            return Ok(());
        }
        Err(Failure::needs_secret(
            request,
            "send the app's secret, as a bearer token or a Basic password",
        ))
    }

    pub fn draft(self, name: &str, content: Arc<Content>) -> Box<Draft> {
        let mut draft = Draft::new(self.app, name, content);
        let history = self.settings.history();
        draft.retention = draft.retention.overridden_by(&history);
        draft
    }

    /// Returns the value for `Access-Control-Allow-Origin`.
    pub fn allowed_origin(self, request: &Request) -> Option<Box<str>> {
        self.settings.allowed_origins()?.read(request).map(Box::from)
    }
}

/// No mounted protocol can say "gap", so a header does. It lists the channels, or `*` for many.
#[derive(Default)]
pub struct Gaps(String);

impl Gaps {
    pub fn take_from(&mut self, reader: &mut Reader, feeds: &Feeds) {
        while let Some(index) = reader.take_gap(feeds) {
            self.add(&feeds[reader.subscriptions()[index].feed].channel.name);
        }
    }

    pub fn add(&mut self, channel: &str) {
        if !self.0.is_empty() {
            self.0.push_str(", ");
        }
        self.0.extend(utf8_percent_encode(channel, ESCAPED_IN_GAP_HEADER));
    }

    pub fn value(&self) -> Option<Cow<'_, str>> {
        match self.0.len() {
            0 => None,
            1..=MAX_GAP_HEADER_BYTES => Some(self.0.as_str().into()),
            _ => Some("*".into()),
        }
    }

    pub fn report<'a>(&self, response: Response<'a>) -> Response<'a> {
        response.optional("X-Parkd-Gap", self.value().as_deref())
    }
}
