//! Work that belongs to the install rather than to a node. It waits in the store until some node
//! has settled it.

use bytes::Bytes;

use crate::{
    change::{EnvironmentKey, Stored},
    mailbox::Mailbox,
};

/// How many changes of one backlog a node takes into memory.
pub const MOST_HELD: usize = 1024;

/// A change from [`Store::backlog`](super::Store::backlog).
pub struct Parcel {
    pub key: EnvironmentKey,
    pub stored: Stored,
    pub claim: Claim,
}

/// A message from [`Store::inbox`](super::Store::inbox).
pub struct Letter {
    /// Still percent-encoded.
    pub key: String,
    pub body: Bytes,
    pub claim: Claim,
}

/// No other node gets the work while the backlog's receiver lives.
pub struct Claim {
    pub(super) sequence: u64,
    pub(super) settled: Mailbox<u64>,
}

impl Claim {
    pub fn settle(self) {
        self.settled.post(self.sequence);
    }
}
