//! How one record of an open-ended response is delimited on the wire.

use super::{Put, ws};

/// A chunk's size is hexadecimal, and has at most this many digits.
const SIZE_DIGITS: usize = 16;
const BITS_PER_DIGIT: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Framing {
    /// The body ends when the connection does, as HTTP/1.0 requires.
    UntilClose,
    Chunked,
    WebSocket,
}

impl Framing {
    /// Appends what `write` produces as one chunk or one text frame.
    pub fn wrap(self, buffer: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
        let start = buffer.len();
        write(buffer);
        let length = buffer.len() - start;
        match self {
            Self::UntilClose => {}
            // An empty chunk would end the body.
            Self::Chunked if length == 0 => {}
            Self::Chunked => {
                let mut line = [0; SIZE_DIGITS + "\r\n".len()];
                line[SIZE_DIGITS..].copy_from_slice(b"\r\n");
                base16ct::lower::encode(&(length as u64).to_be_bytes(), &mut line[..SIZE_DIGITS])
                    .expect("eight bytes make sixteen digits");
                let zeros = (length as u64).leading_zeros() as usize / BITS_PER_DIGIT;
                buffer.put_at(start, &line[zeros..]);
                buffer.put(self.suffix());
            }
            Self::WebSocket => {
                buffer.put_at(start, ws::Header::new(ws::Opcode::Text, length).as_ref());
            }
        }
    }

    /// What [`Self::wrap`] puts after a record.
    pub fn suffix(self) -> &'static str {
        if self == Self::Chunked { "\r\n" } else { "" }
    }

    /// Appends the end of the body. Only a WebSocket can carry the code and the reason.
    pub fn finish(self, buffer: &mut Vec<u8>, code: u16, reason: &str) {
        match self {
            Self::UntilClose => {}
            Self::Chunked => {
                buffer.put("0\r\n\r\n");
            }
            Self::WebSocket => ws::put_close(buffer, Some(code), reason),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wrapped(framing: Framing, payload: &str) -> Vec<u8> {
        let mut buffer = b"before".to_vec();
        framing.wrap(&mut buffer, |buffer| {
            buffer.put(payload);
        });
        buffer.strip_prefix(b"before").unwrap().to_vec()
    }

    #[test]
    fn records_get_their_header() {
        assert_eq!(wrapped(Framing::UntilClose, "hi"), b"hi");
        assert_eq!(wrapped(Framing::Chunked, "hi"), b"2\r\nhi\r\n");
        assert!(wrapped(Framing::Chunked, &"x".repeat(0x1ab)).starts_with(b"1ab\r\nx"));
        assert_eq!(wrapped(Framing::WebSocket, "hi"), b"\x81\x02hi");
    }

    #[test]
    fn an_empty_record_does_not_end_a_chunked_body() {
        assert_eq!(wrapped(Framing::Chunked, ""), b"");
    }
}
