//! Whether the stored copy can be relied on, after its holder fell silent. No I/O.
//!
//! A holder that has lost the store goes on polling, so its clients may have heard of a change that
//! the stored copy lacks. That copy counts again once a node has checked it.

use std::time::Duration;

use tokio::time::Instant;

use super::state::Checks;
use crate::change::Time;

/// Two missed renewals.
pub const SILENT_FOR: Duration = Duration::from_secs(2);
/// A holder that only paused may have nothing to check until its next poll.
const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Lapse(Option<Open>);

struct Open {
    /// The last check before the silence.
    checked_at: Option<Time>,
    /// Since when the record is renewed again.
    renewed_at: Option<Instant>,
}

impl Lapse {
    /// `silence` is how long another node has owed a renewal of the record, or an announcement.
    pub fn observe(&mut self, silence: Duration, checks: &Checks) {
        if silence >= SILENT_FOR {
            self.open(checks);
        }
    }

    /// For a node's first copy. After an outage or a restore, other nodes may have a newer one.
    pub fn observe_age(&mut self, checks: &Checks, poll: Duration) {
        if checks.checked_at.is_some_and(|at| Time::now().since(at) >= poll + SILENT_FOR) {
            self.open(checks);
        }
    }

    fn open(&mut self, checks: &Checks) {
        self.0 = Some(Open { checked_at: checks.checked_at, renewed_at: None });
    }

    pub fn is_open(&mut self, checks: &Checks) -> bool {
        self.0.take_if(|open| {
            open.checked_at != checks.checked_at
                || checks.fault.is_some()
                || open.renewed_at.get_or_insert_with(Instant::now).elapsed() >= CHECK_TIMEOUT
        });
        self.0.is_some()
    }
}
