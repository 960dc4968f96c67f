//! The hub's counts of clients and its last changes, for the console.

use std::sync::{
    Arc,
    atomic::{AtomicU64, AtomicUsize, Ordering},
};

use super::recent_changes::Version;
use crate::change::{ChangeId, EnvironmentKey, Stored};

/// What the node is doing now, for the console.
#[derive(Default)]
pub struct HubReport {
    pub clients: Vec<(EnvironmentKey, usize)>,
    /// The last that it heard of, oldest first.
    pub changes: Vec<(EnvironmentKey, Stored)>,
}

/// Changes of one environment, newest first.
pub type ChangeIds = (EnvironmentKey, Vec<ChangeId>);

/// What the dispatcher can see of one environment in one shard.
#[derive(Clone, Default)]
pub struct GroupStatus(Arc<Shared>);

#[derive(Default)]
struct Shared {
    subscribers: AtomicUsize,
    counted: AtomicU64,
}

impl GroupStatus {
    pub fn set_subscribers(&self, subscribers: usize) {
        self.0.subscribers.store(subscribers, Ordering::Relaxed);
    }

    pub fn subscribers(&self) -> usize {
        self.0.subscribers.load(Ordering::Relaxed)
    }

    /// The shard has nothing more to add to the `owed` of any tally up to this version.
    pub fn set_counted(&self, version: Version) {
        self.0.counted.fetch_max(version, Ordering::Release);
    }

    pub fn counted(&self) -> Version {
        self.0.counted.load(Ordering::Acquire)
    }
}
