//! What the interfaces that are mounted at a path have in common.

use std::borrow::Cow;
use std::sync::Arc;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::credentials::shows_secret;
use super::failure::Failure;
use crate::broker::channel::is_internal;
use crate::broker::{App, Content, Draft, Feeds, Reader, Retention, needs_authorization};
use crate::config::{MountSettings, PublishAccess};
use crate::wire::http::{Request, Response};

pub const MAX_MOUNT_NAME_BYTES: usize = 1024;
/// Proxies refuse a response whose head is too long.
const MAX_GAP_HEADER_BYTES: usize = 2048;

/// A mount's settings with its app.
#[derive(Clone, Copy)]
pub struct Mount<'a> {
    pub settings: &'a Arc<MountSettings>,
    pub app: &'a App,
}

/// These servers allow more than parkd's own routes do.
pub fn is_valid_name(name: &str) -> bool {
    (1..=MAX_MOUNT_NAME_BYTES).contains(&name.len()) && !is_internal(name)
}

impl Mount<'_> {
    /// Even an open mount keeps private channels for those who have the secret.
    pub fn check_publisher<'n>(
        self,
        request: &Request,
        mut names: impl Iterator<Item = &'n str>,
    ) -> Result<(), Failure> {
        let is_open = self.settings.publish == PublishAccess::Open
            && !names.any(|name| needs_authorization(self.app, name));
        if is_open || shows_secret(request, self.app) {
            return Ok(());
        }
        Err(Failure::new(401, "send the app's secret, as a bearer token or a Basic password"))
    }

    pub fn draft(self, name: &str, content: Arc<Content>) -> Box<Draft> {
        let mut draft = Draft::new(self.app, name, content);
        let settings = self.settings;
        let stored = settings.buffer_size.map_or(draft.retention.events, |count| count.0);
        draft.retention = Retention {
            events: if settings.store_messages == Some(false) { 0 } else { stored },
            ttl: settings.event_ttl.map_or(draft.retention.ttl, |span| span.0),
        };
        draft
    }
}

/// The value for `Access-Control-Allow-Origin`.
pub fn allowed_origin<'a>(settings: &'a MountSettings, request: &Request<'a>) -> Option<&'a str> {
    match settings.allowed_origins.as_deref() {
        Some("$http_origin") => request.header_text("origin"),
        fixed => fixed.filter(|origin| !origin.is_empty()),
    }
}

/// Neither protocol can say "gap", so a header does. It lists the channels, or `*` for many.
#[derive(Default)]
pub struct Gaps(String);

impl Gaps {
    pub fn take_from(&mut self, reader: &mut Reader, feeds: &Feeds) {
        while let Some(index) = reader.take_gap(feeds) {
            self.add(&feeds[reader.subscriptions()[index].feed].channel.name);
        }
    }

    pub fn add(&mut self, channel: &str) {
        let separator = if self.0.is_empty() { "" } else { ", " };
        const RESERVED: &percent_encoding::AsciiSet =
            &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        self.0.extend([separator].into_iter().chain(utf8_percent_encode(channel, RESERVED)));
    }

    pub fn value(&self) -> Option<Cow<'_, str>> {
        (!self.0.is_empty()).then(|| {
            if self.0.len() > MAX_GAP_HEADER_BYTES { "*".into() } else { (&self.0).into() }
        })
    }

    pub fn report<'a>(&self, response: Response<'a>) -> Response<'a> {
        response.optional("X-Parkd-Gap", self.value().as_deref())
    }
}
