//! Who may do what.

mod admission;
mod admission_error;
mod authorization;
mod caller;
mod client_events;

pub use admission::{admit, check_origin, defer_event_source, dismiss};
pub use admission_error::AdmissionError;
pub use authorization::{authorize, check_grant, token_in, verify_token};
pub use caller::{Caller, send};
pub use client_events::{CLIENT_EVENT_PREFIX, ClientEvent, SentEvent, check_client_channel};
