//! permessage-deflate (RFC 7692) without context takeover. Each message stands alone, so one
//! compressor serves a whole shard, and one compressed message all its recipients.

use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress, Status};

use super::Error;
use super::frame::{COMPRESSED, Header, Opcode, split_own_frame};
use crate::wire::Put;

/// Ends every message, and is left out on the wire.
const TRAILER: [u8; 4] = [0, 0, 0xff, 0xff];
/// Begins a block that is neither compressed nor the last.
const STORED_BLOCK: u8 = 0;
/// Below this, compression gains too little.
const MIN_BYTES: usize = 128;

/// A byte inflates to at most this many.
pub const MAX_INFLATION: usize = 1032;
/// How far back a block may refer, also across a final block.
const WINDOW_BYTES: usize = 32 * 1024;
/// Each final block costs a copy of the window. Clients send one at most, or one for each fragment.
const MAX_FINAL_BLOCKS: usize = 256;
/// Compressing a byte, or decoding a compressed one, takes about this many times as long as parsing one.
const WORK_PER_BYTE: usize = 16;
/// Clearing the compressor's tables takes about as long as parsing this many bytes.
const WORK_PER_RESET: usize = 4096;

/// Its state is made when first needed.
#[derive(Default)]
pub struct Deflate {
    compress: Option<Compress>,
    decompress: Option<Decompress>,
    /// The work since it was last taken, in units of parsing one byte.
    work: usize,
}

/// The reply to the first offer that can be honoured.
pub fn negotiate<'a>(mut offers: impl Iterator<Item = &'a [u8]>) -> Option<String> {
    offers.find_map(|offer| {
        let offer = str::from_utf8(offer).ok()?.to_ascii_lowercase().replace(['"', ' ', '\t'], "");
        let mut parts = offer.split(';');
        let mut reply = parts.next().filter(|name| *name == "permessage-deflate")?.to_owned();
        for part in parts {
            match part.split_once('=').unwrap_or((part, "")) {
                ("server_no_context_takeover" | "client_no_context_takeover", "")
                | ("client_max_window_bits", _) => {}
                ("server_max_window_bits", "15") => reply += "; server_max_window_bits=15",
                _ => return None,
            }
        }
        Some(reply + "; server_no_context_takeover; client_no_context_takeover")
    })
}

impl Deflate {
    pub fn take_work(&mut self) -> usize {
        std::mem::take(&mut self.work)
    }

    /// Rewrites the frames from `start` on, where that makes them smaller.
    pub fn compress_frames(&mut self, buffer: &mut Vec<u8>, start: usize) {
        let frames = buffer.split_off(start);
        let mut packed = Vec::new();
        let mut rest = &frames[..];
        while let Some((opcode, payload, after)) = split_own_frame(rest) {
            let is_worth_trying =
                matches!(opcode, Opcode::Text | Opcode::Binary) && payload.len() >= MIN_BYTES;
            match is_worth_trying.then(|| self.compress(payload, &mut packed)).flatten() {
                Some(packed) => {
                    let at = buffer.len();
                    buffer.put(Header::new(opcode, packed.len())).put(packed)[at] |= COMPRESSED;
                }
                None => _ = buffer.put(&rest[..rest.len() - after.len()]),
            }
            rest = after;
        }
    }

    /// Rewrites the one frame at `start` so that its last `tail_length` bytes stay as they are, and
    /// can be replaced later. Returns how many bytes then follow them.
    pub fn compress_before_tail(
        &mut self,
        buffer: &mut Vec<u8>,
        start: usize,
        tail_length: usize,
    ) -> usize {
        let Some((opcode, payload, _)) = split_own_frame(&buffer[start..]) else { return 0 };
        let (text, tail) = payload.split_at(payload.len() - tail_length);
        let Ok(length) = u16::try_from(tail_length) else { return 0 };
        let mut packed = Vec::new();
        if text.len() < MIN_BYTES || self.compress(text, &mut packed).is_none() {
            return 0;
        }
        // The compressor has ended on a byte's boundary, so a stored block can follow. The message
        // then needs the start of an empty one, whose rest is the trailer.
        packed.put([STORED_BLOCK]).put(length.to_le_bytes()).put((!length).to_le_bytes());
        packed.put(tail).put([STORED_BLOCK]);
        if packed.len() >= payload.len() {
            return 0;
        }
        buffer.truncate(start);
        buffer.put(Header::new(opcode, packed.len())).put(packed)[start] |= COMPRESSED;
        1
    }

    fn compress<'a>(&mut self, payload: &[u8], out: &'a mut Vec<u8>) -> Option<&'a [u8]> {
        self.work += WORK_PER_RESET + WORK_PER_BYTE * payload.len();
        let compress =
            self.compress.get_or_insert_with(|| Compress::new(Compression::new(3), false));
        compress.reset();
        out.clear();
        out.reserve(payload.len() + 1);
        compress.compress_vec(payload, out, FlushCompress::Sync).ok()?;
        out.strip_suffix(&TRAILER).filter(|_| out.len() < payload.len())
    }

    pub fn inflate(&mut self, payload: &[u8], max: usize) -> Result<Vec<u8>, Error> {
        let mut out = Vec::new();
        let result = self.inflate_into(&mut out, payload, max);
        self.work += WORK_PER_BYTE * payload.len() + out.len();
        result.map(|()| out)
    }

    fn inflate_into(&mut self, out: &mut Vec<u8>, payload: &[u8], max: usize) -> Result<(), Error> {
        let decompress = self.decompress.get_or_insert_with(|| Decompress::new(false));
        decompress.reset(false);
        let input = [payload, &TRAILER].concat();
        let mut rest = &input[..];
        let mut final_blocks = 0;
        loop {
            if out.len() == out.capacity() {
                out.reserve_exact((out.len() + 2 * input.len()).min(max + 1 - out.len()));
            }
            let before = decompress.total_in();
            let status = decompress.decompress_vec(rest, out, FlushDecompress::Sync);
            rest = &rest[(decompress.total_in() - before) as usize..];
            match status.map_err(|_| Error::Compression)? {
                _ if out.len() > max => return Err(Error::TooLarge(max)),
                Status::Ok | Status::BufError if out.len() == out.capacity() => {}
                // A final block ends zlib's stream, but the message goes on (RFC 7692, 7.2.1).
                Status::StreamEnd if rest.len() > TRAILER.len() => {
                    final_blocks += 1;
                    if final_blocks > MAX_FINAL_BLOCKS {
                        return Err(Error::Compression);
                    }
                    let window = &out[out.len().saturating_sub(WINDOW_BYTES)..];
                    self.work += window.len();
                    decompress.reset(false);
                    decompress.set_dictionary(window).map_err(|_| Error::Compression)?;
                }
                _ => return Ok(()),
            }
        }
    }
}
