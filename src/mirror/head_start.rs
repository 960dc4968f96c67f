//! A node that comes back to the store may have a newer copy than the stored one. No I/O.
//!
//! It stops polling, and keeps its copy until the holder has caught up. If the holder does not, the
//! node stores its own copy, or one that starts meanwhile would serve the older.

use std::time::Duration;

use tokio::time::Instant;

use crate::change::Time;

/// Longer than a poll.
const CATCH_UP_TIMEOUT: Duration = Duration::from_millis(1500);

pub struct HeadStart {
    /// The stored copy's last check, and when this node first saw it.
    checked_at: Option<Time>,
    seen_at: Instant,
    later_checks: u8,
}

impl HeadStart {
    pub fn new(checked_at: Option<Time>) -> Self {
        Self { checked_at, seen_at: Instant::now(), later_checks: 0 }
    }

    pub fn observe(&mut self, checked_at: Option<Time>) {
        if std::mem::replace(&mut self.checked_at, checked_at) != checked_at {
            (self.seen_at, self.later_checks) =
                (Instant::now(), self.later_checks.saturating_add(1));
        }
    }

    /// The second check began after this node's last fetch, whatever the clocks say.
    pub fn is_over(&self) -> bool {
        self.later_checks >= 2
    }

    /// True at most once in each timeout.
    pub fn take_overdue(&mut self) -> bool {
        let is_overdue = self.seen_at.elapsed() >= CATCH_UP_TIMEOUT;
        if is_overdue {
            self.seen_at = Instant::now();
        }
        is_overdue
    }
}
