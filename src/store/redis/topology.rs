//! Which master of a Redis Cluster has which slot.

use std::ops::RangeInclusive;
use std::rc::Rc;

use redis::{ConnectionAddr, Value};

use super::keys::CLUSTER_SLOTS;
use super::socket::{convert, moved};
use crate::store::cluster::Error;

pub type Address = Rc<ConnectionAddr>;

/// The cluster as one of its servers sees it.
#[derive(Default, PartialEq, Eq)]
pub struct SlotMap(Vec<(RangeInclusive<usize>, Address)>);

impl SlotMap {
    /// Reads the reply to `CLUSTER SLOTS` from the server at `asked`.
    pub fn read(reply: Value, asked: &ConnectionAddr) -> Result<Self, Error> {
        let mut ranges = Vec::new();
        for range in convert::<Vec<Vec<Value>>>(reply)? {
            let [Value::Int(first), Value::Int(last), Value::Array(master), ..] = &range[..] else {
                return Err("a range of slots is malformed".into());
            };
            let (host, port): (Option<String>, u16) =
                convert(Value::Array(master.iter().take(2).cloned().collect()))?;
            if *first < 0 || *last >= CLUSTER_SLOTS as i64 {
                return Err("a slot is out of range".into());
            }
            let address = moved(asked, &host.unwrap_or_default(), port);
            ranges.push((*first as usize..=*last as usize, Rc::new(address)));
        }
        ranges.sort_unstable_by_key(|(range, _)| *range.start());
        Ok(Self(ranges))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn master_of(&self, slot: usize) -> Option<&Address> {
        let (range, address) =
            self.0.get(self.0.partition_point(|(range, _)| *range.end() < slot))?;
        range.contains(&slot).then_some(address)
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Address)> {
        self.0.iter().flat_map(|(range, address)| range.clone().map(move |slot| (slot, address)))
    }
}

/// Reads the details of a `MOVED` error, such as `3999 10.0.0.2:6379`.
pub fn redirection(details: &str, asked: &ConnectionAddr) -> Option<Address> {
    let (host, port) = details.split_once(' ')?.1.rsplit_once(':')?;
    Some(Rc::new(moved(asked, host, port.parse().ok()?)))
}
