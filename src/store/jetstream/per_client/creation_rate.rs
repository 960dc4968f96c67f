//! How fast a node asks JetStream for consumers. No I/O.
//!
//! Creating one costs NATS several times what taking its client costs us, and no client waits for
//! it. So when many arrive at once, they come first. Those that leave again cost NATS nothing.

use std::time::Duration;

use tokio::time::Instant;

/// Of creations, and of deletions. At 10,000 waiting requests, JetStream discards them all.
pub const MAX_IN_FLIGHT: usize = 32;

/// This many arrivals within one span are a surge.
const BURST_ARRIVALS: usize = 100;
const BURST_SPAN: Duration = Duration::from_millis(50);
const LONGEST_WAIT: Duration = Duration::from_secs(2);
const ROOM_LEFT_FOR: Duration = Duration::from_secs(3);

pub struct CreationRate {
    window: usize,
    paused_until: Instant,
    span_began: Instant,
    arrivals: usize,
    /// When the surge began, and when it will be over unless more clients come.
    burst: Option<(Instant, Instant)>,
}

impl CreationRate {
    pub fn new(now: Instant) -> Self {
        Self { window: MAX_IN_FLIGHT, paused_until: now, span_began: now, arrivals: 0, burst: None }
    }

    /// How many creations may be in flight.
    pub fn allowance(&self, now: Instant) -> usize {
        if self.waits_until(now).is_some() || now < self.paused_until { 0 } else { self.window }
    }

    pub fn waits_until(&self, now: Instant) -> Option<Instant> {
        self.burst.map(|(began, over)| over.min(began + LONGEST_WAIT)).filter(|until| *until > now)
    }

    pub fn clients_arrived(&mut self, count: usize, now: Instant) {
        if now > self.span_began + BURST_SPAN {
            (self.span_began, self.arrivals) = (now, 0);
        }
        self.arrivals += count;
        if count > 0 && self.arrivals >= BURST_ARRIVALS {
            let going_on = self.burst.filter(|(_, over)| *over > now);
            self.burst = Some((going_on.map_or(now, |(began, _)| began), now + 2 * BURST_SPAN));
        }
    }

    /// So that no client takes a place that was freed for a more important consumer.
    pub fn leave_room(&mut self, now: Instant) {
        self.paused_until = now + ROOM_LEFT_FOR;
    }

    pub fn succeeded(&mut self) {
        self.window = (self.window + 1).min(MAX_IN_FLIGHT);
    }

    /// Nothing more is asked until [`CreationRate::try_again`], and then one at a time at first.
    pub fn failed(&mut self) {
        self.window = 0;
    }

    pub fn try_again(&mut self) {
        self.window = self.window.max(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trickle_never_waits_and_an_endless_rush_waits_two_seconds() {
        let start = Instant::now();
        let waits = |arrivals_each_millisecond| {
            let mut rate = CreationRate::new(start);
            let moments = (0..10_000).map(|millis| start + Duration::from_millis(millis));
            let waiting = moments.filter(|now| {
                rate.clients_arrived(arrivals_each_millisecond, *now);
                rate.allowance(*now) == 0
            });
            waiting.count()
        };
        assert_eq!((waits(1), waits(20)), (0, 2000));
    }
}
