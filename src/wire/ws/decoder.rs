//! Joins frames into messages. Only a fragmented message is copied.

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
    count: usize,
    payload: Vec<u8>,
}

impl Decoder {
    /// Takes one frame from `input`, and calls `handle` if that completes a message. Returns the
    /// frame's length, or `None` if it is not all there yet.
    pub fn decode(
        &mut self,
        input: &mut [u8],
        max_message: usize,
        handle: impl FnOnce(Message),
    ) -> Result<Option<usize>, Error> {
        let gathered = self.unfinished.as_ref().map_or(0, |message| message.payload.len());
        let Some(frame) = Frame::parse(input, gathered, max_message)? else { return Ok(None) };
        match (frame.opcode, &mut self.unfinished) {
            (Opcode::Ping, _) => handle(Message::Ping(frame.payload)),
            (Opcode::Pong, _) => handle(Message::Pong),
            (Opcode::Close, _) => handle(close_message(frame.payload)?),
            (Opcode::Continuation, None) | (Opcode::Text | Opcode::Binary, Some(_)) => {
                return Err(Error::Fragment);
            }
            (opcode, None) if frame.is_final => handle(data_message(opcode, frame.payload)?),
            (opcode, None) => {
                let payload = frame.payload.to_vec();
                self.unfinished = Some(Box::new(Fragments { opcode, count: 1, payload }));
            }
            (Opcode::Continuation, Some(message)) => {
                message.count += 1;
                if message.count > MAX_FRAGMENTS {
                    return Err(Error::TooManyFragments);
                }
                message.payload.extend_from_slice(frame.payload);
                if frame.is_final {
                    handle(data_message(message.opcode, &message.payload)?);
                    self.unfinished = None;
                }
            }
        }
        Ok(Some(frame.length))
    }
}

fn data_message(opcode: Opcode, payload: &[u8]) -> Result<Message<'_>, Error> {
    match opcode {
        Opcode::Text => text(payload).map(Message::Text),
        _ => Ok(Message::Binary(payload)),
    }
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
