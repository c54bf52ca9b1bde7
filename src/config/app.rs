//! The settings of one app.

use serde::Deserialize;
use toml::Spanned;

use super::settings::EventCount;
use super::values::{Identifier, Secret, Span};

const BUILT_IN_SECRET: &str = "app-secret";

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AppSettings {
    pub(super) id: Spanned<Identifier>,
    pub(super) key: Spanned<Identifier>,
    pub secret: Secret,
    #[serde(default)]
    pub history: HistoryOverride,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HistoryOverride {
    pub events: Option<EventCount>,
    pub ttl: Option<Span>,
}

impl Default for AppSettings {
    fn default() -> Self {
        Self {
            id: Spanned::new(0..0, Identifier("app-id".to_owned())),
            key: Spanned::new(0..0, Identifier("app-key".to_owned())),
            secret: Secret(BUILT_IN_SECRET.to_owned()),
            history: HistoryOverride::default(),
        }
    }
}

impl AppSettings {
    pub fn id(&self) -> &str {
        &self.id.get_ref().0
    }

    pub fn key(&self) -> &str {
        &self.key.get_ref().0
    }

    pub fn has_built_in_secret(&self) -> bool {
        self.secret.0 == BUILT_IN_SECRET
    }
}
