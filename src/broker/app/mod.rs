//! Apps: tenants that share a process and nothing else.

mod bucket;
mod channels;
mod hook;
mod hook_lane;
mod key_set;
mod registry;
mod signer;
pub mod token;
mod token_signature;
mod usage;
mod webhooks;
pub use bucket::{Allowance, Bucket, SharedBucket};
pub use channels::{
    allows_client_events, announces_members, cache_ttl, is_counted, member_quota,
    needs_authorization, retention_of,
};
pub use hook::{Hook, HookEvent};
pub use key_set::KeySet;
pub use registry::{App, Apps, DORMANT_RETENTION, Retention};
pub use signer::Signer;
pub use token_signature::SignatureCache;
pub use usage::Share;
pub use webhooks::{Lane, WebhookCounters, WebhookQueue, WebhookTarget};
