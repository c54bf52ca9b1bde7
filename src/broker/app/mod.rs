//! Apps: tenants that share a process and nothing else.

mod registry;
pub mod token;
mod usage;
mod webhooks;
pub use registry::{App, AppId, Apps, Retention};
pub use usage::{Allowance, Bucket, Share};
pub use webhooks::{Hook, HookEvent, WebhookCounters};
