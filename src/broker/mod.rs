//! Channels: their logs, who follows them, and who may.
//!
//! A shard plays two parts. As the [`owner`] of some channels it orders their events and holds
//! their logs. For the channels its own connections follow its [`Frontend`] keeps [`Feeds`],
//! which copy the end of each log. The two parts talk only through [`Message`]s, also within one shard.
//!
//! Nothing here touches a socket, a thread or a clock.

mod addresses;
mod app;
mod authority;
mod backend;
mod budget;
pub mod channel;
mod descriptors;
mod dispatch;
mod event;
mod fact;
mod feed;
mod filter;
mod frontend;
mod health;
mod ids;
mod journal_source;
mod leaves;
mod mailbox;
mod member;
mod message;
pub mod meter;
mod node;
mod owner;
pub mod policy;
mod presence;
mod reader;
mod request;
mod revision;
#[cfg_attr(not(feature = "nats"), allow(dead_code, unused_imports))]
pub mod rules;
mod stamp;
mod subscriber_counts;
mod table;
mod tap;
mod timeline;
mod watermark;

pub use app::token::{Token, TokenError, sign};
pub use app::{
    Allowance, App, Apps, Bucket, Hook, HookEvent, KeySet, Lane, Retention, Share, SharedBucket,
    SignatureCache, Signer, WebhookCounters, WebhookQueue, WebhookTarget, allows_client_events,
    announces_members, cache_ttl, is_counted, member_quota, needs_authorization, retention_of,
};
pub use authority::Authority;
pub use backend::{Asker, Command, Extent, Report};
pub use budget::{Budget, Options};
pub use channel::{Channel, TO_USER_PREFIX, check_name, is_presence};
pub use descriptors::DescriptorBudget;
pub use dispatch::Broker;
pub use event::{Annotation, Content, Event, Extras, Kind, SubscriberId};
pub use fact::{Fact, FactsByShard};
pub use feed::{Delay, Feeds};
pub use filter::{Filter, FilterError};
pub use frontend::Frontend;
pub use health::Health;
pub use ids::{AppId, ConnectionId, FeedId, OwnedId, ShardId};
pub use journal_source::JournalSource;
pub use mailbox::Mailbox;
pub use member::{Member, MemberError, Members, Membership};
pub use message::{Delivery, Message, Payload, Synced, Ticket};
pub use node::Node;
pub use reader::cursor::{Cursor, CursorWriter, RunCursor};
pub use reader::{OrderedReader, Reader, Run, Start, Subscription};
pub use request::{
    Answer, Aspect, Detail, Draft, Predecessor, Reply, Request, RequestError, Retained, Subject,
    Summary, Survey,
};
pub use revision::Revision;
pub use stamp::{GenerationStart, Stamp};
pub use tap::Tap;
pub use timeline::{EarlierRun, LocalTimeline, Losses, Timeline};

#[cfg(feature = "internals")]
pub use reader::cursor::checksum;
