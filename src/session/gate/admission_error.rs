//! Why a subscriber is turned away.

use crate::broker::Allowance;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AdmissionError {
    #[error("the app is disabled")]
    Disabled,
    #[error("this origin is not allowed")]
    Origin,
    #[error("the app is over its rate limit")]
    Rate(Allowance),
    #[error("this address is over its rate limit")]
    AddressRate(Allowance),
    #[error("the app has reached its quota of connections")]
    Quota,
    #[error("the broker takes no more connections for now")]
    Capacity,
    #[error("too many connections from this address")]
    Address,
}
