//! Spreads new streams over the pools of one kind, of which each core has one.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::support::mailbox::Mailbox;

/// So that a burst of new streams wakes one pool, and leaves the other cores asleep.
const STREAMS_IN_A_ROW: usize = 32;

pub struct PoolInboxes<T> {
    inboxes: Vec<Mailbox<T>>,
    streams: AtomicUsize,
}

impl<T> PoolInboxes<T> {
    pub fn for_each_core() -> Self {
        let cores = tokio::runtime::Handle::current().metrics().num_workers();
        let inboxes = (0..cores).map(|_| Mailbox::default()).collect();
        Self { inboxes, streams: AtomicUsize::new(0) }
    }

    pub fn all(&self) -> &[Mailbox<T>] {
        &self.inboxes
    }

    pub fn next(&self) -> &Mailbox<T> {
        let row = self.streams.fetch_add(1, Ordering::Relaxed) / STREAMS_IN_A_ROW;
        &self.inboxes[row % self.inboxes.len()]
    }
}
