//! How fast a node pulls its clients' copies. No I/O.
//!
//! No client waits for a pull, so pulls give way to fresh changes: in the node, which is writing, and
//! in NATS, which must store and deliver the next change.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;

use super::delivery_records::ConsumerId;

/// A pull mostly costs NATS microseconds. But it can cost milliseconds to search past other
/// environments' changes, under a lock that the next change needs. So the window of pulls in flight
/// grows only while their answers come about as fast as the fastest did.
const SMALLEST_WINDOW: usize = 16;
const LARGEST_WINDOW: usize = 128;
const MAX_EXTRA_DELAY: Duration = Duration::from_millis(20);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(10);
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
    window: usize,
    sent_at: HashMap<ConsumerId, Instant>,
    fastest_answer: Duration,
}

impl PullRate {
    pub fn new(now: Instant) -> Self {
        Self {
            paused_since: None,
            active_at: now,
            unanswered: 0,
            window: SMALLEST_WINDOW,
            sent_at: HashMap::new(),
            fastest_answer: FORGOTTEN_AFTER,
        }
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
            if in_flight == 0 {
                self.window = SMALLEST_WINDOW;
            }
        }
        self.unanswered = self.unanswered.min(in_flight);
        let counted = in_flight - self.unanswered;
        (self.window.saturating_sub(counted), self.active_at + UNANSWERED_AFTER)
    }

    pub fn sent(&mut self, id: ConsumerId, now: Instant) {
        self.sent_at.insert(id, now);
    }

    pub fn answered(&mut self, id: ConsumerId, now: Instant) {
        self.active_at = now;
        let Some(took) = self.sent_at.remove(&id).map(|sent_at| now - sent_at) else { return };
        self.fastest_answer = self.fastest_answer.min(took);
        let is_quick = took <= self.fastest_answer + MAX_EXTRA_DELAY;
        let window = if is_quick { self.window + 1 } else { self.window - 1 };
        self.window = window.clamp(SMALLEST_WINDOW, LARGEST_WINDOW);
    }

    pub fn forget_unanswered(&mut self, now: Instant) {
        self.sent_at.retain(|_, sent_at| now - *sent_at < FORGOTTEN_AFTER);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::events::ClientId;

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
        let (allowed, again_at) = rate.allowance(SMALLEST_WINDOW, start);
        assert_eq!((allowed, rate.allowance(SMALLEST_WINDOW, again_at).0), (0, SMALLEST_WINDOW));
    }

    #[test]
    fn the_window_grows_on_a_long_link_and_shrinks_when_nats_is_slow() {
        let mut now = Instant::now();
        let mut rate = PullRate::new(now);
        let mut window_after = |answer_millis| {
            let (window, _) = rate.allowance(0, now);
            let ids = (0..window as u64).map(|id| ConsumerId { client: ClientId(id), attempt: 0 });
            ids.clone().for_each(|id| rate.sent(id, now));
            now += Duration::from_millis(answer_millis);
            ids.for_each(|id| rate.answered(id, now));
            rate.allowance(0, now).0
        };
        assert_eq!([70, 80, 70, 70, 300, 70].map(&mut window_after), [32, 64, 128, 128, 16, 32]);
    }
}
