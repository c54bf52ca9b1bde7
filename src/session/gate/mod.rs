//! The one way in which a client gets to subscribe or to publish.
//!
//! Every action passes the same steps, in this order:
//!
//! 1. **Size.** The decoders refuse a request or a message that is too long, before it is parsed.
//! 2. **Rate.** A [`Pass`] or a [`Caller`] exists only within the app's rates and quotas.
//! 3. **Credential.** They give a permit for what the credential allows, as it stands now.
//! 4. **Work.** Whatever is done with a permit is charged to the connection's effort.
//!
//! The broker takes a subscription or a request only with an authority that is private to
//! `session`. So a dialect that skips a step does not compile.

mod access;
mod admission;
mod admission_error;
mod caller;
mod client_events;
mod pass;
mod requests;
mod tokens;
mod user;

pub use access::Access;
pub use admission::{check_origin, defer_event_source, dismiss};
pub use admission_error::AdmissionError;
pub use caller::{Caller, PublishPermit, send};
pub use client_events::{
    CLIENT_EVENT_PREFIX, ClientEvent, Sender, SentEvent, check_client_channel,
};
pub use pass::{Pass, Proof, SubscribePermit};
pub use requests::HeldRequests;
pub use tokens::{token_for, token_in, verify_token};
pub use user::{TERMINATED, UserWatch};
