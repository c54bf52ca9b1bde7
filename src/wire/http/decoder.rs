//! Finds whole requests in a byte stream that may be split anywhere.

use std::ops::Deref;

use memchr::memchr_iter;

use super::chunked::Dechunker;
use super::head::{BodyLength, Head};
use super::{Error, MAX_HEAD_BYTES};

#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    head: Head<'a>,
    pub body: &'a [u8],
}

impl<'a> Request<'a> {
    /// Returns the request at the start of `input` and its length, if it is valid, complete and not
    /// in chunks. Unlike a [`Decoder`], this leaves the input as it is.
    pub fn parse_whole(input: &'a [u8], max_body: usize) -> Option<(Self, usize)> {
        let (head, head_length) = parse_head(input).ok()??;
        let BodyLength::Known(length) = head.body_length else { return None };
        let length = usize::try_from(length).ok().filter(|&length| length <= max_body)?;
        let body = input[head_length..].get(..length)?;
        Some((Self { head, body }, head_length + length))
    }
}

impl<'a> Deref for Request<'a> {
    type Target = Head<'a>;

    fn deref(&self) -> &Head<'a> {
        &self.head
    }
}

#[derive(Debug)]
pub enum Decoded<T> {
    /// The handler's result, and how many bytes the request took up.
    Complete(T, usize),
    Partial,
    /// Partial, and the client waits for `100 Continue` before it sends the body.
    AwaitsContinue,
}

/// Remembers how far an unfinished request has been read, so that a trickle of input does not
/// cost a full parse for each byte.
#[derive(Clone, Copy, Debug, Default)]
pub struct Decoder {
    /// The length of the blank lines before the request.
    blank: usize,
    progress: Progress,
}

#[derive(Clone, Copy, Debug, Default)]
enum Progress {
    #[default]
    Start,
    Head {
        scanned: usize,
    },
    Body {
        total: usize,
    },
    Chunks {
        head_length: usize,
        chunks: Dechunker,
    },
}

impl Decoder {
    /// Passes the request at the start of `input` to `handle`, if it is complete. If not, call
    /// again with the same bytes, as this call left them, and more behind them.
    pub fn decode<T>(
        &mut self,
        input: &mut [u8],
        max_body: usize,
        handle: impl FnOnce(&Request) -> T,
    ) -> Result<Decoded<T>, Error> {
        while let [b'\n', ..] | [b'\r', b'\n', ..] = input[self.blank..] {
            self.blank += if input[self.blank] == b'\r' { 2 } else { 1 };
            self.progress = Progress::Start;
        }
        if self.blank >= MAX_HEAD_BYTES {
            return Err(Error::HeadTooLarge);
        }
        Ok(match self.decode_request(&mut input[self.blank..], max_body, handle)? {
            Decoded::Complete(result, length) => {
                Decoded::Complete(result, std::mem::take(&mut self.blank) + length)
            }
            unfinished => unfinished,
        })
    }

    fn decode_request<T>(
        &mut self,
        input: &mut [u8],
        max_body: usize,
        handle: impl FnOnce(&Request) -> T,
    ) -> Result<Decoded<T>, Error> {
        let mut interim = Decoded::Partial;
        match &mut self.progress {
            Progress::Head { scanned } if !may_end_head(input, *scanned) => {
                *scanned = input.len();
                return Ok(interim);
            }
            Progress::Body { total } if input.len() < *total => return Ok(interim),
            _ => {}
        }

        if !matches!(self.progress, Progress::Chunks { .. }) {
            let Some((head, head_length)) = parse_head(input)? else {
                self.progress = Progress::Head { scanned: input.len() };
                return Ok(interim);
            };
            if head.expects_continue {
                interim = Decoded::AwaitsContinue;
            }
            match head.body_length {
                BodyLength::Known(length) if length > max_body as u64 => {
                    return Err(Error::BodyTooLarge(max_body));
                }
                BodyLength::Known(length) => {
                    let total = head_length + length as usize;
                    let Some(body) = input.get(head_length..total) else {
                        self.progress = Progress::Body { total };
                        return Ok(interim);
                    };
                    self.progress = Progress::Start;
                    return Ok(Decoded::Complete(handle(&Request { head, body }), total));
                }
                BodyLength::Chunked => {
                    self.progress = Progress::Chunks { head_length, chunks: Dechunker::default() };
                }
            }
        }

        let Progress::Chunks { head_length, chunks } = &mut self.progress else {
            return Ok(interim);
        };
        let (head, body) = input.split_at_mut(*head_length);
        if !chunks.advance(body, max_body)? {
            return Ok(interim);
        }
        let body = &body[..chunks.decoded];
        let total = *head_length + chunks.read;
        let (head, _) = parse_head(head)?.ok_or(Error::RequestLine)?;
        self.progress = Progress::Start;
        Ok(Decoded::Complete(handle(&Request { head, body }), total))
    }
}

fn parse_head(input: &[u8]) -> Result<Option<(Head<'_>, usize)>, Error> {
    match Head::parse(&input[..input.len().min(MAX_HEAD_BYTES)])? {
        None if input.len() >= MAX_HEAD_BYTES => Err(Error::HeadTooLarge),
        parsed => Ok(parsed),
    }
}

/// Whether the bytes after `scanned` finish an empty line or pass the limit.
fn may_end_head(input: &[u8], scanned: usize) -> bool {
    input.len() >= MAX_HEAD_BYTES
        || memchr_iter(b'\n', &input[scanned..])
            .any(|at| matches!(input[..scanned + at], [.., b'\n'] | [.., b'\n', b'\r']))
}
