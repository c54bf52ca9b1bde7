//! The API for backends, under `/apps/{id}`. It takes the app's secret or a Pusher signature.

mod auth;
mod body;
mod publish;

pub use auth::bearer;
pub use body::BodyParser;
pub use publish::{content_of, publish};
