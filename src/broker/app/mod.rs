//! Apps: tenants that share a process and nothing else.

mod channels;
mod hook;
mod registry;
pub mod token;
mod usage;
mod webhooks;
pub use channels::{cache_ttl, is_counted, needs_authorization, retention_of};
pub use hook::{Hook, HookEvent};
pub use registry::{App, Apps, DORMANT_RETENTION, Retention};
pub use usage::{Allowance, Bucket, Share};
pub use webhooks::{Lane, WebhookCounters, WebhookQueue, WebhookTarget};
