//! What a dialect is written against.
//!
//! A request that cannot be answered on the spot becomes a [`Session`], which is called as
//! answers, events and deadlines come. Each call gets a [`Context`], its only way to the broker and
//! to the client. Whatever two dialects have in common lives here as well.
//!
//! Nothing here touches a socket, a thread or a clock.

mod body;
mod catch_up;
mod content;
mod context;
mod credentials;
mod deltas;
mod effort;
mod encoding;
mod failure;
mod gate;
mod handler;
mod idempotency;
pub mod json;
mod mount;
mod output;
mod parcel;
mod record;
mod routing;
mod scalars;
pub mod signature;
mod socket_id;
mod transport;
pub use body::Fields;
pub use catch_up::Pace;
pub use content::{
    SIBLING_CHANNELS, check_event_name, content_of, cost_of, note_sibling_channels, read_filter,
};
pub use context::{ClientState, Context, MAX_SCRATCH_BYTES, Recipient, Services, Shed, Wake};
pub use credentials::{bearer, shows_secret};
pub use deltas::{ALWAYS_WHOLE, Base, Delivery, Deltas};
pub use effort::Effort;
pub use encoding::{body_bytes, body_text};
pub use failure::{COMMON_HEADERS, Failure, excerpt, replies, respond};
pub use gate::{
    Access, AdmissionError, CLIENT_EVENT_PREFIX, Caller, ClientEvent, HeldRequests, Pass, Proof,
    PublishPermit, Sender, SentEvent, SubscribePermit, TERMINATED, UserWatch, check_client_channel,
    check_origin, defer_event_source, dismiss, send, token_for, token_in, verify_token,
};
pub use handler::{ANSWER_TIMEOUT, Ending, Flow, Outcome, Session};
pub use idempotency::IdempotencyKey;
pub use mount::{Gaps, MAX_MOUNT_NAME_BYTES, Mount, is_valid_name};
pub use output::{Buffers, Format, Output, Placeholder, ShareKey, Template};
pub use parcel::{Address, Parcel, Peer};
pub use record::{put_members, put_open_event, put_open_record};
pub use routing::{
    Handled, Handler, check_name_in_url, expect_get, expect_post, expect_upgrade, no_such_route,
    without_prefix,
};
pub use scalars::{Names, Text};
pub use socket_id::SocketId;
pub use transport::Transport;

#[cfg(feature = "internals")]
pub use body::BodyParser;
