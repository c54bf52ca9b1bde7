//! HTTP/1.0 and 1.1, server side. Parsing borrows from the input and allocates nothing.

mod chunked;
mod decoder;
mod head;
mod query;
mod response;
#[cfg(test)]
mod tests;

pub use decoder::{Decoded, Decoder, Request};
pub use head::{Head, Method};
pub use query::{Query, decode_path};
pub use response::{Date, Response, Style};

/// The request line and the header fields together.
pub const MAX_HEAD_BYTES: usize = 64 * 1024;
pub const MAX_REQUEST_LINE_BYTES: usize = 32 * 1024;
pub const MAX_HEADER_FIELDS: usize = 128;

/// Why a request cannot be read. The connection is out of step afterwards and must be closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("malformed request line")]
    RequestLine,
    #[error("the request line is longer than {MAX_REQUEST_LINE_BYTES} bytes")]
    RequestLineTooLong,
    #[error("only HTTP/1.0 and HTTP/1.1 are spoken here")]
    Version,
    #[error("malformed header field")]
    Field,
    #[error("the request head is larger than {MAX_HEAD_BYTES} bytes")]
    HeadTooLarge,
    #[error("the request has more than {MAX_HEADER_FIELDS} header fields")]
    TooManyFields,
    #[error("Content-Length is not a number")]
    ContentLength,
    #[error("the body's length is ambiguous: send one Content-Length, or chunks over HTTP/1.1")]
    AmbiguousLength,
    #[error("the only Transfer-Encoding supported is chunked")]
    TransferEncoding,
    #[error("the only Expect supported is 100-continue")]
    Expectation,
    #[error("malformed chunk")]
    Chunk,
    #[error("the request body is larger than {0} bytes")]
    BodyTooLarge(usize),
}

impl Error {
    pub fn status(self) -> u16 {
        match self {
            Self::BodyTooLarge(_) => 413,
            Self::RequestLineTooLong => 414,
            Self::Expectation => 417,
            Self::HeadTooLarge | Self::TooManyFields => 431,
            _ => 400,
        }
    }
}
