//! The state of a node's use of the catalog.

use std::sync::Arc;

use tokio::time::Instant;

use super::{catalog::Catalog, ids::KeyDigest};
use crate::store::StoreError;

pub struct StoreLink {
    pub state: LinkState,
    /// As it was last read or written.
    pub catalog: Arc<Catalog>,
    /// `None` if the catalog must be read before it is written.
    pub revision: Option<u64>,
    /// When the last read or write began that worked.
    pub read_at: Instant,
    pub next_read: Instant,
    /// No read begins before then, however many requests wait.
    pub retry_at: Instant,
    /// With the time that it began, and what it writes.
    pub running: Option<(Instant, Option<Arc<Catalog>>)>,
    /// The keys that the running import is for.
    pub importing: Vec<KeyDigest>,
    /// Some node waits for the result of a fetch.
    pub has_awaited_result: bool,
    /// The other nodes should read what the running write has.
    pub is_write_urgent: bool,
    pub renewed_at: Instant,
    pub durable_at: Instant,
}

#[derive(Clone, PartialEq)]
pub enum LinkState {
    Connecting,
    Connected,
    /// Until a write has worked, since a full store can still be read.
    Lost(StoreError),
    /// The node takes itself out of the catalog.
    Leaving,
    Left,
}

impl StoreLink {
    pub fn new(now: Instant) -> Self {
        Self {
            state: LinkState::Connecting,
            catalog: Arc::default(),
            revision: None,
            read_at: now,
            next_read: now,
            retry_at: now,
            running: None,
            importing: Vec::new(),
            has_awaited_result: false,
            is_write_urgent: false,
            renewed_at: now,
            durable_at: now,
        }
    }
}
