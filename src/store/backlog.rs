//! Work that belongs to the install rather than to a node. It waits in the store until some node
//! has settled it.

use bytes::Bytes;

use crate::{
    change::{EnvironmentKey, Stored},
    mailbox::Mailbox,
    telemetry::METRICS,
};

/// How many changes of one backlog a node takes into memory.
pub const MOST_HELD: usize = 1024;

/// How many changes of one backlog the store keeps.
pub const LONGEST: u64 = 100_000;

/// A change was dropped from a full backlog. It counts as a delivery that failed.
pub fn overflowed(name: &str) {
    let failed = METRICS.webhook(name).failed;
    failed.inc();
    if failed.get() % 1000 == 1 {
        tracing::warn!(webhook = name, "100,000 changes wait for this webhook; dropping more");
    }
}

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
