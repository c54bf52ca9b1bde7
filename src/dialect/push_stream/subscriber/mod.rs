//! A push-stream subscriber, in any of its five modes.

mod finish;
mod poll;
mod session;
mod state;
mod stream;

pub use finish::put_refusal;
pub use state::{Mode, Permitted, Subscriber};
