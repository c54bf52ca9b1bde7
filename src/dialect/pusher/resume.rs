//! Resuming, for clients with the plug-in. docs/resume.md describes the messages.
//!
//! pusher-js drops the fields of a frame that it does not know. So positions travel in frames of
//! their own, ahead of the events that they belong to, and a cut between the two loses nothing.

use std::collections::BTreeMap;
use std::time::Duration;

use ahash::AHashMap;
use serde::Deserialize;

use super::channels::channel_limit;
use super::client::Client;
use super::protocol::Writer;
use super::state::{Awaiting, Role};
use crate::broker::{Channel, Cursor, CursorWriter, Stamp, Start, SubscriberId, is_presence};
use crate::session::{Context, Pace, SocketId, Wake};
use crate::time::Moment;
use crate::wire::Put;
use crate::wire::json::PutJson;

const MAX_EARLIER_SOCKETS: usize = 16;
/// A position that falls far behind its channel would cause a needless gap.
const REFRESH_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Resumption {
    /// Events that left these out were meant to leave this client out.
    pub earlier_sockets: Vec<SubscriberId>,
    /// Where the subscriptions that have yet to be made begin, by the digest of their channel.
    starts: AHashMap<u64, Start>,
    next_refresh: Moment,
}

#[derive(Deserialize)]
pub struct Resume {
    #[serde(default)]
    sockets: Vec<String>,
    #[serde(default)]
    cursors: BTreeMap<String, String>,
}

/// The same for one channel, inside its `pusher:subscribe`. The HTTP fallback can lose a message,
/// and this way it cannot lose one of the two.
#[derive(Deserialize)]
pub struct ResumeChannel {
    #[serde(default)]
    sockets: Vec<String>,
    cursor: Option<String>,
}

/// What a frame says of a channel's position.
#[derive(Clone, Copy)]
pub enum Position<'a> {
    /// The client's own cursor holds.
    Resumed,
    /// There is none until the next frame has arrived.
    Pending,
    Now(Stamp),
    AfterGap(Stamp),
    /// The position after each of the channel's next frames.
    Next(&'a [Stamp]),
}

impl Resumption {
    pub fn forget(&mut self, digest: u64) {
        self.starts.remove(&digest);
    }

    /// The latest come last, and are kept if there is no room for all.
    fn add_sockets(&mut self, sockets: &[String]) {
        let latest = sockets.iter().rev().take(MAX_EARLIER_SOCKETS);
        for SocketId(id) in latest.filter_map(|id| SocketId::parse(id)) {
            let has_room = self.earlier_sockets.len() < MAX_EARLIER_SOCKETS;
            if has_room && !self.earlier_sockets.contains(&id) {
                self.earlier_sockets.push(id);
            }
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.starts.capacity() * size_of::<(u64, Start)>()
    }
}

impl Client {
    /// Nothing is sent of a channel until its subscription has been authorized as usual.
    pub(super) fn resume(&mut self, cx: &mut Context, request: Resume) {
        let resumption = self.extras.to_mut().resumption.get_or_insert_default();
        resumption.add_sockets(&request.sockets);
        // A cursor that finds no room is not confirmed, and the plug-in reports that as a gap.
        let room = channel_limit(&cx.apps[self.app]).saturating_sub(resumption.starts.len());
        for (name, cursor) in request.cursors.iter().take(room) {
            self.note_start(cx, name, cursor);
        }
        *cx.wake = Wake::Soon;
    }

    /// For a subscription that has been authorized, and is about to be made.
    pub(super) fn resume_channel(&mut self, cx: &mut Context, name: &str, request: &ResumeChannel) {
        let app = &cx.apps[self.app];
        let resumption = self.extras.to_mut().resumption.get_or_insert_default();
        resumption.add_sockets(&request.sockets);
        resumption.forget(Channel::digest_of(app, name));
        if let Some(cursor) = &request.cursor
            && resumption.starts.len() < channel_limit(app)
        {
            self.note_start(cx, name, cursor);
        }
    }

    fn note_start(&mut self, cx: &Context, name: &str, cursor: &str) {
        let app = &cx.apps[self.app];
        let cursor = Cursor::read_signed(cursor.as_bytes(), app, cx.broker);
        let start = cursor.map_or(Start::Now, |cursor| cursor.start(app, name));
        if start != Start::Now
            && self.reader.find(cx.broker.feeds(), name).is_none()
            && let Some(resumption) = self.resumption_mut()
        {
            resumption.starts.insert(Channel::digest_of(app, name), start);
        }
    }

    pub(super) fn resumption(&self) -> Option<&Resumption> {
        self.extras.resumption.as_deref()
    }

    pub(super) fn resumption_mut(&mut self) -> Option<&mut Resumption> {
        self.extras.existing_mut()?.resumption.as_deref_mut()
    }

    /// Moves a new subscription back to the client's cursor. Returns whether there is one.
    pub(super) fn begin_replay(&mut self, cx: &mut Context, index: usize) -> bool {
        let digest = cx.broker.feeds()[self.reader.subscriptions()[index].feed].channel.digest;
        let Some(resumption) = self.resumption_mut() else { return false };
        let Some(start) = resumption.starts.remove(&digest) else { return false };
        self.pace = Pace::CatchingUp;
        self.reader.restart(cx.broker, &cx.apps[self.app], index, start);
        self.tell_position(cx, index, Position::Resumed);
        true
    }

    /// Does nothing for a client without the plug-in.
    pub(super) fn tell_position(&self, cx: &mut Context, index: usize, position: Position) {
        if self.resumption().is_some() {
            let cursors = CursorWriter::new(&cx.apps[self.app], cx.broker);
            let name = &cx.broker.feeds()[self.reader.subscriptions()[index].feed].channel.name;
            let mut writer = Writer::new(cx.out.buffer(), self.protocol);
            self.put_position(&mut writer, &cursors, (index, name), position);
        }
    }

    pub(super) fn put_position(
        &self,
        writer: &mut Writer,
        cursors: &CursorWriter,
        (index, channel): (usize, &str),
        position: Position,
    ) {
        let put_cursor = |out: &mut Vec<u8>, stamp| {
            cursors.put_signed(out.put("\""), &self.reader, index, stamp);
            out.put("\"");
        };
        writer.control("pusher_internal:", "parkd_position", Some(channel), |out| {
            match position {
                Position::Resumed => _ = out.put(r#"{"resumed":true"#),
                Position::Pending => _ = out.put("{"),
                Position::Now(stamp) => put_cursor(out.put(r#"{"now":"#), stamp),
                Position::AfterGap(stamp) => put_cursor(out.put(r#"{"gap":true,"now":"#), stamp),
                Position::Next(stamps) => {
                    out.put(r#"{"next":["#);
                    for &stamp in stamps {
                        put_cursor(out.put_comma(), stamp);
                    }
                    out.put("]");
                }
            }
            out.put("}");
        });
    }

    /// Returns false if the gap is in a user's own channel, of which no handler could be told.
    pub(super) fn tell_gap(&mut self, cx: &mut Context, index: usize) -> bool {
        let subscription = &mut self.reader.subscriptions_mut()[index];
        if subscription.extra.role != Role::Subscriber {
            return false;
        }
        let position = subscription.position().unwrap_or_default();
        let name = &cx.broker.feeds()[subscription.feed].channel.name;
        if let Some(options) = subscription.extra.existing_mut() {
            options.base = None;
            options.needs_members |= is_presence(name) && position >= options.listed_at;
        }
        self.tell_position(cx, index, Position::AfterGap(position));
        true
    }

    /// Asks for the members of one channel whose joins and leaves a gap may have swallowed.
    pub(super) fn renew_members(&mut self, cx: &mut Context) {
        if cx.awaits_answers() {
            return;
        }
        for (index, subscription) in self.reader.subscriptions_mut().iter_mut().enumerate() {
            let options = subscription.extra.existing_mut();
            if options.is_some_and(|options| std::mem::take(&mut options.needs_members)) {
                cx.rejoin(subscription, true);
                self.awaiting = Awaiting::Subscription(index as u32);
                return;
            }
        }
    }

    /// Everything must have been read, and every gap told.
    pub(super) fn refresh_positions(&mut self, cx: &mut Context) {
        let Some(resumption) = self.resumption_mut() else { return };
        if cx.now.moment < resumption.next_refresh {
            return;
        }
        resumption.next_refresh = cx.now.moment + REFRESH_INTERVAL;
        self.reader.skip_to_present(cx.broker);
        for (index, subscription) in self.reader.subscriptions().iter().enumerate() {
            if let (Role::Subscriber, Some(at)) = (subscription.extra.role, subscription.position())
            {
                self.tell_position(cx, index, Position::Now(at));
            }
        }
    }
}
