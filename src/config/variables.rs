//! Environment variables, also as a `.env` file gives them.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use super::ConfigError;
use crate::wire::text;

pub type Variables = BTreeMap<OsString, OsString>;

/// Compose files and unit templates pass an unset variable on as an empty one, and Laravel's
/// files have these words for it.
const UNSET: [&str; 4] = ["", "null", "(null)", "(empty)"];

/// The command line reads this one, since it has to find the file before the others can apply.
pub const CONFIG_PATH: &str = "PARKD_CONFIG";

pub fn read<T: FromStr<Err: ToString>>(
    variables: &Variables,
    name: &str,
) -> Result<Option<T>, ConfigError> {
    let text = verbatim(variables, name)?.map(unquoted);
    let text = text.filter(|text| !UNSET.iter().any(|word| word.eq_ignore_ascii_case(text)));
    text.map(str::parse).transpose().map_err(|problem| ConfigError::new(name, problem))
}

pub fn config_path(variables: &Variables) -> Result<Option<PathBuf>, ConfigError> {
    read(variables, CONFIG_PATH)
}

pub fn verbatim<'a>(variables: &'a Variables, name: &str) -> Result<Option<&'a str>, ConfigError> {
    let text = variables.get(OsStr::new(name)).map(|value| value.to_str());
    text.map(|text| text.ok_or_else(|| ConfigError::new(name, "expected UTF-8 text"))).transpose()
}

/// `docker run --env-file` and `export $(cat .env)` leave the quotes and the line ends in.
fn unquoted(text: &str) -> &str {
    let text = text.trim();
    let inner =
        ['"', '\''].into_iter().find_map(|quote| text.strip_prefix(quote)?.strip_suffix(quote));
    inner.unwrap_or(text)
}

/// Adds a file's variables to those that are not set. It is read as Laravel reads it: `${NAME}` is
/// replaced except in single quotes, and a `$` without braces is an ordinary character.
pub fn add_env_file(variables: &mut Variables, path: &Path) -> Result<(), ConfigError> {
    let unreadable = |cause: &dyn ToString| {
        ConfigError::new(path.display(), format!("cannot be read: {}", cause.to_string()))
    };
    let bytes = std::fs::read(path).map_err(|error| unreadable(&error))?;
    let text = text::decode(&bytes)
        .map_err(|error| unreadable(&error))?
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    let inherited = variables.clone();
    let mut rest = text.trim_start();
    while !rest.is_empty() {
        if !rest.starts_with('#') {
            let line = text::line_at(text.as_bytes(), text.len() - rest.len());
            let malformed =
                |problem| ConfigError::new(format!("{}, line {line}", path.display()), problem);
            let (name, value);
            (name, value, rest) = assignment(rest, variables).map_err(malformed)?;
            if inherited.get(OsStr::new(name)).is_none_or(|value| value.is_empty()) {
                variables.insert(name.into(), value.into());
            }
        }
        rest = rest.split_once('\n').map_or("", |(_, next)| next).trim_start();
    }
    Ok(())
}

/// Returns the name, the value and what follows it.
fn assignment<'a>(
    text: &'a str,
    variables: &Variables,
) -> Result<(&'a str, String, &'a str), &'static str> {
    let text = text.strip_prefix("export ").unwrap_or(text);
    let line = text.lines().next().unwrap_or_default();
    let name = line.split_once('=').map_or(line, |(name, _)| name);
    if name.trim().is_empty() || name.trim().contains(char::is_whitespace) {
        return Err("expected NAME=value");
    }
    let value = text[name.len()..]
        .strip_prefix('=')
        .unwrap_or(&text[name.len()..])
        .trim_start_matches([' ', '\t']);
    let name = name.trim();
    if let Some(quoted) = value.strip_prefix('\'') {
        let (inner, rest) = quoted.split_once('\'').ok_or("the quote is not closed")?;
        return Ok((name, inner.to_owned(), rest));
    }
    let Some(mut quoted) = value.strip_prefix('"') else {
        let line = value.split('\n').next().unwrap_or_default();
        let bare = line.split_once('#').map_or(line, |(bare, _)| bare).trim();
        return Ok((name, expanded(name, bare, variables)?, value));
    };
    let mut inner = String::new();
    loop {
        let end = quoted.find(['"', '\\']).ok_or("the quote is not closed")?;
        inner += &expanded(name, &quoted[..end], variables)?;
        let mut after = quoted[end..].chars();
        if after.next() == Some('"') {
            return Ok((name, inner, after.as_str()));
        }
        inner.extend(after.next().map(|escaped| if escaped == 'n' { '\n' } else { escaped }));
        quoted = after.as_str();
    }
}

/// A reference to a variable that is not set stays as it is. In a secret, anyone could guess that.
fn expanded(key: &str, mut text: &str, variables: &Variables) -> Result<String, &'static str> {
    let mut result = String::new();
    while let Some((before, rest)) = text.split_once("${")
        && let Some((name, after)) = rest.split_once('}')
    {
        let value = variables.get(OsStr::new(name)).map(|value| value.to_string_lossy());
        if value.is_none() && key.contains("APP_") && key.ends_with("_SECRET") {
            return Err("the secret refers to a variable that is not set");
        }
        result += before;
        result += &value.unwrap_or_else(|| format!("${{{name}}}").into());
        text = after;
    }
    Ok(result + text)
}
