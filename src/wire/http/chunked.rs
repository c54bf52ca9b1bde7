//! Chunked request bodies, decoded in place.

use memchr::memchr;

use super::Error;
use super::head::{checked_field, has_control};

/// A size line with its extensions, or a trailer field.
const MAX_LINE_BYTES: usize = 4096;

/// Moves each chunk's data down over the framing before it, so the body ends up in one piece.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Dechunker {
    /// Input consumed so far.
    pub read: usize,
    /// Length of the body gathered at the start of the input.
    pub decoded: usize,
    expects: Expect,
}

#[derive(Clone, Copy, Debug, Default)]
enum Expect {
    #[default]
    Size,
    Data(usize),
    EndOfData,
    Trailer,
}

impl Dechunker {
    /// Continues over `input`, which is what the last call saw plus any new bytes. Returns
    /// whether the body is complete.
    pub fn advance(&mut self, input: &mut [u8], max_body: usize) -> Result<bool, Error> {
        loop {
            if let Expect::Data(length) = self.expects {
                if input.len() - self.read < length {
                    return Ok(false);
                }
                input.copy_within(self.read..self.read + length, self.decoded);
                self.read += length;
                self.decoded += length;
                self.expects = Expect::EndOfData;
            }
            let Some(line) = self.take_line(input)? else { return Ok(false) };
            // The framing stays in the buffer too, so tiny chunks need a bound of their own.
            if self.read - self.decoded > max_body + MAX_LINE_BYTES {
                return Err(Error::BodyTooLarge(max_body));
            }
            self.expects = match (self.expects, line) {
                (Expect::EndOfData, []) => Expect::Size,
                (Expect::Trailer, []) => return Ok(true),
                (Expect::Trailer, field) => checked_field(field).map(|_| Expect::Trailer)?,
                (Expect::Size, line) => match chunk_size(line).ok_or(Error::Chunk)? {
                    0 => Expect::Trailer,
                    size if size <= max_body.saturating_sub(self.decoded) => Expect::Data(size),
                    _ => return Err(Error::BodyTooLarge(max_body)),
                },
                _ => return Err(Error::Chunk),
            };
        }
    }

    /// Unlike in the head, a bare LF is refused: proxies disagree on what it means here.
    fn take_line<'a>(&mut self, input: &'a [u8]) -> Result<Option<&'a [u8]>, Error> {
        let rest = &input[self.read..];
        match memchr(b'\n', &rest[..rest.len().min(MAX_LINE_BYTES)]) {
            Some(end) => {
                self.read += end + 1;
                rest[..end].strip_suffix(b"\r").map(Some).ok_or(Error::Chunk)
            }
            None if rest.len() < MAX_LINE_BYTES => Ok(None),
            None => Err(Error::Chunk),
        }
    }
}

fn chunk_size(line: &[u8]) -> Option<usize> {
    let (digits, rest) = line.split_at(line.iter().take_while(|b| b.is_ascii_hexdigit()).count());
    if digits.is_empty() || has_control(rest) || !matches!(rest.trim_ascii(), [] | [b';', ..]) {
        return None;
    }
    digits.iter().try_fold(0usize, |sum, &digit| {
        Some(sum.saturating_mul(16).saturating_add(char::from(digit).to_digit(16)? as usize))
    })
}
