//! A file's header, and the frame around each record.

use std::ops::Range;

use memchr::memmem;
use xxhash_rust::xxh3::xxh3_64;

use crate::wire::Put;

pub const FORMAT: u32 = 2;
const FILE_MAGIC: &[u8; 8] = b"parkdjnl";
pub const HEADER_BYTES: usize = 16;
/// Not UTF-8, so no payload's text can pass for a record while a reader looks for the next one.
const RECORD_MAGIC: [u8; 4] = [0xff, 0xc1, 0xf7, 0xc0];
/// The magic, the length and its complement come first, and then the checksum.
const CHECKSUM_OFFSET: usize = 12;
const FRAME_BYTES: usize = 20;
/// A synced commit covers whole blocks, so that none with an acknowledged record is written again.
pub const BLOCK_BYTES: usize = 4096;
/// The least that a disk writes as a whole.
const SECTOR_BYTES: usize = 512;

pub fn header() -> Vec<u8> {
    header_of(FORMAT)
}

pub fn header_of(format: u32) -> Vec<u8> {
    let mut out = Vec::new();
    out.put(FILE_MAGIC).put(format.to_le_bytes()).put((!format).to_le_bytes());
    out
}

/// `None` if the header is damaged.
pub fn format_of(file: &[u8]) -> Option<u32> {
    let format = u32::from_le_bytes(*file.get(FILE_MAGIC.len()..)?.first_chunk()?);
    file.starts_with(&header_of(format)).then_some(format)
}

pub fn put_record(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    write(out.put([0; FRAME_BYTES]));
    let (frame, payload) = out[start..].split_at_mut(FRAME_BYTES);
    let length = payload.len() as u32;
    frame[..CHECKSUM_OFFSET].copy_from_slice(
        [RECORD_MAGIC, length.to_le_bytes(), (!length).to_le_bytes()].as_flattened(),
    );
    frame[CHECKSUM_OFFSET..].copy_from_slice(&xxh3_64(payload).to_le_bytes());
}

/// Fills the last block with a record of zeros. Bare zeros could not be told from a lost sector.
pub fn pad_to_block(out: &mut Vec<u8>) {
    if !out.len().is_multiple_of(BLOCK_BYTES) {
        let end = (out.len() + FRAME_BYTES).next_multiple_of(BLOCK_BYTES);
        put_record(out, |out| out.resize(end, 0));
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    Record {
        offset: usize,
        payload: &'a [u8],
    },
    Padding,
    Damage(Range<usize>),
    /// From this offset on there are only zeros, or the beginning of a record as a crash leaves it.
    Torn(usize),
}

/// Every byte of a file but a sound header is in exactly one piece.
pub fn pieces(file: &[u8]) -> impl Iterator<Item = Piece<'_>> {
    let mut at = if format_of(file).is_some() { HEADER_BYTES } else { 0 };
    std::iter::from_fn(move || {
        let offset = at;
        let rest = file.get(at..).filter(|rest| !rest.is_empty())?;
        if let Some(payload) = payload(rest) {
            at += FRAME_BYTES + payload.len();
            let is_padding = matches!(payload, [] | [0, ..]);
            return Some(if is_padding {
                Piece::Padding
            } else {
                Piece::Record { offset, payload }
            });
        }
        let next =
            memmem::find_iter(rest, &RECORD_MAGIC).find(|&skip| payload(&rest[skip..]).is_some());
        at += next.unwrap_or(rest.len());
        Some(if next.is_none() && is_unfinished(file, offset) {
            Piece::Torn(offset)
        } else {
            Piece::Damage(offset..at)
        })
    })
}

fn length(bytes: &[u8]) -> Option<usize> {
    let [magic, length, complement] = *bytes.as_chunks::<4>().0.first_chunk()?;
    let length = u32::from_le_bytes(length);
    (magic == RECORD_MAGIC && !length == u32::from_le_bytes(complement)).then_some(length as usize)
}

fn payload(bytes: &[u8]) -> Option<&[u8]> {
    let payload = bytes.get(FRAME_BYTES..)?.get(..length(bytes)?)?;
    (bytes[CHECKSUM_OFFSET..FRAME_BYTES] == xxh3_64(payload).to_le_bytes()).then_some(payload)
}

/// Whether what was written ends inside the record at `offset`. A segment is zeros where no write
/// has reached it.
fn is_unfinished(file: &[u8], offset: usize) -> bool {
    let Some(last) = file[offset..].iter().rposition(|&byte| byte != 0) else { return true };
    let end = (offset + last + 1).next_multiple_of(SECTOR_BYTES).min(file.len());
    let written = &file[offset..end];
    written.len() < FRAME_BYTES
        || length(written).is_some_and(|length| written.len() < FRAME_BYTES + length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flipped_bit_costs_one_record_and_is_never_taken_for_a_torn_tail() {
        let mut file = header();
        ["first", "second", "third"]
            .iter()
            .for_each(|text| put_record(&mut file, |out| _ = out.put(text)));
        for bit in 0..8 * file.len() {
            let mut damaged = file.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            let (records, rest): (Vec<_>, Vec<_>) =
                pieces(&damaged).partition(|piece| matches!(piece, Piece::Record { .. }));
            assert_eq!(records.len(), if bit / 8 < HEADER_BYTES { 3 } else { 2 });
            assert!(
                matches!(&rest[..], [Piece::Damage(range)] if range.contains(&(bit / 8))),
                "{bit}: {rest:?}"
            );
        }
    }
}
