//! Bytes on their way out. An idle connection owns no buffer, and bytes that many connections
//! get are encoded once and written from one place.

use std::any::TypeId;
use std::hash::{BuildHasher, BuildHasherDefault, Hash};
use std::ops::Range;

use ahash::{AHashMap, AHasher};

use crate::broker::{FeedId, Run, Stamp};
use crate::time::Moment;
use crate::wire::http::{Date, Response, Style};
use crate::wire::ws::Deflate;

const MIN_BUFFER_BYTES: usize = 1024;
const MAX_POOLED_BYTES: usize = 4 << 20;

/// Names the encoding of a feed's events from `first` to `last`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ShareKey {
    feed: FeedId,
    first: Stamp,
    last: Stamp,
    format: Format,
}

impl ShareKey {
    pub fn of(run: &Run, format: Format) -> Self {
        Self { feed: run.id, first: run.first(), last: run.last(), format }
    }
}

/// Stands for everything besides the events that decides the bytes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Format(u64);

impl Format {
    /// `encoding` is of a type of the dialect's own, and must hold all that its encoder depends on.
    /// Only a few are ever in use at once, so 64 bits tell them apart.
    pub fn of<E: Hash + 'static>(encoding: &E) -> Self {
        Self(BuildHasherDefault::<AHasher>::default().hash_one((TypeId::of::<E>(), encoding)))
    }
}

/// A shard's write buffers.
#[derive(Default)]
pub struct Buffers {
    /// A connection takes one with its box, and so allocates nothing.
    #[allow(clippy::vec_box)]
    pool: Vec<Box<OwnBytes>>,
    pooled_bytes: usize,
    arena: Vec<u8>,
    encoded: AHashMap<(ShareKey, bool), Range<usize>>,
    /// The bytes in the arena and the placeholders of each template.
    templates: AHashMap<(ShareKey, bool), (Range<usize>, Range<usize>)>,
    placeholders: Vec<Placeholder>,
    pub deflate: Deflate,
}

/// Records that are the same for many connections, but for a cursor of a known length.
pub struct Template<'a> {
    pub bytes: &'a mut Vec<u8>,
    pub placeholders: &'a mut Vec<Placeholder>,
    /// It is there if the connections take compressed messages.
    pub deflate: Option<&'a mut Deflate>,
}

pub struct Placeholder {
    /// Where the cursor begins in the template's bytes.
    pub offset: usize,
    pub position: Stamp,
}

impl Buffers {
    /// Forgets the shared encodings. No [`Outgoing`] may still refer to one.
    pub fn end_flush(&mut self) {
        self.encoded.clear();
        self.templates.clear();
        self.placeholders.clear();
        self.arena.clear();
        self.arena.shrink_to(MAX_POOLED_BYTES);
    }

    fn take(&mut self) -> Box<OwnBytes> {
        let pooled = self.pool.pop().inspect(|own| self.pooled_bytes -= own.bytes.capacity());
        pooled.unwrap_or_else(|| OwnBytes::new(Vec::with_capacity(MIN_BUFFER_BYTES)))
    }

    fn give_back(&mut self, mut own: Box<OwnBytes>) {
        if self.pooled_bytes + own.bytes.capacity() <= MAX_POOLED_BYTES {
            own.bytes.clear();
            own.sent = 0;
            self.pooled_bytes += own.bytes.capacity();
            self.pool.push(own);
        }
    }
}

/// What one connection has yet to send: its own bytes, or a stretch of the shard's arena.
#[derive(Default)]
pub struct Outgoing {
    unsent: Unsent,
    /// The socket takes no more for now.
    pub is_blocked: bool,
    /// Its WebSocket has agreed on compression.
    pub is_compressed: bool,
    /// When something was last added or sent.
    pub last_active: Moment,
}

#[derive(Default)]
enum Unsent {
    #[default]
    Nothing,
    Own(Box<OwnBytes>),
    Shared(Range<u32>),
}

struct OwnBytes {
    bytes: Vec<u8>,
    sent: usize,
}

impl OwnBytes {
    fn new(bytes: Vec<u8>) -> Box<Self> {
        Box::new(Self { bytes, sent: 0 })
    }
}

impl Outgoing {
    pub fn len(&self) -> usize {
        match &self.unsent {
            Unsent::Nothing => 0,
            Unsent::Own(own) => own.bytes.len() - own.sent,
            Unsent::Shared(range) => range.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether everything written so far has gone out, and more could.
    pub fn is_clear(&self) -> bool {
        self.is_empty() && !self.is_blocked
    }

    pub fn bytes<'a>(&'a self, buffers: &'a Buffers) -> &'a [u8] {
        match &self.unsent {
            Unsent::Nothing => &[],
            Unsent::Own(own) => &own.bytes[own.sent..],
            Unsent::Shared(range) => &buffers.arena[range.start as usize..range.end as usize],
        }
    }

    /// The memory that it holds.
    pub fn capacity(&self) -> usize {
        if let Unsent::Own(own) = &self.unsent { own.bytes.capacity() } else { 0 }
    }

    /// Drops `count` bytes that were sent.
    pub fn advance(&mut self, count: usize, buffers: &mut Buffers) {
        if count == self.len() {
            if let Unsent::Own(own) = std::mem::take(&mut self.unsent) {
                buffers.give_back(own);
            }
            return;
        }
        match &mut self.unsent {
            Unsent::Shared(range) => range.start += count as u32,
            Unsent::Own(own) => own.sent += count,
            Unsent::Nothing => {}
        }
    }

    /// Readies what the socket has refused for a longer wait. It then no longer refers to the arena,
    /// and takes at most a quarter more memory than it needs.
    pub fn set_aside(&mut self, buffers: &Buffers) {
        let length = self.len();
        match &mut self.unsent {
            Unsent::Shared(_) => {
                self.unsent = Unsent::Own(OwnBytes::new(self.bytes(buffers).to_vec()))
            }
            // The room that is left makes the copying linear in the bytes.
            Unsent::Own(own) if own.bytes.capacity() > length + length / 4 + MIN_BUFFER_BYTES => {
                own.bytes.drain(..std::mem::take(&mut own.sent));
                own.bytes.shrink_to(length + length / 8);
            }
            Unsent::Own(_) | Unsent::Nothing => {}
        }
    }

    fn own_buffer(&mut self, buffers: &mut Buffers) -> &mut Vec<u8> {
        if !matches!(self.unsent, Unsent::Own(_)) {
            let mut own = buffers.take();
            own.bytes.extend_from_slice(self.bytes(buffers));
            self.unsent = Unsent::Own(own);
        }
        match &mut self.unsent {
            Unsent::Own(own) => &mut own.bytes,
            _ => unreachable!("it has just been given bytes of its own"),
        }
    }
}

/// Where a dialect writes.
pub struct Output<'a> {
    pub outgoing: &'a mut Outgoing,
    pub buffers: &'a mut Buffers,
    /// Set by the request being answered.
    pub style: &'a mut Style,
    pub date: &'a Date,
    pub now: Moment,
}

impl Output<'_> {
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        self.outgoing.last_active = self.now;
        self.outgoing.own_buffer(self.buffers)
    }

    pub fn respond(&mut self, status: u16) -> Response<'_> {
        let style = *self.style;
        let date = self.date;
        Response::start(self.buffer(), status, style, date)
    }

    /// Appends what `encode` writes. With a key, `encode` runs only for the first connection of
    /// a flush, and a connection with nothing else to send does not even copy the result.
    pub fn put(&mut self, key: Option<ShareKey>, encode: impl FnOnce(&mut Vec<u8>)) {
        let is_compressed = self.outgoing.is_compressed;
        let encode = |out: &mut Vec<u8>, deflate: &mut Deflate| {
            let start = out.len();
            encode(out);
            if is_compressed {
                deflate.compress_frames(out, start);
            }
        };
        let Some(key) = key else {
            let before = self.outgoing.len();
            encode(self.outgoing.own_buffer(self.buffers), &mut self.buffers.deflate);
            if self.outgoing.len() > before {
                self.outgoing.last_active = self.now;
            } else if before == 0 {
                self.outgoing.advance(0, self.buffers);
            }
            return;
        };
        let Buffers { arena, encoded, deflate, .. } = self.buffers;
        let range = encoded.entry((key, is_compressed)).or_insert_with(|| {
            let start = arena.len();
            encode(arena, deflate);
            start..arena.len()
        });
        let range = range.clone();
        match u32::try_from(range.end) {
            // No flush would come to end the reference.
            _ if range.is_empty() => {}
            Ok(end) if matches!(self.outgoing.unsent, Unsent::Nothing) && self.is_clear() => {
                self.outgoing.last_active = self.now;
                self.outgoing.unsent = Unsent::Shared(range.start as u32..end);
            }
            _ => {
                self.outgoing.last_active = self.now;
                self.outgoing
                    .own_buffer(self.buffers)
                    .extend_from_slice(&self.buffers.arena[range]);
            }
        }
    }

    /// Appends a template, and has `fill` write this connection's cursor at the start of each slice
    /// that it is given. `encode` runs only for the first connection of a flush.
    pub fn put_template(
        &mut self,
        key: ShareKey,
        encode: impl FnOnce(&mut Template),
        mut fill: impl FnMut(Stamp, &mut [u8]),
    ) {
        let is_compressed = self.outgoing.is_compressed;
        let Buffers { arena, templates, placeholders, deflate, .. } = self.buffers;
        let (bytes, marks) = templates
            .entry((key, is_compressed))
            .or_insert_with(|| {
                let starts = (arena.len(), placeholders.len());
                let deflate = is_compressed.then_some(deflate);
                encode(&mut Template { bytes: arena, placeholders, deflate });
                (starts.0..arena.len(), starts.1..placeholders.len())
            })
            .clone();
        if bytes.is_empty() {
            return;
        }
        self.outgoing.last_active = self.now;
        let own = self.outgoing.own_buffer(self.buffers);
        let start = own.len();
        own.extend_from_slice(&self.buffers.arena[bytes.clone()]);
        for Placeholder { offset, position } in &self.buffers.placeholders[marks] {
            fill(*position, &mut own[start + offset - bytes.start..]);
        }
    }

    pub fn is_clear(&self) -> bool {
        self.outgoing.is_clear()
    }
}
