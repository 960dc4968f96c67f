//! Work that belongs to the install rather than to a node. It waits in the store until some node
//! has settled it.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::LazyLock,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::{
    change::{EnvironmentKey, Stored},
    telemetry::METRICS,
};

/// How many changes of one backlog a node takes into memory.
pub const MAX_HELD: usize = 1024;

/// How many changes of one backlog the store keeps.
pub const MAX_LENGTH: u64 = 100_000;

const WARN_AGAIN_AFTER: Duration = Duration::from_mins(1);

/// A change was dropped from a full backlog.
pub fn overflowed(name: &str) {
    report_lost(name, 1, "its queue is full");
}

/// Each counts as a delivery that failed.
pub fn report_lost(name: &str, count: u64, cause: &str) {
    static WARNED: LazyLock<Mutex<HashMap<String, Instant>>> = LazyLock::new(Mutex::default);
    METRICS.webhook(name).failed.inc_by(count);
    let mut warned = WARNED.lock();
    warned.retain(|_, at| at.elapsed() < WARN_AGAIN_AFTER);
    if let Entry::Vacant(entry) = warned.entry(name.into()) {
        entry.insert(Instant::now());
        tracing::warn!(webhook = name, cause, "changes are lost to this webhook");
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
