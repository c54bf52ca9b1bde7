//! Event ids in the form of version 4 UUIDs, which Go's client insists on. Each holds its stamp.

use uuid::{Builder, Uuid};

use crate::broker::{Annotation, Channel, Event, Stamp};

/// The id that an imported event had.
pub const IMPORTED_ID: Annotation<u128> = Annotation::new("uuid");
/// The stamp fills the upper half, and this many of its bits lie below the version's four.
const BITS_BELOW_VERSION: u32 = 12;
const VERSION_BITS: u32 = 4;
/// The variant takes the first bits of the lower half, and the channel's digest the rest.
const VARIANT_BITS: u32 = 2;
const LOW_MASK: u64 = (1 << BITS_BELOW_VERSION) - 1;

pub fn of(event: &Event, channel: &Channel) -> Uuid {
    let imported = IMPORTED_ID.get(&event.content);
    imported.map_or_else(|| from_stamp(event.stamp, channel), Uuid::from_u128)
}

fn from_stamp(Stamp(stamp): Stamp, channel: &Channel) -> Uuid {
    let upper = (stamp & !LOW_MASK) << VERSION_BITS | stamp & LOW_MASK;
    let lower = channel.digest >> VARIANT_BITS;
    Builder::from_random_bytes(Uuid::from_u64_pair(upper, lower).into_bytes()).into_uuid()
}

/// Returns `None` for an id that was not made from a stamp of this channel.
pub fn to_stamp(id: Uuid, channel: &Channel) -> Option<Stamp> {
    let (upper, _) = id.as_u64_pair();
    let stamp = Stamp(upper >> VERSION_BITS & !LOW_MASK | upper & LOW_MASK);
    (from_stamp(stamp, channel) == id).then_some(stamp)
}

/// Go also takes a prefix or braces around an id that has no hyphens.
pub fn parse(text: &str) -> Option<Uuid> {
    let text = text.strip_prefix("urn:uuid:").unwrap_or(text);
    let text = text.strip_prefix('{').and_then(|inner| inner.strip_suffix('}')).unwrap_or(text);
    let is_bare = text.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
    Uuid::try_parse(text).ok().filter(|_| is_bare)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::broker::Apps;
    use crate::config::Settings;

    /// Clients hold such ids, so the layout must not change.
    #[test]
    fn an_id_holds_its_stamp() {
        let apps = Apps::new(&Settings::default(), 1, None);
        let channel =
            Channel { digest: u64::MAX, ..Channel::new(apps.iter().next().unwrap(), "a") };
        let stamp = Stamp(0x0006_1234_5678_9abc);
        let id = from_stamp(stamp, &channel);
        assert_eq!(id.to_string(), "00612345-6789-4abc-bfff-ffffffffffff");
        assert_eq!(to_stamp(id, &channel), Some(stamp));
    }
}
