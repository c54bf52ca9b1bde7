//! Tag filters, by which a subscriber takes only some of a channel's events.

use serde::Deserialize;

use super::event::Content;

const MAX_TEXT_BYTES: usize = 8192;
const MAX_NODES: usize = 64;

#[derive(Debug, thiserror::Error)]
#[error("invalid filter: {0}")]
pub struct FilterError(String);

#[derive(Debug)]
pub enum Filter {
    All(Vec<Filter>),
    Any(Vec<Filter>),
    Not(Box<Filter>),
    Events(Vec<String>),
    Tag { key: String, comparison: Comparison, values: Vec<String> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Comparison {
    Eq,
    Neq,
    In,
    Nin,
    Ex,
    Nex,
    Sw,
    Ew,
    Ct,
    Gt,
    Gte,
    Lt,
    Lte,
}

/// A node as the client wrote it: a leaf, a branch, or event names with tags.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a filter object")]
struct Node {
    key: Option<String>,
    cmp: Option<Comparison>,
    val: Option<Scalar>,
    vals: Option<Vec<Scalar>>,
    op: Option<String>,
    nodes: Option<Vec<Node>>,
    events: Option<Vec<String>>,
    tags: Option<Box<Node>>,
    expression: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string or a number")]
enum Scalar {
    Text(String),
    Number(serde_json::Number),
}

impl Filter {
    pub fn parse(json: &str) -> Result<Self, FilterError> {
        if json.len() > MAX_TEXT_BYTES {
            return Err(FilterError(format!("it is longer than {MAX_TEXT_BYTES} bytes")));
        }
        let node: Node = serde_json::from_str(json).map_err(|e| FilterError(e.to_string()))?;
        node.compile(&mut 0).map_err(FilterError)
    }

    /// Joins and leaves always pass.
    pub fn passes(&self, content: &Content) -> bool {
        match self {
            _ if !content.kind.is_message() => true,
            Self::All(filters) => filters.iter().all(|filter| filter.passes(content)),
            Self::Any(filters) => filters.iter().any(|filter| filter.passes(content)),
            Self::Not(filter) => !filter.passes(content),
            Self::Events(names) => names.iter().any(|name| name == content.name()),
            Self::Tag { key, comparison, values } => {
                comparison.holds(content.extras().tags.get(key), values)
            }
        }
    }
}

impl Comparison {
    fn holds(self, tag: Option<&String>, values: &[String]) -> bool {
        let Some(tag) = tag else { return matches!(self, Self::Neq | Self::Nin | Self::Nex) };
        let value = values.first().map_or("", String::as_str);
        let order = || tag.parse::<f64>().ok()?.partial_cmp(&value.parse().ok()?);
        match self {
            Self::Eq | Self::In => values.contains(tag),
            Self::Neq | Self::Nin => !values.contains(tag),
            Self::Ex => true,
            Self::Nex => false,
            Self::Sw => tag.starts_with(value),
            Self::Ew => tag.ends_with(value),
            Self::Ct => tag.contains(value),
            Self::Gt => order().is_some_and(|order| order.is_gt()),
            Self::Gte => order().is_some_and(|order| order.is_ge()),
            Self::Lt => order().is_some_and(|order| order.is_lt()),
            Self::Lte => order().is_some_and(|order| order.is_le()),
        }
    }
}

impl Node {
    fn compile(self, count: &mut usize) -> Result<Filter, String> {
        *count += 1;
        if *count > MAX_NODES {
            return Err(format!("it has more than {MAX_NODES} nodes"));
        }
        if self.expression.is_some() {
            return Err("`expression` is not supported; use `tags`".to_owned());
        }
        if self.events.is_some() || self.tags.is_some() {
            let tags = self.tags.map(|node| node.compile(count)).transpose()?;
            let events = self.events.filter(|names| !names.is_empty()).map(Filter::Events);
            return Ok(Filter::All(events.into_iter().chain(tags).collect()));
        }
        let Some(op) = self.op.as_deref().filter(|op| !op.is_empty()) else { return self.leaf() };
        let nodes = self.nodes.into_iter().flatten().map(|node| node.compile(count));
        let mut nodes = nodes.collect::<Result<Vec<_>, _>>()?;
        match (op, nodes.len()) {
            ("and", 1..) => Ok(Filter::All(nodes)),
            ("or", 1..) => Ok(Filter::Any(nodes)),
            ("not", 1) => Ok(Filter::Not(Box::new(nodes.remove(0)))),
            _ => Err("`op` must be `and` or `or` with `nodes`, or `not` with one".to_owned()),
        }
    }

    fn leaf(self) -> Result<Filter, String> {
        let (key, comparison) = self.key.zip(self.cmp).ok_or("give `key` and `cmp`, or `op`")?;
        let values = match comparison {
            Comparison::Ex | Comparison::Nex => Vec::new(),
            Comparison::In | Comparison::Nin => self.vals.ok_or("this `cmp` needs `vals`")?,
            _ => vec![self.val.ok_or("this `cmp` needs `val`")?],
        };
        let text = |value| match value {
            Scalar::Text(text) => text,
            Scalar::Number(number) => number.to_string(),
        };
        Ok(Filter::Tag { key, comparison, values: values.into_iter().map(text).collect() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(filter: &str) -> bool {
        let mut content = Content::new("goal", "1");
        content.extras_mut().tags = [("n".into(), "10".into()), ("t".into(), "abc".into())].into();
        Filter::parse(filter).unwrap().passes(&content)
    }

    #[test]
    fn comparisons() {
        for (key, cmp, val, expected) in [
            ("t", "eq", "abc", true),
            ("t", "neq", "abc", false),
            ("absent", "neq", "abc", true),
            ("absent", "eq", "", false),
            ("t", "sw", "ab", true),
            ("t", "ew", "ab", false),
            ("t", "ct", "b", true),
            ("n", "gt", "9", true),
            ("n", "gte", "10.0", true),
            ("n", "lt", "9", false),
            ("t", "lte", "9", false),
            ("t", "ex", "", true),
            ("t", "nex", "", false),
        ] {
            let filter = format!(r#"{{"key":"{key}","cmp":"{cmp}","val":"{val}"}}"#);
            assert_eq!(passes(&filter), expected, "{filter}");
        }
    }

    #[test]
    fn branches_and_event_names() {
        let yes = r#"{"key":"n","cmp":"in","vals":[1,10]}"#;
        let no = r#"{"key":"n","cmp":"nin","vals":["10"]}"#;
        assert!(passes(&format!(r#"{{"op":"or","nodes":[{no},{yes}]}}"#)));
        assert!(!passes(&format!(r#"{{"op":"and","nodes":[{no},{yes}]}}"#)));
        assert!(passes(&format!(r#"{{"events":["goal"],"tags":{{"op":"not","nodes":[{no}]}}}}"#)));
        assert!(!passes(&format!(r#"{{"events":["foul"],"tags":{yes}}}"#)));
        for bad in ["{}", r#"{"op":"not"}"#, r#"{"key":"n","cmp":"eq"}"#, r#"{"expression":"a"}"#] {
            assert!(Filter::parse(bad).is_err(), "{bad}");
        }
    }
}
