//! A subscriber's place in its shard.

/// Ids are reused, so by the time that one is used, it may name another subscriber or none.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SubscriberId {
    pub(super) group: u32,
    pub(super) slot: u32,
}

impl From<u64> for SubscriberId {
    fn from(token: u64) -> Self {
        Self { group: (token >> 32) as u32, slot: token as u32 }
    }
}

impl From<SubscriberId> for u64 {
    fn from(id: SubscriberId) -> Self {
        u64::from(id.group) << 32 | u64::from(id.slot)
    }
}
