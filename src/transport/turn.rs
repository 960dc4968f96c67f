//! How a pool shares its thread with requests.
//!
//! The runtime gives each task one turn in a round. Behind hundreds of refetches, a fan-out would
//! crawl. So the more of those ran since a pool's last turn, the longer its next one is.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, Instant},
};

/// A few times what a request takes, so that a busy pool gets most of its thread.
const TURN_PER_REQUEST: Duration = Duration::from_micros(50);
/// The next change may be among the requests that wait.
const LONGEST_TURN: Duration = Duration::from_millis(20);

static REQUESTS: AtomicU32 = AtomicU32::new(0);

pub fn count_request() {
    REQUESTS.fetch_add(1, Relaxed);
}

#[derive(Default)]
pub struct Turn {
    shortest: Duration,
    ends_at: Option<Instant>,
}

impl Turn {
    /// For a pool whose steps may be so short that a yield after each would cost more than they do.
    pub fn of_at_least(shortest: Duration) -> Self {
        Self { shortest, ends_at: None }
    }

    pub async fn yield_if_over(&mut self) {
        if self.ends_at.is_none_or(|at| Instant::now() >= at) {
            let before = REQUESTS.load(Relaxed);
            tokio::task::yield_now().await;
            let requests = REQUESTS.load(Relaxed).wrapping_sub(before);
            let length = (TURN_PER_REQUEST * requests).clamp(self.shortest, LONGEST_TURN);
            self.ends_at = Some(Instant::now() + length);
        }
    }
}
