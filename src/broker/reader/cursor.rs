//! The native cursor: a position for each channel, as URL-safe text.
//!
//! One stamp would not do, because channels with different owners reach a subscriber in no common
//! order. Format 1, with every number in base 64 at a fixed width:
//!
//! | Field | Digits | |
//! |---|---|---|
//! | `1` | 1 | the format's version |
//! | epoch | 6 | the run of the broker that issued it |
//! | channel, position | 8 + 9, for each channel | low 48 bits of the channel's digest; a stamp |
//! | check | 4 | XXH3 of all before it, seeded by the app |
//!
//! Format 2 is for logs that a backend holds. Its epoch is zero, and each position is followed by
//! 4 digits of its log's generation.
//!
//! A signed cursor is one of these followed by 16 digits of an HMAC. It is for subscribers whose
//! authorization does not cover the past, and who so must not be able to make up a position. The
//! others take it too, so that one cursor from a backend serves every kind of client.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::Mac;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::merge::Reader;
use super::subscription::Start;
use crate::broker::app::App;
use crate::broker::channel::Channel;
use crate::broker::feed::Feeds;
use crate::broker::frontend::Frontend;
use crate::broker::request::Reply;
use crate::broker::stamp::{Generation, Stamp};
use crate::broker::timeline::Timeline;

const GENERATION_DIGITS: usize = 4;
const EPOCH_DIGITS: usize = 6;
const CHANNEL_DIGITS: usize = 8;
const POSITION_DIGITS: usize = 9;
const ENTRY_DIGITS: usize = CHANNEL_DIGITS + POSITION_DIGITS;
const CHECK_DIGITS: usize = 4;
/// None that was issued is longer, and many channels may refer to one.
const MAX_DIGITS: usize = 4096;
const BITS_PER_DIGIT: usize = 6;
const SIGNATURE_DIGITS: usize = 16;
const SIGNATURE_BYTES: usize = SIGNATURE_DIGITS * BITS_PER_DIGIT / 8;
/// Keeps a cursor's signature apart from everything else that the app's secret signs.
const SIGNATURE_CONTEXT: &[u8] = b"parkd cursor ";
const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

/// The value of each byte that is a digit.
const VALUES: [Option<u8>; 256] = {
    let mut values = [None; 256];
    let mut value = 0;
    while value < ALPHABET.len() {
        values[ALPHABET[value] as usize] = Some(value as u8);
        value += 1;
    }
    values
};

#[derive(Clone, Copy)]
struct Layout {
    version: u8,
    epoch: u64,
    entry_digits: usize,
}

impl Layout {
    fn of(timeline: &Timeline) -> Self {
        match timeline {
            Timeline::Local(local) => {
                Self { version: b'1', epoch: local.epoch, entry_digits: ENTRY_DIGITS }
            }
            Timeline::Cluster => {
                Self { version: b'2', epoch: 0, entry_digits: ENTRY_DIGITS + GENERATION_DIGITS }
            }
        }
    }
}

/// A cursor that a client presented.
pub struct Cursor<'a> {
    /// An unreadable cursor has no entries.
    entries: Option<&'a [u8]>,
    layout: Layout,
    /// Where the earlier run that issued it ended. Its clock may have been ahead of this one's.
    run_end: Option<Stamp>,
    is_current: bool,
    present: Stamp,
}

impl<'a> Cursor<'a> {
    pub fn read(text: &'a [u8], app: &App, broker: &Frontend) -> Self {
        let timeline = &broker.node.timeline;
        let layout = Layout::of(timeline);
        let without_signature = || text.split_last_chunk::<SIGNATURE_DIGITS>();
        let fields =
            split(text, app, layout).or_else(|| split(without_signature()?.0, app, layout));
        Self {
            entries: fields.map(|(_, entries)| entries),
            is_current: fields.is_some_and(|(epoch, _)| *epoch == digits(layout.epoch)),
            run_end: fields.and_then(|(epoch, _)| {
                timeline
                    .local()?
                    .earlier_runs
                    .iter()
                    .rfind(|run| *epoch == digits(run.epoch))
                    .map(|run| run.ended)
            }),
            present: timeline.present(broker.now).unwrap_or(Stamp::LIMIT),
            layout,
        }
    }

    /// Returns `None` unless this app has issued the cursor.
    pub fn read_signed(text: &'a [u8], app: &App, broker: &Frontend) -> Option<Self> {
        let (cursor, signature) = text.split_last_chunk::<SIGNATURE_DIGITS>()?;
        let signature = URL_SAFE_NO_PAD.decode(signature).ok()?;
        let is_signed = app.macs().any(|mac| {
            let mac = mac.chain_update(SIGNATURE_CONTEXT).chain_update(cursor);
            mac.verify_truncated_left(&signature).is_ok()
        });
        // A cursor of another format would give all that is held of any channel.
        let cursor = Self::read(cursor, app, broker);
        (is_signed && cursor.entries.is_some()).then_some(cursor)
    }

    /// Returns where a subscription resumes. A channel that the cursor does not know begins now.
    pub fn start(&self, app: &App, name: &str) -> Start {
        if self.entries.is_none() {
            return Start::After(Stamp::ZERO, None);
        }
        let Some(entry) = self.entry(app, name) else { return Start::Now };
        let generation = number(&entry[ENTRY_DIGITS..]).unwrap_or(0) as u32;
        Start::After(self.trusted_position(entry), Generation::from_bits(generation))
    }

    /// A position that cannot be trusted becomes zero, which gives a gap and then all that is held.
    fn trusted_position(&self, entry: &[u8]) -> Stamp {
        let position = number(&entry[CHANNEL_DIGITS..ENTRY_DIGITS]).map(Stamp);
        let trusted = match self.run_end {
            Some(end) => position.map(|at| at.min(end)),
            None => position.filter(|&at| self.is_current && at <= self.present),
        };
        trusted.unwrap_or(Stamp::ZERO)
    }

    fn entry(&self, app: &App, name: &str) -> Option<&'a [u8]> {
        let channel = digits::<CHANNEL_DIGITS>(Channel::digest_of(app, name));
        self.entries?
            .chunks_exact(self.layout.entry_digits)
            .find(|entry| entry.starts_with(&channel))
    }
}

/// Writes the cursor that resumes a reader.
pub struct CursorWriter<'a> {
    app: &'a App,
    layout: Layout,
    feeds: &'a Feeds,
}

impl<'a> CursorWriter<'a> {
    pub fn new(app: &'a App, broker: &'a Frontend) -> Self {
        Self { app, layout: Layout::of(&broker.node.timeline), feeds: &broker.feeds }
    }

    /// `inside_run` puts one subscription back to an event of the run that was just read.
    pub fn put<T>(
        &self,
        out: &mut Vec<u8>,
        reader: &Reader<T>,
        inside_run: Option<(usize, Stamp)>,
    ) {
        put(out, self.app, self.layout, self.entries(reader, inside_run));
    }

    /// Writes a signed cursor that resumes just one subscription, after `position`.
    pub fn put_signed<T>(
        &self,
        out: &mut Vec<u8>,
        reader: &Reader<T>,
        index: usize,
        position: Stamp,
    ) {
        let start = out.len();
        self.put_single(out, reader, index, position);
        self.sign(out, start);
    }

    /// Writes a cursor that resumes just one subscription, after `position`.
    pub fn put_single<T>(
        &self,
        out: &mut Vec<u8>,
        reader: &Reader<T>,
        index: usize,
        position: Stamp,
    ) {
        let subscription = &reader.subscriptions()[index];
        let generation = subscription.place.generation().map_or(0, Generation::to_bits);
        let entry = (self.feeds[subscription.feed].channel.digest, position, generation);
        put(out, self.app, self.layout, [entry].into_iter());
    }

    /// Writes a signed cursor from the owners' replies to [`crate::broker::Aspect::Position`].
    pub fn put_signed_ends<'r>(
        &self,
        out: &mut Vec<u8>,
        ends: impl Iterator<Item = (&'r Channel, &'r Reply)>,
    ) {
        let entries = ends.map(|(channel, reply)| {
            let start = reply.detail.as_ref().and_then(|detail| detail.generation);
            let generation = start.map_or(0, |start| start.generation().to_bits());
            (channel.digest, reply.stamp, generation)
        });
        let start = out.len();
        put(out, self.app, self.layout, entries);
        self.sign(out, start);
    }

    /// Makes the cursors for the events of a run, which differ only in one subscription's position.
    pub fn for_run<'b, T>(
        &self,
        text: &'b mut Vec<u8>,
        reader: &Reader<T>,
        index: usize,
    ) -> RunCursor<'b>
    where
        'a: 'b,
    {
        text.clear();
        self.put(text, reader, None);
        let position_at = 1 + EPOCH_DIGITS + index * self.layout.entry_digits + CHANNEL_DIGITS;
        RunCursor { app: self.app, text, position_at }
    }

    /// Writes one cursor that resumes both readers.
    pub fn put_joint<T, U>(&self, out: &mut Vec<u8>, first: &Reader<T>, second: &Reader<U>) {
        let entries = self.entries(first, None).chain(self.entries(second, None));
        put(out, self.app, self.layout, entries);
    }

    /// Adds the signature of the cursor that begins at `start`.
    fn sign(&self, out: &mut Vec<u8>, start: usize) {
        let mac = self.app.mac().chain_update(SIGNATURE_CONTEXT).chain_update(&out[start..]);
        out.extend(URL_SAFE_NO_PAD.encode(&mac.finalize().into_bytes()[..SIGNATURE_BYTES]).bytes());
    }

    fn entries<T>(
        &self,
        reader: &Reader<T>,
        inside_run: Option<(usize, Stamp)>,
    ) -> impl Iterator<Item = (u64, Stamp, u32)> {
        reader.subscriptions().iter().enumerate().map(move |(index, subscription)| {
            let position = match inside_run {
                Some((moved, position)) if moved == index => position,
                // A position that is not known yet must resume with a gap.
                _ => subscription.place.position().unwrap_or(Stamp::ZERO),
            };
            (
                self.feeds[subscription.feed].channel.digest,
                position,
                subscription.place.generation().map_or(0, Generation::to_bits),
            )
        })
    }
}

pub struct RunCursor<'a> {
    app: &'a App,
    text: &'a mut [u8],
    position_at: usize,
}

impl RunCursor<'_> {
    /// The same for every position.
    pub fn length(&self) -> usize {
        self.text.len()
    }

    pub fn after(&mut self, position: Stamp) -> &[u8] {
        let (body, check) = self.text.split_at_mut(self.text.len() - CHECK_DIGITS);
        body[self.position_at..][..POSITION_DIGITS]
            .copy_from_slice(&digits::<POSITION_DIGITS>(position.0));
        check.copy_from_slice(&checksum(body, self.app));
        self.text
    }
}

fn put(
    out: &mut Vec<u8>,
    app: &App,
    layout: Layout,
    entries: impl Iterator<Item = (u64, Stamp, u32)>,
) {
    let start = out.len();
    out.push(layout.version);
    out.extend(digits::<EPOCH_DIGITS>(layout.epoch));
    for (channel, position, generation) in entries {
        out.extend(digits::<CHANNEL_DIGITS>(channel));
        out.extend(digits::<POSITION_DIGITS>(position.0));
        // Format 1 has no digits for the generation.
        let generation_digits = layout.entry_digits - ENTRY_DIGITS;
        out.extend(&digits::<GENERATION_DIGITS>(generation.into())[..generation_digits]);
    }
    out.extend(checksum(&out[start..], app));
}

fn split<'a>(
    text: &'a [u8],
    app: &App,
    layout: Layout,
) -> Option<(&'a [u8; EPOCH_DIGITS], &'a [u8])> {
    let (body, found) = text.split_last_chunk().filter(|_| text.len() <= MAX_DIGITS)?;
    let (epoch, entries) = body.strip_prefix(&[layout.version])?.split_first_chunk()?;
    (*found == checksum(body, app)).then_some((epoch, entries))
}

pub fn checksum(body: &[u8], app: &App) -> [u8; CHECK_DIGITS] {
    digits(xxh3_64_with_seed(body, app.seed))
}

/// Encodes the low bits of `number` as `N` digits, most significant first.
fn digits<const N: usize>(number: u64) -> [u8; N] {
    std::array::from_fn(|index| {
        let shift = BITS_PER_DIGIT * (N - 1 - index);
        ALPHABET[(number >> shift) as usize % ALPHABET.len()]
    })
}

fn number(digits: &[u8]) -> Option<u64> {
    let mut number = 0;
    for &digit in digits {
        number = number << BITS_PER_DIGIT | u64::from(VALUES[usize::from(digit)]?);
    }
    Some(number)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::broker::{Apps, Broker, EarlierRun, LocalTimeline, Node, Revision, ShardId};
    use crate::config::Settings;
    use crate::time::Now;

    const POSITION: Stamp = Stamp(1_766_088_000_123_456);
    /// Channel `chat` of `app-id` at `POSITION`, in epoch 7. Clients hold cursors like this one.
    const FORMAT_1: &str = "1AAAAAHN-xVH1FXGRj9n47JAZTJc";

    impl Cursor<'_> {
        fn position(&self, app: &App, name: &str) -> Option<Stamp> {
            if let Start::After(position, _) = self.start(app, name) {
                Some(position)
            } else {
                None
            }
        }
    }

    fn resume(text: &str, name: &str, epoch: u128, unix_micros: u64) -> Option<Stamp> {
        let now = Now { unix_micros, ..Now::default() };
        let revision = Arc::new(Revision::without_past(Settings::default(), 1, epoch, now));
        let app = revision.apps.by_id("app-id").unwrap();
        let broker = Broker::new(revision.clone(), ShardId(0), now).frontend;
        Cursor::read(text.as_bytes(), app, &broker).position(app, name)
    }

    #[test]
    fn format_1_does_not_change() {
        let revision = Revision::without_past(Settings::default(), 1, 7, Now::default());
        let app = revision.apps.by_id("app-id").unwrap();
        let mut text = Vec::new();
        put(
            &mut text,
            app,
            Layout::of(&revision.node.timeline),
            [(Channel::digest_of(app, "chat"), POSITION, 0)].into_iter(),
        );
        assert_eq!(str::from_utf8(&text), Ok(FORMAT_1));
        assert_eq!(resume(FORMAT_1, "chat", 7, POSITION.0), Some(POSITION));
        assert_eq!(resume(FORMAT_1, "other", 7, POSITION.0), None);
    }

    #[test]
    fn format_2_does_not_change() {
        const FORMAT_2: &str = "2AAAAAAN-xVH1FXGRj9n47JAAABB1Bl4";
        let settings = crate::Config::from_toml("redis = 'redis://localhost'").unwrap().0;
        let revision = Arc::new(Revision::without_past(settings, 1, 7, Now::default()));
        let app = revision.apps.by_id("app-id").unwrap();
        let mut text = Vec::new();
        put(
            &mut text,
            app,
            Layout::of(&revision.node.timeline),
            [(Channel::digest_of(app, "chat"), POSITION, 65)].into_iter(),
        );
        assert_eq!(str::from_utf8(&text), Ok(FORMAT_2));
        let cursor = Cursor::read(
            &text,
            app,
            &Broker::new(revision.clone(), ShardId(0), Now::default()).frontend,
        );
        assert_eq!(cursor.start(app, "chat"), Start::After(POSITION, Generation::from_bits(65)));
        assert_eq!(resume(FORMAT_2, "chat", 0, POSITION.0), Some(Stamp::ZERO));
    }

    #[test]
    fn a_signed_cursor_does_not_change() {
        let now = Now { unix_micros: POSITION.0, ..Now::default() };
        let revision = Arc::new(Revision::without_past(Settings::default(), 1, 7, now));
        let app = revision.apps.by_id("app-id").unwrap();
        let broker = Broker::new(revision.clone(), ShardId(0), now).frontend;
        let read = |signature: &str| {
            let text = [FORMAT_1, signature].concat();
            Cursor::read_signed(text.as_bytes(), app, &broker)?.position(app, "chat")
        };
        assert_eq!(read("C_uckZc2xA5xCHKK"), Some(POSITION));
        assert_eq!(read("AAAAAAAAAAAAAAAA"), None);
    }

    #[test]
    fn a_cursor_from_another_run_or_the_future_is_not_trusted() {
        assert_eq!(resume(FORMAT_1, "chat", 8, POSITION.0), Some(Stamp::ZERO));
        assert_eq!(resume(FORMAT_1, "chat", 7, POSITION.0 - 1), Some(Stamp::ZERO));
    }

    #[test]
    fn a_cursor_from_a_restored_run_holds_although_the_clock_has_stepped_back() {
        let now = Now { unix_micros: 100, ..Now::default() };
        let ended = Stamp(200);
        let mut timeline = LocalTimeline::new(8, now);
        timeline.earlier_runs = vec![EarlierRun { epoch: 7, ended }];
        timeline.start_after(ended);
        let settings = Settings::default();
        let node = Node::new(1, Timeline::new(&settings, timeline), 0);
        let apps = Apps::new(&settings, 1, None);
        let revision = Arc::new(Revision::new(settings, apps, None, Arc::new(node)));
        let app = revision.apps.by_id("app-id").unwrap();
        let broker = Broker::new(revision.clone(), ShardId(0), now).frontend;
        assert_eq!(
            Cursor::read(FORMAT_1.as_bytes(), app, &broker).position(app, "chat"),
            Some(ended)
        );
        assert!(revision.node.timeline.present(now) > Some(ended));
    }

    #[test]
    fn any_damage_makes_every_channel_a_gap() {
        for at in 0..FORMAT_1.len() {
            let changed = format!("{}~{}", &FORMAT_1[..at], &FORMAT_1[at + 1..]);
            for damaged in [&FORMAT_1[..at], &changed] {
                assert_eq!(resume(damaged, "other", 7, POSITION.0), Some(Stamp::ZERO));
            }
        }
    }
}
