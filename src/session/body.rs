//! The JSON body of a publish. `data` is never decoded: it is cut out of the body as text.

use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use simd_json::{Buffers, Node, Tape};

use super::json::IsFalse;
use super::scalars::{Names, Tags, Text};

const MAX_DEPTH: usize = 128;
const INITIAL_BUFFER_BYTES: usize = 1024;

/// Larger bodies get buffers of their own, so that the shard's stay small.
const MAX_REUSED_BYTES: usize = 128 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the body must be a JSON object")]
    NotAnObject,
    #[error(r#"the body is a form; send JSON, such as {{"channel":"a","event":"e","data":1}}"#)]
    Form,
    #[error("the body is nested more than {MAX_DEPTH} levels deep")]
    TooDeep,
    #[error("the body is not valid JSON: {0}")]
    Syntax(serde_json::Error),
    #[error("the body does not have the expected fields: {0}")]
    Shape(serde_path_to_error::Error<serde_json::Error>),
}

#[derive(Debug, Default, Deserialize, PartialEq)]
#[serde(bound(deserialize = "'de: 'a, Data: Deserialize<'de>"), expecting = "an event")]
pub struct Fields<'a, Data = &'a str> {
    pub channel: Option<Text<'a>>,
    pub channels: Option<Names<'a>>,
    pub event: Option<Text<'a>>,
    pub name: Option<Text<'a>>,
    #[serde(default, deserialize_with = "present")]
    pub data: Option<Data>,
    #[serde(alias = "socketId")]
    pub socket_id: Option<Text<'a>>,
    pub tags: Option<Tags<'a>>,
    #[serde(alias = "idempotencyKey", alias = "IdempotencyKey", alias = "idempotency-key")]
    pub idempotency_key: Option<Text<'a>>,
    pub info: Option<Text<'a>>,
    /// Only `false` means anything, and no other value is an error.
    pub delta: Option<IsFalse>,
}

#[derive(Deserialize)]
#[serde(bound(deserialize = "'de: 'a, Data: Deserialize<'de>"), expecting = "a batch")]
struct Batch<'a, Data> {
    batch: Vec<Fields<'a, Data>>,
}

/// Tells `null`, which is data, from a field that is missing.
fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}

impl<'a> Fields<'a, &'a RawValue> {
    fn with_data_as_text(self) -> Fields<'a> {
        let Self {
            channel,
            channels,
            event,
            name,
            data,
            socket_id,
            tags,
            idempotency_key,
            info,
            delta,
        } = self;
        let data = data.map(RawValue::get);
        Fields {
            channel,
            channels,
            event,
            name,
            data,
            socket_id,
            tags,
            idempotency_key,
            info,
            delta,
        }
    }
}

/// simd-json's working memory, kept from one request to the next.
pub struct BodyParser {
    /// simd-json unescapes in place, so it gets a copy.
    copy: Vec<u8>,
    buffers: Buffers,
    tape: Option<Tape<'static>>,
}

impl Default for BodyParser {
    fn default() -> Self {
        let buffers = Buffers::with_max_depth(INITIAL_BUFFER_BYTES, MAX_DEPTH);
        Self { copy: Vec::new(), buffers, tape: None }
    }
}

impl BodyParser {
    pub fn parse<'a>(&'a mut self, json: &'a str) -> Result<Fields<'a>, BodyError> {
        if !json.trim_ascii_start().starts_with('{') {
            let name = json.split_once('=').map(|(name, _)| name);
            let is_form =
                json.starts_with("--") || name.is_some_and(|it| !it.contains(['"', ' ', '<']));
            return Err(if is_form { BodyError::Form } else { BodyError::NotAnObject });
        }
        match self.parse_fast(json) {
            Some(fields) => Ok(fields),
            None => parse_thoroughly(json).map(Fields::with_data_as_text),
        }
    }

    /// Takes an array of events, alone or as the `batch` of an object.
    pub fn parse_batch<'a>(&'a mut self, json: &'a str) -> Result<Vec<Fields<'a>>, BodyError> {
        let is_array = json.trim_ascii_start().starts_with('[');
        let fast = if is_array {
            self.parse_fast(json)
        } else {
            self.parse_fast(json).map(|Batch { batch }| batch)
        };
        if let Some(events) = fast {
            return Ok(events);
        }
        let events = if is_array {
            parse_thoroughly(json)?
        } else {
            parse_thoroughly::<Batch<_>>(json)?.batch
        };
        Ok(events.into_iter().map(Fields::with_data_as_text).collect())
    }

    fn parse_fast<'a, T: Deserialize<'a>>(&'a mut self, json: &'a str) -> Option<T> {
        if self.copy.capacity() > MAX_REUSED_BYTES {
            *self = Self::default();
        }
        self.copy.clear();
        self.copy.extend_from_slice(json.as_bytes());
        let mut tape = self.tape.take().map_or_else(Tape::null, Tape::reset);
        simd_json::fill_tape(&mut self.copy, &mut self.buffers, &mut tape).ok()?;
        replace_data_with_source(&mut tape.0, json, self.buffers.structural_indexes())?;
        let mut deserializer = simd_json::Deserializer::from_tape(tape);
        let fields = T::deserialize(&mut deserializer).ok();
        self.tape = Some(deserializer.into_tape().reset());
        fields
    }
}

/// Puts the source text of each `data` value on the tape, as one string in place of its nodes.
/// `offsets` locates every token of `json`; those that are not punctuation match the nodes.
fn replace_data_with_source<'a>(
    tape: &mut Vec<Node<'a>>,
    json: &'a str,
    offsets: &[u32],
) -> Option<()> {
    let byte = |token: usize| json.as_bytes().get(*offsets.get(token)? as usize).copied();
    let mut token = 0;
    let mut read = 0;
    let mut written = 0;
    let mut tags_end = 0;
    while let Some(&node) = tape.get(read) {
        while matches!(byte(token)?, b',' | b':' | b'}' | b']') {
            token += 1;
        }
        tape[written] = node;
        token += 1;
        read += 1;
        written += 1;
        let (Node::String(key), Some(b':')) = (node, byte(token)) else { continue };
        let value_nodes = match tape.get(read)? {
            Node::Array { count, .. } | Node::Object { count, .. } => 1 + count,
            _ => 1,
        };
        match key {
            _ if read < tags_end => {}
            "tags" => tags_end = read + value_nodes,
            "data" => {
                let start = *offsets.get(token + 1)? as usize;
                let mut depth = 0;
                loop {
                    token += 1;
                    match byte(token)? {
                        b',' | b'}' if depth == 0 => break,
                        b'{' | b'[' => depth += 1,
                        b'}' | b']' => depth -= 1,
                        _ => {}
                    }
                }
                let source = json.get(start..offsets[token] as usize)?;
                tape[written] = Node::String(source.trim_ascii_end());
                read += value_nodes;
                written += 1;
            }
            _ => {}
        }
    }
    tape.truncate(written);
    Some(())
}

/// Parses whatever simd-json turns down. simd-json cannot name the line of an error, and it refuses
/// some valid JSON: numbers beyond 64 bits and escapes of lone surrogates.
fn parse_thoroughly<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T, BodyError> {
    match serde_json::from_str(json) {
        Ok(_) if depth(json) > MAX_DEPTH => Err(BodyError::TooDeep),
        Ok(parsed) => Ok(parsed),
        // Keeping track of the path costs time, so it is done only to name the field that is wrong.
        Err(error) if error.is_data() => {
            serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_str(json))
                .map_err(BodyError::Shape)?;
            Err(BodyError::Syntax(error))
        }
        Err(error) => Err(BodyError::Syntax(error)),
    }
}

/// Returns the deepest nesting in valid JSON.
fn depth(json: &str) -> usize {
    let mut bytes = json.bytes();
    let mut in_string = false;
    let mut depth = 0;
    let mut deepest = 0;
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => {
                // The escaped character may be a quote.
                bytes.next();
            }
            b'"' => in_string = !in_string,
            b'{' | b'[' if !in_string => depth += 1,
            b'}' | b']' if !in_string => depth -= 1,
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn data_is_kept_byte_for_byte() {
        let mut parser = BodyParser::default();
        for data in [
            r#"{"z": 1.10, "a": [ {"data": 1}, [] ], "z": "},"}"#,
            r#""caf\u00e9 \"x\"""#,
            "null",
            "-0",
            "[]",
            "123456789012345678901234567890",
            "1e999",
            r#""\ud800""#,
        ] {
            for json in [
                format!(r#"{{"tags":{{"data":"x"}}, "data" : {data} , "event":"data"}}"#),
                format!("{{\"event\":\"data\",\"x\":[1,{{}}],\"d\\u0061ta\":{data}\r\n}}"),
            ] {
                let fields = parser.parse(&json).unwrap();
                assert_eq!((fields.data, fields.event.as_deref()), (Some(data), Some("data")));
            }
        }
    }

    #[test]
    fn nesting_is_limited() {
        let nested = |levels: usize| {
            format!(r#"{{"data":{}{}}}"#, "[".repeat(levels - 1), "]".repeat(levels - 1))
        };
        let mut parser = BodyParser::default();
        assert!(parser.parse(&nested(MAX_DEPTH)).is_ok());
        assert!(matches!(parser.parse(&nested(MAX_DEPTH + 1)), Err(BodyError::TooDeep)));
        assert!(matches!(parser.parse(&nested(100_000)), Err(BodyError::TooDeep)));
    }

    #[test]
    fn the_fast_parser_agrees_with_the_thorough_one() {
        let sample = concat!(
            r#"{"channels":["a"],"tags":{"k":"v"},"#,
            r#""data":{"a":[1.5e3,true,null,"x\n"]},"event":"e"}"#
        );
        let mut random = fastrand::Rng::with_seed(2);
        let mut parser = BodyParser::default();
        let mut accepted = 0;
        for _ in 0..50_000 {
            let mut json = sample.to_owned();
            for _ in 0..random.usize(1..3) {
                let at = random.usize(1..json.len());
                let other = char::from(*random.choice(b"{}[]\",:\\ \n\0\x0c01-.eu").unwrap());
                json.replace_range(at..at + random.usize(..2), &other.to_string());
            }
            if let Some(fields) = parser.parse_fast(&json) {
                assert_eq!(
                    Some(fields),
                    parse_thoroughly(&json).ok().map(Fields::with_data_as_text),
                    "{json:?}"
                );
                accepted += 1;
            }
        }
        assert!(accepted > 1000);
    }
}
