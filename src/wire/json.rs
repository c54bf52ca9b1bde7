//! Writing JSON text by hand, where building a value first would allocate.

use serde::Serialize;

use super::Put;

pub trait PutJson {
    /// Appends `text` as a JSON string, quotes included.
    fn put_string(&mut self, text: &str) -> &mut Self;
    fn put_value(&mut self, value: &(impl Serialize + ?Sized)) -> &mut Self;
    /// Appends a member to an open object. `name` must need no escapes.
    fn put_field(&mut self, name: &str, value: &(impl Serialize + ?Sized)) -> &mut Self;
    /// Appends JSON text without its line breaks, which can only stand between tokens.
    fn put_one_line(&mut self, json: &str) -> &mut Self;
    /// Appends a comma, unless an array or object has only just been opened.
    fn put_comma(&mut self) -> &mut Self;
}

impl PutJson for Vec<u8> {
    fn put_string(&mut self, text: &str) -> &mut Self {
        self.put_value(text)
    }

    fn put_value(&mut self, value: &(impl Serialize + ?Sized)) -> &mut Self {
        serde_json::to_writer(&mut *self, value).expect("writing to a Vec cannot fail");
        self
    }

    fn put_field(&mut self, name: &str, value: &(impl Serialize + ?Sized)) -> &mut Self {
        self.put_comma().put("\"").put(name).put("\":").put_value(value)
    }

    fn put_one_line(&mut self, json: &str) -> &mut Self {
        let mut rest = json.as_bytes();
        while let Some(at) = memchr::memchr2(b'\r', b'\n', rest) {
            self.put(&rest[..at]);
            rest = &rest[at + 1..];
        }
        self.put(rest)
    }

    fn put_comma(&mut self) -> &mut Self {
        if !matches!(self.last(), Some(b'[' | b'{')) {
            self.push(b',');
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn line_breaks_go_and_escapes_stay() {
        let mut buffer = Vec::new();
        buffer.put_one_line("{\r\n \"a\\n\": 1\n}");
        assert_eq!(buffer, br#"{ "a\n": 1}"#);
    }
}
