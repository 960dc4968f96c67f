//! Work that belongs to the install rather than to a node. It waits in the store until some node
//! has settled it.

use bytes::Bytes;
use tokio::sync::mpsc;

use crate::{
    change::{EnvironmentKey, Stored},
    telemetry::METRICS,
};

/// How many changes of one backlog a node takes into memory.
pub const MAX_HELD: usize = 1024;

/// How many changes of one backlog the store keeps.
pub const MAX_LENGTH: u64 = 100_000;

/// A change was dropped from a full backlog. It counts as a delivery that failed.
pub fn overflowed(name: &str) {
    let failed = METRICS.webhook(name).failed;
    failed.inc();
    if failed.get() % 1000 == 1 {
        tracing::warn!(webhook = name, "100,000 changes wait for this webhook; dropping more");
    }
}

/// A change from [`Store::backlog`](super::Store::backlog).
pub struct QueuedChange {
    pub key: EnvironmentKey,
    pub stored: Stored,
}

/// A message from [`Store::inbox`](super::Store::inbox).
pub struct InboxMessage {
    /// Still percent-encoded.
    pub key: String,
    pub body: Bytes,
}

pub struct Claimed<T> {
    pub work: T,
    pub claim: Claim,
}

/// No other node gets the work while this lives. Dropped unsettled, it goes back to the store at
/// once, for any node to take.
pub struct Claim {
    outcome: Outcome,
    outcomes: mpsc::UnboundedSender<Outcome>,
}

#[derive(Clone, Copy)]
pub(super) struct Outcome {
    pub sequence: u64,
    /// JetStream's time for the message. After a restore, another may have its sequence.
    pub stored_at: u64,
    pub is_settled: bool,
}

impl Claim {
    pub(super) fn new(sequence: u64, stored_at: u64, to: &mpsc::UnboundedSender<Outcome>) -> Self {
        Self { outcome: Outcome { sequence, stored_at, is_settled: false }, outcomes: to.clone() }
    }

    pub fn settle(mut self) {
        self.outcome.is_settled = true;
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.outcomes.send(self.outcome).ok();
    }
}
