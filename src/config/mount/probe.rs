//! The `probe` preset.

use crate::config::lenient::switch;
use serde::Deserialize;

use super::common::{PresetSettings, PublishAccess, Route};
use crate::config::values::{Count, Span};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProbeSettings {
    pub hold: Option<Span>,
    pub status: Option<Count<200, 599>>,
    pub payload: String,
    #[serde(deserialize_with = "switch")]
    pub early_headers: bool,
    pub keepalive_interval: Option<Span>,
    pub keepalive_payload: Option<String>,
    /// Every preset takes this key, although nothing is published through a probe.
    #[serde(rename = "publish")]
    pub _publish: PublishAccess,
}

impl PresetSettings for ProbeSettings {
    const PATHS: &[(Route, &str)] = &[(Route::Hold, "/")];

    fn complete(&mut self) -> Result<(), String> {
        if self.keepalive_interval.is_some() && !self.early_headers {
            return Err("keep-alive bytes need early headers".to_owned());
        }
        let has_no_body = matches!(self.status, Some(Count(204 | 304)));
        if has_no_body && (self.early_headers || !self.payload.is_empty()) {
            return Err("this status has no body, so no payload and no early headers".to_owned());
        }
        Ok(())
    }
}
