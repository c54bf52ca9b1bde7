//! Tag filters, by which a subscriber takes only some of a channel's events.

use serde::Deserialize;
use serde_json::Value;

use super::event::Content;

const MAX_TEXT_BYTES: usize = 8192;
const MAX_NODES: usize = 64;
const NODE_COST: usize = 64;
/// Searching a tag for a part is slow if both repeat themselves.
const TAG_BYTE_COST: usize = 4;

#[derive(Debug, thiserror::Error)]
#[error("invalid filter: {0}")]
pub struct FilterError(String);

#[derive(Debug)]
pub struct Filter {
    condition: Condition,
    weight: usize,
    nodes: usize,
}

/// Lists of names and values are sorted, so that a long one costs little for each event.
#[derive(Debug)]
enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Not(Box<Condition>),
    Events(Vec<String>),
    /// `number` is the first value as a number. A long one would be slow to parse for each event.
    Tag {
        key: String,
        comparison: Comparison,
        values: Vec<String>,
        number: Option<f64>,
    },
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

/// A string, or a number as text.
#[derive(Deserialize)]
#[serde(try_from = "Value")]
struct Scalar(String);

impl TryFrom<Value> for Scalar {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        match value {
            Value::String(text) => Ok(Self(text)),
            Value::Number(number) => Ok(Self(number.to_string())),
            _ => Err("expected a string or a number"),
        }
    }
}

impl Filter {
    pub fn parse(json: &str) -> Result<Self, FilterError> {
        if json.len() > MAX_TEXT_BYTES {
            return Err(FilterError(format!("it is longer than {MAX_TEXT_BYTES} bytes")));
        }
        let node: Node = serde_json::from_str(json).map_err(|e| FilterError(e.to_string()))?;
        let mut nodes = 0;
        let condition = node.compile(&mut nodes).map_err(FilterError)?;
        Ok(Self { weight: condition.weight(), condition, nodes })
    }

    /// The memory that it holds.
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// The most work that [`Self::passes`] takes, in units of parsing one byte.
    pub fn cost(&self, content: &Content) -> usize {
        let longest_tag = content.extras().tags.values().map(String::len).max();
        self.nodes * (NODE_COST + TAG_BYTE_COST * longest_tag.unwrap_or(0))
    }

    /// Joins and leaves always pass.
    pub fn passes(&self, content: &Content) -> bool {
        !content.kind.is_message() || self.condition.passes(content)
    }
}

impl Condition {
    fn weight(&self) -> usize {
        // The allocator rounds even the shortest text up to about the size of its handle.
        let text = |text: &String| size_of::<String>() + text.capacity();
        let texts = |list: &Vec<String>| {
            list.capacity() * size_of::<String>() + list.iter().map(text).sum::<usize>()
        };
        size_of::<Self>()
            + match self {
                Self::All(all) | Self::Any(all) => {
                    all.capacity() * size_of::<Self>() + all.iter().map(Self::weight).sum::<usize>()
                }
                Self::Not(inner) => inner.weight(),
                Self::Events(names) => texts(names),
                Self::Tag { key, values, .. } => text(key) + texts(values),
            }
    }

    fn passes(&self, content: &Content) -> bool {
        match self {
            Self::All(filters) => filters.iter().all(|filter| filter.passes(content)),
            Self::Any(filters) => filters.iter().any(|filter| filter.passes(content)),
            Self::Not(filter) => !filter.passes(content),
            Self::Events(names) => {
                names.binary_search_by(|name| name.as_str().cmp(content.name())).is_ok()
            }
            Self::Tag { key, comparison, values, number } => {
                comparison.holds(content.extras().tags.get(key), values, *number)
            }
        }
    }
}

impl Comparison {
    fn holds(self, tag: Option<&String>, values: &[String], number: Option<f64>) -> bool {
        let Some(tag) = tag else { return matches!(self, Self::Neq | Self::Nin | Self::Nex) };
        let value = values.first().map_or("", String::as_str);
        let order = || tag.parse::<f64>().ok()?.partial_cmp(&number?);
        match self {
            Self::Eq | Self::In => values.binary_search(tag).is_ok(),
            Self::Neq | Self::Nin => values.binary_search(tag).is_err(),
            Self::Ex => true,
            Self::Nex => false,
            Self::Sw => tag.starts_with(value),
            Self::Ew => tag.ends_with(value),
            Self::Ct => value.len() <= tag.len() && tag.contains(value),
            Self::Gt => order().is_some_and(|order| order.is_gt()),
            Self::Gte => order().is_some_and(|order| order.is_ge()),
            Self::Lt => order().is_some_and(|order| order.is_lt()),
            Self::Lte => order().is_some_and(|order| order.is_le()),
        }
    }
}

impl Node {
    fn compile(self, count: &mut usize) -> Result<Condition, String> {
        *count += 1;
        if *count > MAX_NODES {
            return Err(format!("it has more than {MAX_NODES} nodes"));
        }
        if self.expression.is_some() {
            return Err("`expression` is not supported; use `tags`".to_owned());
        }
        if self.events.is_some() || self.tags.is_some() {
            let tags = self.tags.map(|node| node.compile(count)).transpose()?;
            let events =
                self.events.filter(|names| !names.is_empty()).map(sorted).map(Condition::Events);
            return Ok(Condition::All(events.into_iter().chain(tags).collect()));
        }
        let Some(op) = self.op.as_deref().filter(|op| !op.is_empty()) else { return self.leaf() };
        let nodes = self.nodes.into_iter().flatten().map(|node| node.compile(count));
        let mut nodes = nodes.collect::<Result<Vec<_>, _>>()?;
        match (op, nodes.len()) {
            ("and", 1..) => Ok(Condition::All(nodes)),
            ("or", 1..) => Ok(Condition::Any(nodes)),
            ("not", 1) => Ok(Condition::Not(Box::new(nodes.remove(0)))),
            _ => Err("`op` must be `and` or `or` with `nodes`, or `not` with one".to_owned()),
        }
    }

    fn leaf(self) -> Result<Condition, String> {
        let (key, comparison) = self.key.zip(self.cmp).ok_or("give `key` and `cmp`, or `op`")?;
        let values = match comparison {
            Comparison::Ex | Comparison::Nex => Vec::new(),
            Comparison::In | Comparison::Nin => self.vals.ok_or("this `cmp` needs `vals`")?,
            _ => vec![self.val.ok_or("this `cmp` needs `val`")?],
        };
        let values = sorted(values.into_iter().map(|Scalar(text)| text).collect());
        let number = values.first().and_then(|value| value.parse().ok());
        Ok(Condition::Tag { key, comparison, values, number })
    }
}

fn sorted(mut list: Vec<String>) -> Vec<String> {
    list.sort_unstable();
    list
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
