//! Keeps the node's consumer from acknowledging a change that a local client still lacks.

use std::sync::Arc;

use crate::support::mailbox::Mailbox;

/// While any clone lives, the consumer acknowledges neither this change nor a later one.
#[derive(Clone)]
pub struct AckGuard(Arc<Inner>);

struct Inner {
    sequence: u64,
    released: Mailbox<u64>,
}

impl AckGuard {
    /// `released` gets `sequence` when the last clone is dropped.
    pub fn new(sequence: u64, released: Mailbox<u64>) -> Self {
        Self(Arc::new(Inner { sequence, released }))
    }

    /// Keeps the earlier guard, which also blocks the later ack. Keeps the later one if the consumer
    /// was replaced.
    pub fn merge(earlier: Option<Self>, later: Option<Self>) -> Option<Self> {
        match (earlier, later) {
            (Some(earlier), Some(later)) if !earlier.0.released.is(&later.0.released) => {
                Some(later)
            }
            (earlier, later) => earlier.or(later),
        }
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.released.post(self.sequence);
    }
}
