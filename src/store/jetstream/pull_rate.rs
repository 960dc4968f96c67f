//! How fast a node pulls its clients' copies. No I/O.
//!
//! No client waits for a pull, so pulls give way to fresh changes: in the node, which is writing, and
//! in NATS, which must store and deliver the next change.

use std::time::Duration;

use tokio::time::Instant;

/// NATS gets through these in a few milliseconds, so a change never waits behind more.
const MAX_IN_FLIGHT: usize = 128;
/// Pulls pause after a change for about twice as long as it takes to write every client.
const PAUSE_PER_CLIENT: Duration = Duration::from_micros(20);
/// While changes keep coming, pulls pause and go on for this long in turns.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// Pulls that get no answer, as from a frozen server, must not block the others until they time out.
const UNANSWERED_AFTER: Duration = Duration::from_millis(100);

pub struct PullRate {
    paused_since: Option<Instant>,
    /// Of the last pull or answer.
    active_at: Instant,
    /// Pulls in flight that no longer count against the limit.
    unanswered: usize,
}

impl PullRate {
    pub fn new(now: Instant) -> Self {
        Self { paused_since: None, active_at: now, unanswered: 0 }
    }

    /// `None` if pulls may be sent now.
    pub fn pauses_until(
        &mut self,
        changed_at: Instant,
        clients: usize,
        now: Instant,
    ) -> Option<Instant> {
        let quiet_at = changed_at + (PAUSE_PER_CLIENT * clients as u32).min(LONGEST_PAUSE);
        self.paused_since.take_if(|since| now >= quiet_at || now >= *since + 2 * LONGEST_PAUSE);
        if now >= quiet_at {
            return None;
        }
        let since = *self.paused_since.get_or_insert(now);
        Some(quiet_at.min(since + LONGEST_PAUSE)).filter(|until| *until > now)
    }

    /// How many more may be sent, and when to ask again if no answer comes.
    pub fn allowance(&mut self, in_flight: usize, now: Instant) -> (usize, Instant) {
        if now >= self.active_at + UNANSWERED_AFTER {
            (self.unanswered, self.active_at) = (in_flight, now);
        }
        self.unanswered = self.unanswered.min(in_flight);
        let counted = in_flight - self.unanswered;
        (MAX_IN_FLIGHT.saturating_sub(counted), self.active_at + UNANSWERED_AFTER)
    }

    pub fn answered(&mut self, now: Instant) {
        self.active_at = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For how many milliseconds of ten seconds pulls pause, with 10,000 clients.
    fn paused_millis(change_every: u64) -> usize {
        let start = Instant::now();
        let (mut rate, at) = (PullRate::new(start), |millis| start + Duration::from_millis(millis));
        let is_paused =
            |now: &u64| rate.pauses_until(at(now - now % change_every), 10_000, at(*now)).is_some();
        (0..10_000).filter(is_paused).count()
    }

    #[test]
    fn pulls_give_way_to_a_change_and_get_half_the_time_under_endless_changes() {
        assert_eq!((paused_millis(10_000), paused_millis(10)), (200, 5000));
    }

    #[test]
    fn unanswered_pulls_block_others_only_for_a_moment() {
        let start = Instant::now();
        let mut rate = PullRate::new(start);
        let (allowed, again_at) = rate.allowance(MAX_IN_FLIGHT, start);
        assert_eq!((allowed, rate.allowance(MAX_IN_FLIGHT, again_at).0), (0, MAX_IN_FLIGHT));
    }
}
