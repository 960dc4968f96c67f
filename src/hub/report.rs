//! The hub's counts of clients and its last changes, for the console.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use crate::change::{EnvironmentKey, Stored};

/// What the node is doing now, for the console.
#[derive(Default)]
pub struct HubReport {
    pub clients: Vec<(EnvironmentKey, usize)>,
    /// The last that it heard of, oldest first.
    pub changes: Vec<(EnvironmentKey, Stored)>,
}

/// How many subscribers of one environment a shard has.
#[derive(Clone, Default)]
pub struct SubscriberCount(Arc<AtomicUsize>);

impl SubscriberCount {
    pub fn set(&self, subscribers: usize) {
        self.0.store(subscribers, Ordering::Relaxed);
    }

    pub fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}
