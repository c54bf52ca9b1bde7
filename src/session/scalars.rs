//! The small fields of a publish, in the shapes that PHP, JavaScript and Python give them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;

use serde::de::{Error, IgnoredAny, MapAccess, SeqAccess, Unexpected, Visitor};
use serde::{Deserialize, Deserializer};

/// A string, which borrows where it can, or a whole number. Other numbers may have lost digits.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Text<'a>(pub Cow<'a, str>);

/// A list of names, or a single one. PHP writes a list with holes as an object.
#[derive(Debug, PartialEq)]
pub struct Names<'a>(pub Vec<Text<'a>>);

/// Numbers and booleans become their text, and `null` leaves a tag out. PHP writes no tags as `[]`.
#[derive(Debug, PartialEq)]
pub struct Tags<'a>(pub BTreeMap<Text<'a>, Text<'a>>);

impl Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

struct Reading<T>(PhantomData<T>);

macro_rules! deserialize_any {
    ($($kind:ident),*) => {$(
        impl<'de: 'a, 'a> Deserialize<'de> for $kind<'a> {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                from.deserialize_any(Reading::<Self>(PhantomData))
            }
        }
    )*};
}

deserialize_any!(Text, Names, Tags);

impl<'de: 'a, 'a> Visitor<'de> for Reading<Text<'a>> {
    type Value = Text<'a>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a string or a whole number")
    }

    fn visit_borrowed_str<E: Error>(self, text: &'de str) -> Result<Text<'a>, E> {
        Ok(Text(text.into()))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Text<'a>, E> {
        Ok(Text(text.to_owned().into()))
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Text<'a>, E> {
        Ok(Text(number.to_string().into()))
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Text<'a>, E> {
        Ok(Text(number.to_string().into()))
    }
}

impl<'de: 'a, 'a> Visitor<'de> for Reading<Names<'a>> {
    type Value = Names<'a>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a list of names")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<Names<'a>, E> {
        Ok(Names(vec![Text(name.to_owned().into())]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Names<'a>, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Names)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Names<'a>, A::Error> {
        let mut names = Vec::new();
        while let Some((index, name)) = entries.next_entry::<Text, Text>()? {
            if index.parse::<u32>().is_err() {
                return Err(Error::invalid_type(Unexpected::Map, &self));
            }
            names.push(name);
        }
        Ok(Names(names))
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string, a number or a boolean")]
enum TagValue<'a> {
    #[serde(borrow)]
    Text(Text<'a>),
    Fraction(f64),
    Switch(bool),
}

impl<'de: 'a, 'a> Visitor<'de> for Reading<Tags<'a>> {
    type Value = Tags<'a>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(r#"an object, such as {"team": "red"}"#)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Tags<'a>, A::Error> {
        match items.next_element::<IgnoredAny>()? {
            None => Ok(Tags(BTreeMap::new())),
            Some(_) => Err(Error::invalid_type(Unexpected::Seq, &self)),
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Tags<'a>, A::Error> {
        let mut tags = BTreeMap::new();
        while let Some((key, value)) = entries.next_entry()? {
            let text = match value {
                None => continue,
                Some(TagValue::Text(text)) => text,
                Some(TagValue::Fraction(number)) => Text(number.to_string().into()),
                Some(TagValue::Switch(is_on)) => Text(is_on.to_string().into()),
            };
            tags.insert(key, text);
        }
        Ok(Tags(tags))
    }
}
