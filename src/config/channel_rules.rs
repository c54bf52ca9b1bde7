//! Settings that apply to the channels of one prefix.

use serde::Deserialize;

use super::app::{HistoryOverride, yes};
use super::lenient::{optional_switch, switch};

/// Every publish looks through the rules of its app.
const MAX_RULES: usize = 256;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChannelRule {
    prefix: String,
    #[serde(default)]
    pub history: HistoryOverride,
    #[serde(default, deserialize_with = "optional_switch")]
    pub client_events: Option<bool>,
    #[serde(default = "yes", deserialize_with = "switch")]
    pub announce_members: bool,
}

/// In descending order, which puts each prefix before the shorter ones that it begins with.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "Vec<ChannelRule>")]
pub struct ChannelRules(Vec<ChannelRule>);

impl ChannelRules {
    pub fn find(&self, channel: &str) -> Option<&ChannelRule> {
        self.0.iter().find(|rule| channel.starts_with(&rule.prefix))
    }
}

impl TryFrom<Vec<ChannelRule>> for ChannelRules {
    type Error = String;

    fn try_from(mut rules: Vec<ChannelRule>) -> Result<Self, String> {
        if rules.len() > MAX_RULES {
            return Err(format!("an app may have at most {MAX_RULES} channel rules"));
        }
        for rule in &mut rules {
            // Tokens write a prefix with a star at its end, so people will do that here too.
            if rule.prefix.ends_with('*') {
                rule.prefix.pop();
            }
        }
        rules.sort_by(|left, right| right.prefix.cmp(&left.prefix));
        match rules.windows(2).find(|pair| pair[0].prefix == pair[1].prefix) {
            Some(pair) => Err(format!("two channel rules have the prefix `{}`", pair[0].prefix)),
            None => Ok(Self(rules)),
        }
    }
}
