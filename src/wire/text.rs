//! Turns a document's bytes into text, the same way for request bodies and configuration files.

use std::borrow::Cow;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum EncodingError {
    #[error("it is in a legacy encoding such as Latin-1 (line {line} is not UTF-8); use UTF-8")]
    Legacy { line: usize },
    #[error("it is damaged UTF-16, or UTF-32; use UTF-8")]
    Wide,
}

/// Accepts UTF-8 and UTF-16, with or without a byte-order mark. Only UTF-16 allocates.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, EncodingError> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => Err(EncodingError::Wide),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // JSON and TOML both begin with an ASCII character, which gives unmarked UTF-16 away.
        [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => {
            let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
            simdutf8::compat::from_utf8(bytes).map(Cow::Borrowed).map_err(|error| {
                EncodingError::Legacy { line: line_at(bytes, error.valid_up_to()) }
            })
        }
    }
}

/// Returns the line, counted from 1, that holds the byte at `offset`.
pub fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', &bytes[..offset.min(bytes.len())]).count()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'static, str>, EncodingError> {
    let (pairs, []) = bytes.as_chunks() else { return Err(EncodingError::Wide) };
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.map(Cow::Owned).map_err(|_| EncodingError::Wide)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unicode_encodings_give_the_same_text() {
        for text in ["{\"é\":\"😀\"}", "\u{feff}{\"é\":\"😀\"}"] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "{\"é\":\"😀\"}");
            }
        }
    }

    #[test]
    fn other_encodings_are_named() {
        assert_eq!(decode(b"a\ncaf\xe9"), Err(EncodingError::Legacy { line: 2 }));
        assert_eq!(decode(b"\xff\xfea"), Err(EncodingError::Wide));
        assert_eq!(decode(b"{\0\0\0}\0\0\0"), Err(EncodingError::Wide));
    }
}
