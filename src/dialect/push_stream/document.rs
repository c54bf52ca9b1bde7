//! A small record as JSON, plain text, YAML or XML, laid out as push-stream does it.

use crate::wire::Put;
use crate::wire::json::PutJson;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Json,
    Plain,
    Yaml,
    Xml,
}

pub type Fields = Vec<(&'static str, Value)>;

pub enum Value {
    Number(u64),
    Text(String),
    /// Records, and their element's name in XML.
    List(&'static str, Vec<Fields>),
}

impl Format {
    pub fn document(self, root: &str, fields: &Fields) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Json => {
                put_json(&mut out, fields).put("\r\n");
            }
            Self::Plain | Self::Yaml => self.put_lines(&mut out, fields, "  "),
            Self::Xml => {
                put_xml(out.put("<?xml version=\"1.0\" encoding=\"UTF-8\" ?>\r\n"), root, fields)
            }
        }
        out
    }

    fn put_lines(self, out: &mut Vec<u8>, fields: &Fields, indent: &str) {
        let is_yaml = self == Self::Yaml;
        // Text is quoted unless YAML is sure to read it as that string.
        let is_bare = |text: &str| {
            text.starts_with(char::is_alphabetic)
                && text.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c))
        };
        for (name, value) in fields {
            out.put(if is_yaml { indent } else { "" }).put(name).put(": ");
            match value {
                Value::Number(number) => out.put_number(*number).put("\r\n"),
                Value::Text(text) if is_yaml && !is_bare(text) => out.put_string(text).put("\r\n"),
                Value::Text(text) => out.put(text).put("\r\n"),
                Value::List(_, records) => {
                    out.put("\r\n");
                    for record in records {
                        if is_yaml {
                            out.put("   -\r\n");
                        }
                        self.put_lines(out, record, "    ");
                    }
                    continue;
                }
            };
        }
    }
}

fn put_json<'a>(out: &'a mut Vec<u8>, fields: &Fields) -> &'a mut Vec<u8> {
    for (index, (name, value)) in fields.iter().enumerate() {
        out.put(if index == 0 { "{" } else { ", " }).put_string(name).put(": ");
        match value {
            Value::Number(number) => out.put_number(*number),
            Value::Text(text) => out.put_string(text),
            Value::List(_, records) => {
                out.put("[");
                for (index, record) in records.iter().enumerate() {
                    put_json(out.put(if index == 0 { "\r\n" } else { ",\r\n" }), record);
                }
                out.put("\r\n]")
            }
        };
    }
    out.put("}")
}

fn put_xml(out: &mut Vec<u8>, element: &str, fields: &Fields) {
    out.put("<").put(element).put(">\r\n");
    for (name, value) in fields {
        out.put("  <").put(name).put(">");
        match value {
            Value::Number(number) => {
                out.put_number(*number);
            }
            Value::Text(text) => {
                out.put(text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"));
            }
            Value::List(item, records) => {
                for record in records {
                    put_xml(out, item, record);
                }
            }
        }
        out.put("</").put(name).put(">\r\n");
    }
    out.put("</").put(element).put(">\r\n");
}

/// Formats a time in UTC, as in `2024-05-09T21:16:33`.
pub fn iso_time(unix_seconds: u64) -> String {
    let time = jiff::Timestamp::from_second(unix_seconds as i64).unwrap_or(jiff::Timestamp::MAX);
    time.strftime("%Y-%m-%dT%H:%M:%S").to_string()
}

#[cfg(test)]
mod tests {
    #[test]
    fn iso_time() {
        assert_eq!(super::iso_time(1_715_289_393), "2024-05-09T21:16:33");
    }
}
