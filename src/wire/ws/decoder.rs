//! Joins frames into messages. Only a fragmented message is copied.

use super::deflate::Deflate;
use super::frame::{Frame, Opcode};
use super::{Error, MAX_FRAGMENTS};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    Text(&'a str),
    Binary(&'a [u8]),
    Ping(&'a [u8]),
    Pong,
    Close(Option<u16>),
}

#[derive(Debug, Default)]
pub struct Decoder {
    unfinished: Option<Box<Fragments>>,
}

#[derive(Debug)]
struct Fragments {
    opcode: Opcode,
    is_compressed: bool,
    count: usize,
    payload: Vec<u8>,
    /// How much of a text is known to be UTF-8.
    checked: usize,
}

impl Fragments {
    /// Fails as soon as a text can no longer become valid.
    fn add(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.count += 1;
        if self.count > MAX_FRAGMENTS {
            return Err(Error::TooManyFragments);
        }
        self.payload.extend_from_slice(bytes);
        if self.opcode == Opcode::Text && !self.is_compressed {
            self.checked += match simdutf8::compat::from_utf8(&self.payload[self.checked..]) {
                Ok(text) => text.len(),
                Err(error) if error.error_len().is_none() => error.valid_up_to(),
                Err(_) => return Err(Error::Utf8),
            };
        }
        Ok(())
    }
}

impl Decoder {
    pub const fn new() -> Self {
        Self { unfinished: None }
    }

    pub fn is_between_messages(&self) -> bool {
        self.unfinished.is_none()
    }

    /// The memory that an unfinished message holds.
    pub fn capacity(&self) -> usize {
        self.unfinished.as_ref().map_or(0, |message| message.payload.capacity())
    }

    /// The length of an unfinished message.
    pub fn gathered(&self) -> usize {
        self.unfinished.as_ref().map_or(0, |message| message.payload.len())
    }

    /// Takes one frame from `input`, and calls `handle` if that completes a message. Returns the
    /// frame's length, or `None` if it is not all there yet.
    pub fn decode(
        &mut self,
        input: &mut [u8],
        max_message: usize,
        deflate: Option<&mut Deflate>,
        handle: impl FnOnce(Message),
    ) -> Result<Option<usize>, Error> {
        let gathered = self.gathered();
        let Some(frame) = Frame::parse(input, gathered, max_message, deflate.is_some())? else {
            return Ok(None);
        };
        match (frame.opcode, &mut self.unfinished) {
            (Opcode::Ping, _) => handle(Message::Ping(frame.payload)),
            (Opcode::Pong, _) => handle(Message::Pong),
            (Opcode::Close, _) => handle(close_message(frame.payload)?),
            (Opcode::Continuation, None) | (Opcode::Text | Opcode::Binary, Some(_)) => {
                return Err(Error::Fragment);
            }
            (opcode, None) if frame.is_final => finish(
                opcode,
                frame.payload,
                deflate.filter(|_| frame.is_compressed),
                max_message,
                handle,
            )?,
            (opcode, None) => {
                let is_compressed = frame.is_compressed;
                let payload = Vec::new();
                let message = Fragments { opcode, is_compressed, count: 0, payload, checked: 0 };
                self.unfinished.insert(Box::new(message)).add(frame.payload)?;
            }
            (Opcode::Continuation, Some(message)) => {
                message.add(frame.payload)?;
                if frame.is_final {
                    finish(
                        message.opcode,
                        &message.payload,
                        deflate.filter(|_| message.is_compressed),
                        max_message,
                        handle,
                    )?;
                    self.unfinished = None;
                }
            }
        }
        Ok(Some(frame.length))
    }
}

fn finish(
    opcode: Opcode,
    payload: &[u8],
    deflate: Option<&mut Deflate>,
    max: usize,
    handle: impl FnOnce(Message),
) -> Result<(), Error> {
    let inflated = deflate.map(|deflate| deflate.inflate(payload, max)).transpose()?;
    let payload = inflated.as_deref().unwrap_or(payload);
    handle(if opcode == Opcode::Text {
        Message::Text(text(payload)?)
    } else {
        Message::Binary(payload)
    });
    Ok(())
}

fn close_message(payload: &[u8]) -> Result<Message<'_>, Error> {
    if payload.is_empty() {
        return Ok(Message::Close(None));
    }
    let (code, reason) = payload.split_first_chunk().ok_or(Error::CloseCode)?;
    match u16::from_be_bytes(*code) {
        code @ (1000..=1003 | 1007..=1014 | 3000..=4999) => {
            text(reason).map(|_| Message::Close(Some(code)))
        }
        _ => Err(Error::CloseCode),
    }
}

fn text(payload: &[u8]) -> Result<&str, Error> {
    simdutf8::basic::from_utf8(payload).map_err(|_| Error::Utf8)
}
