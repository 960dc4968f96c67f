//! The connection that the node uses now, and what it found there.

use std::sync::Arc;

use super::api::Api;
use crate::change::Epoch;

/// Lasts while the connection does, and the stream neither starts anew nor goes back in time.
#[derive(Clone)]
pub struct Session {
    pub api: Arc<Api>,
    pub epoch: Epoch,
    /// The stream's last sequence when the node first saw this epoch.
    pub first_seen_at: u64,
    /// Some node had been running until then, in nanoseconds since 1970.
    pub last_run_at: u64,
    pub replicas: usize,
    /// Counts the node's sessions.
    pub number: u64,
}
