//! Query strings and percent-encoding. Text without escapes is borrowed.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query<'a>(pub &'a str);

impl<'a> Query<'a> {
    /// Returns the decoded names and values, in order.
    pub fn pairs(self) -> impl Iterator<Item = (Cow<'a, str>, Cow<'a, str>)> {
        self.raw_pairs().map(|(name, value)| (decode_form(name), decode_form(value)))
    }

    pub fn raw_pairs(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let mut rest = self.0;
        let pairs = std::iter::from_fn(move || {
            if rest.is_empty() {
                return None;
            }
            let (pair, after) = split_at_first(b'&', rest);
            rest = after;
            Some(pair)
        });
        pairs.filter(|pair| !pair.is_empty()).map(|pair| split_at_first(b'=', pair))
    }

    /// Returns the first value of a parameter. An empty value counts as absent.
    pub fn get(self, name: &str) -> Option<Cow<'a, str>> {
        let (_, value) = self.raw_pairs().find(|&(found, _)| found == name)?;
        (!value.is_empty()).then(|| decode_form(value))
    }

    /// Does what [`Self::get`] does, except that `+` is not a space.
    pub fn get_verbatim(self, name: &str) -> Option<Cow<'a, str>> {
        let (_, value) = self.raw_pairs().find(|&(found, _)| found == name)?;
        (!value.is_empty()).then(|| decode_path(value))
    }
}

/// This is faster than `str::split_once`, which costs a twentieth of a signed publish's time.
pub(super) fn split_at_first(ascii: u8, text: &str) -> (&str, &str) {
    memchr::memchr(ascii, text.as_bytes()).map_or((text, ""), |at| (&text[..at], &text[at + 1..]))
}

/// Undoes percent-encoding. Bytes that are not UTF-8 become U+FFFD.
pub fn decode_path(text: &str) -> Cow<'_, str> {
    if text.contains('%') { percent_decode_str(text).decode_utf8_lossy() } else { text.into() }
}

fn decode_form(text: &str) -> Cow<'_, str> {
    match memchr::memchr2(b'%', b'+', text.as_bytes()) {
        None => text.into(),
        Some(_) => decode_path(&text.replace('+', " ")).into_owned().into(),
    }
}
