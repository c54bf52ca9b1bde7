//! A subscriber's id as clients and publishers write it: two numbers with a dot between them.

use std::fmt;

use crate::broker::SubscriberId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SocketId(pub SubscriberId);

impl SocketId {
    pub fn is_well_formed(text: &str) -> bool {
        let is_number = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
        text.split_once('.').is_some_and(|(left, right)| is_number(left) && is_number(right))
    }

    /// Returns `None` for an id that this broker cannot have issued.
    pub fn parse(text: &str) -> Option<Self> {
        let (high, low) = text.split_once('.')?;
        let high: u32 = high.parse().ok()?;
        let low: u32 = low.parse().ok()?;
        Some(Self(SubscriberId(u64::from(high) << 32 | u64::from(low))))
    }
}

impl fmt::Display for SocketId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let SubscriberId(bits) = self.0;
        write!(formatter, "{}.{}", bits >> 32, bits as u32)
    }
}
