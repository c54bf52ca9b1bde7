//! What push-stream keeps with an event: the `Event-Id` and `Event-Type` of its publish.

use crate::broker::Annotation;

pub const EVENT_ID: Annotation<String> = Annotation::new("event_id");
pub const EVENT_TYPE: Annotation<String> = Annotation::new("event_type");
