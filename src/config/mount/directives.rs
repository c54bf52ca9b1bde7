//! The values of push-stream's directives.

use std::borrow::Cow;

use regex_lite::Regex;
use serde::Deserialize;

use crate::wire::http::Head;

/// A message template, split at its words.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(from = "String")]
pub struct Template(pub Vec<Piece>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece {
    Literal(String),
    Id,
    Text,
    Size,
    Channel,
    Time,
    Tag,
    EventId,
    EventType,
}

impl Default for Template {
    fn default() -> Self {
        Self(vec![Piece::Text])
    }
}

impl From<String> for Template {
    fn from(text: String) -> Self {
        const WORDS: [(&str, Piece); 8] = [
            ("~id~", Piece::Id),
            ("~text~", Piece::Text),
            ("~size~", Piece::Size),
            ("~channel~", Piece::Channel),
            ("~time~", Piece::Time),
            ("~tag~", Piece::Tag),
            ("~event-id~", Piece::EventId),
            ("~event-type~", Piece::EventType),
        ];
        let mut pieces = Vec::new();
        let mut rest = &*text;
        while let Some(first) = rest.chars().next() {
            let starts_with = |word: &str| {
                rest.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word))
            };
            let word = WORDS.into_iter().find(|(word, _)| starts_with(word));
            rest = &rest[word.as_ref().map_or(first.len_utf8(), |(word, _)| word.len())..];
            match (word, pieces.last_mut()) {
                (Some((_, piece)), _) => pieces.push(piece),
                (None, Some(Piece::Literal(literal))) => literal.push(first),
                (None, _) => pieces.push(Piece::Literal(first.into())),
            }
        }
        Self(pieces)
    }
}

/// What is done to text that a template takes in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Escape {
    #[default]
    None,
    /// For the inside of a string in JSON or in a script.
    Json,
}

/// A part of the request, named as in nginx.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub enum Variable {
    Argument(String),
    Header(String),
}

impl TryFrom<String> for Variable {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let argument = text.strip_prefix("$arg_").map(|name| Self::Argument(name.to_owned()));
        let header = text.strip_prefix("$http_").map(|name| Self::Header(name.replace('_', "-")));
        argument.or(header).ok_or(format!("expected \"$arg_NAME\" or \"$http_NAME\", not `{text}`"))
    }
}

impl Variable {
    pub fn read<'a>(&self, head: &Head<'a>) -> Option<Cow<'a, str>> {
        match self {
            Self::Argument(name) => head.query.get_verbatim(name),
            Self::Header(name) => {
                head.header_text(name).filter(|text| !text.is_empty()).map(Cow::from)
            }
        }
    }
}

/// The value of `Access-Control-Allow-Origin`: fixed, or a part of the request.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "String")]
pub enum AllowedOrigin {
    Fixed(String),
    From(Variable),
}

impl From<String> for AllowedOrigin {
    fn from(text: String) -> Self {
        Variable::try_from(text.clone()).map_or(Self::Fixed(text), Self::From)
    }
}

impl AllowedOrigin {
    pub fn read<'a>(&'a self, head: &Head<'a>) -> Option<Cow<'a, str>> {
        let origin = match self {
            Self::Fixed(text) => Some(text.into()),
            Self::From(variable) => variable.read(head),
        };
        origin.filter(|origin| !origin.is_empty())
    }
}

/// The least sizes of the header and of each message, by user agent.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "String")]
pub struct Paddings(Vec<PaddingRule>);

#[derive(Clone, Debug)]
struct PaddingRule {
    user_agent: Regex,
    header: u16,
    message: u16,
}

impl TryFrom<String> for Paddings {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let rule = Regex::new(r"(.+?),(\d+),(\d+)(?::|$)").expect("the pattern is fixed");
        let expected =
            || "expected \"regex,header size,message size\", with sizes up to 65535".to_owned();
        if !rule.replace_all(&text, "").is_empty() {
            return Err(expected());
        }
        let rules = rule.captures_iter(&text).map(|found| {
            let pattern = Regex::new(&found[1]).map_err(|error| error.to_string())?;
            let (header, message) =
                found[2].parse().ok().zip(found[3].parse().ok()).ok_or_else(expected)?;
            Ok(PaddingRule { user_agent: pattern, header, message })
        });
        rules.collect::<Result<_, _>>().map(Self)
    }
}

impl Paddings {
    /// Returns the least size of the header, and that of each message.
    pub fn of(&self, user_agent: &str) -> (u16, u16) {
        self.0
            .iter()
            .find(|rule| rule.user_agent.is_match(user_agent))
            .map_or((0, 0), |rule| (rule.header, rule.message))
    }

    pub fn largest(&self) -> usize {
        self.0.iter().map(|rule| rule.header.max(rule.message)).max().unwrap_or(0).into()
    }
}
