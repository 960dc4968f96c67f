//! When a node may take a mirror's lease, and when it gives it up. No I/O.
//!
//! The holder renews by writing the record. The others time its silence by their own clocks, so no
//! two clocks have to agree.

use std::time::Duration;

use tokio::time::Instant;

use super::record::Record;

pub const RENEW_EVERY: Duration = Duration::from_secs(1);
const EXPIRES_AFTER: Duration = Duration::from_secs(3);
/// Another node may be able to reach the flag API.
const MAX_FAILURES: u32 = 2;
/// A node whose last fetch failed lets the others go first.
const WAIT_AFTER_FAILURE: Duration = Duration::from_secs(1);

pub struct Lease {
    pub node: String,
    /// With the embedded store, any other holder is an earlier run of this node.
    is_shared: bool,
    revision: u64,
    revision_seen_at: Instant,
    failures: u32,
}

impl Lease {
    pub fn new(node: String, is_shared: bool) -> Self {
        Self { node, is_shared, revision: 0, revision_seen_at: Instant::now(), failures: 0 }
    }

    pub fn observe(&mut self, revision: u64) {
        if std::mem::replace(&mut self.revision, revision) != revision {
            self.revision_seen_at = Instant::now();
        }
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn is_ours(&self, record: &Record) -> bool {
        record.holder.as_ref() == Some(&self.node)
    }

    pub fn is_free(&self, record: &Record) -> bool {
        let wait = match record.holder {
            Some(_) => EXPIRES_AFTER,
            None if self.failures > 0 => WAIT_AFTER_FAILURE,
            None => Duration::ZERO,
        };
        !self.is_shared || self.revision_seen_at.elapsed() >= wait
    }

    /// How long another node has not renewed it.
    pub fn silence(&self, record: &Record) -> Duration {
        let is_anothers = self.is_shared && record.holder.is_some() && !self.is_ours(record);
        if is_anothers { self.revision_seen_at.elapsed() } else { Duration::ZERO }
    }

    pub fn needs_renewal(&self) -> bool {
        self.revision_seen_at.elapsed() >= RENEW_EVERY
    }

    /// Returns whether to keep the lease.
    pub fn count_fetch(&mut self, has_failed: bool) -> bool {
        self.failures = if has_failed { self.failures + 1 } else { 0 };
        !(has_failed && self.is_shared && self.failures.is_multiple_of(MAX_FAILURES))
    }
}
