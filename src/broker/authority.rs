//! What it takes to subscribe, or to send an owner a request.

/// Only a [`super::Broker`] has one to give, and a dialect never sees the broker, only its
/// [`super::Frontend`]. So a dialect cannot subscribe or publish except through the session's gate.
#[derive(Clone, Copy)]
pub struct Authority(pub(super) ());
