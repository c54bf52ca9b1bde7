//! Single frames: reading a client's, writing the server's.

use super::Error;
use crate::wire::Put;

const FINAL: u8 = 0x80;
pub(super) const COMPRESSED: u8 = 0x40;
const MASKED: u8 = 0x80;
const MAX_CONTROL_BYTES: usize = 125;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opcode {
    Continuation = 0,
    Text = 1,
    Binary = 2,
    Close = 8,
    Ping = 9,
    Pong = 10,
}

impl Opcode {
    fn of(first_byte: u8) -> Option<Self> {
        Some(match first_byte & 0x0f {
            0 => Self::Continuation,
            1 => Self::Text,
            2 => Self::Binary,
            8 => Self::Close,
            9 => Self::Ping,
            10 => Self::Pong,
            _ => return None,
        })
    }
}

pub(super) struct Frame<'a> {
    pub opcode: Opcode,
    pub is_final: bool,
    pub is_compressed: bool,
    pub payload: &'a [u8],
    /// Header and payload together.
    pub length: usize,
}

impl<'a> Frame<'a> {
    /// Unmasks the first frame in place, once all of it is there. `gathered` bytes of the current
    /// message came before it.
    pub fn parse(
        input: &'a mut [u8],
        gathered: usize,
        max: usize,
        may_be_compressed: bool,
    ) -> Result<Option<Self>, Error> {
        let [first, second, ref rest @ ..] = *input else { return Ok(None) };
        // Only a message's first frame says that it is compressed.
        let is_compressed = may_be_compressed && matches!(first & 0x4f, 0x41 | 0x42);
        if first & 0x70 != if is_compressed { COMPRESSED } else { 0 } {
            return Err(Error::ReservedBits);
        }
        let opcode = Opcode::of(first).ok_or(Error::Opcode)?;
        if second & MASKED == 0 {
            return Err(Error::Unmasked);
        }
        let is_final = first & FINAL != 0;
        let is_control = first & 0x08 != 0;
        let short_length = second & !MASKED;
        if is_control && (!is_final || usize::from(short_length) > MAX_CONTROL_BYTES) {
            return Err(Error::ControlFrame);
        }
        let Some((payload_length, mask_at)) = lengths(short_length, rest) else { return Ok(None) };
        if !is_control && payload_length > max.saturating_sub(gathered) as u64 {
            return Err(Error::TooLarge(max));
        }
        let length = mask_at + 4 + payload_length as usize;
        let masked = input.get_mut(mask_at..length).and_then(<[u8]>::split_first_chunk_mut);
        Ok(masked.map(|(mask, payload)| {
            unmask(payload, *mask);
            Self { opcode, is_final, is_compressed, payload, length }
        }))
    }
}

/// The length of the payload, and of the header up to its mask.
fn lengths(short_length: u8, rest: &[u8]) -> Option<(u64, usize)> {
    match short_length {
        126 => rest.first_chunk().map(|&bytes| (u16::from_be_bytes(bytes).into(), 4)),
        127 => rest.first_chunk().map(|&bytes| (u64::from_be_bytes(bytes), 10)),
        _ => Some((short_length.into(), 2)),
    }
}

/// Reads back a frame that this server wrote: its opcode, its payload and what follows.
pub fn split_own_frame(bytes: &[u8]) -> Option<(Opcode, &[u8], &[u8])> {
    let [first, second, ref rest @ ..] = *bytes else { return None };
    let (payload_length, start) = lengths(second, rest)?;
    let (payload, after) = bytes[start..].split_at_checked(payload_length as usize)?;
    Some((Opcode::of(first)?, payload, after))
}

fn unmask(payload: &mut [u8], mask: [u8; 4]) {
    let (words, rest) = payload.as_chunks_mut();
    for word in words {
        *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(mask)).to_ne_bytes();
    }
    for (byte, key) in rest.iter_mut().zip(mask) {
        *byte ^= key;
    }
}

/// The header of a whole, unmasked frame.
pub struct Header {
    bytes: [u8; 10],
    length: usize,
}

impl Header {
    pub fn new(opcode: Opcode, payload_length: usize) -> Self {
        let wide = (payload_length as u64).to_be_bytes();
        let (marker, extension) = match payload_length {
            0..126 => (payload_length as u8, &wide[8..]),
            126..65_536 => (126, &wide[6..]),
            _ => (127, &wide[..]),
        };
        let mut bytes = [FINAL | opcode as u8, marker, 0, 0, 0, 0, 0, 0, 0, 0];
        let length = 2 + extension.len();
        bytes[2..length].copy_from_slice(extension);
        Self { bytes, length }
    }
}

impl AsRef<[u8]> for Header {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

pub fn put_frame(buffer: &mut Vec<u8>, opcode: Opcode, payload: &[u8]) {
    buffer.put(Header::new(opcode, payload.len())).put(payload);
}

/// A reason too long for a control frame is cut short.
pub fn put_close(buffer: &mut Vec<u8>, code: Option<u16>, reason: &str) {
    let Some(code) = code else { return put_frame(buffer, Opcode::Close, &[]) };
    let reason = &reason[..reason.floor_char_boundary(MAX_CONTROL_BYTES - 2)];
    buffer.put(Header::new(Opcode::Close, 2 + reason.len())).put(code.to_be_bytes()).put(reason);
}
