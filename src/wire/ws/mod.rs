//! WebSocket (RFC 6455), server side.

mod decoder;
mod deflate;
mod frame;
pub mod handshake;
#[cfg(test)]
mod tests;

pub use decoder::{Decoder, Message};
pub use deflate::{Deflate, MAX_INFLATION};
pub use frame::{Header, Opcode, put_close, put_frame, split_own_frame};

pub const MAX_FRAGMENTS: usize = 100_000;

pub mod close {
    pub const GOING_AWAY: u16 = 1001;
    pub const PROTOCOL_ERROR: u16 = 1002;
    pub const UNSUPPORTED_DATA: u16 = 1003;
    pub const INVALID_TEXT: u16 = 1007;
    pub const POLICY: u16 = 1008;
    pub const TOO_LARGE: u16 = 1009;
    pub const TRY_AGAIN: u16 = 1013;
}

/// A peer's violation. Each ends the connection, with this text as the reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("reserved bits are set, but no extension was negotiated")]
    ReservedBits,
    #[error("the message cannot be inflated")]
    Compression,
    #[error("unknown opcode")]
    Opcode,
    #[error("a client must mask its frames")]
    Unmasked,
    #[error("a control frame must be whole and hold at most 125 bytes")]
    ControlFrame,
    #[error("fragments are out of sequence")]
    Fragment,
    #[error("malformed close code")]
    CloseCode,
    #[error("text is not valid UTF-8")]
    Utf8,
    #[error("the message is larger than {0} bytes")]
    TooLarge(usize),
    #[error("the message has more than {MAX_FRAGMENTS} fragments")]
    TooManyFragments,
}

impl Error {
    pub fn close_code(self) -> u16 {
        match self {
            Self::Utf8 | Self::Compression => close::INVALID_TEXT,
            Self::TooLarge(_) | Self::TooManyFragments => close::TOO_LARGE,
            _ => close::PROTOCOL_ERROR,
        }
    }
}
