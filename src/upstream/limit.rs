//! How many requests may be in flight at a flag API. It follows the API's delay. No I/O.

use std::time::Duration;

const FIRST: usize = 2;
const GREATEST: usize = 128;
/// What held before a quiet time may not hold for the crowd that ends it.
const GREATEST_AFTER_IDLE: usize = 4;
const IDLE_AFTER: Duration = Duration::from_secs(1);
/// How long a request may wait in the API's own queue.
const QUEUE_DELAY: Duration = Duration::from_millis(150);
/// A longer delay counts as a queue, even that of a single request: other nodes may cause it.
const LONGEST_BASE: Duration = Duration::from_millis(500);

pub struct Limit {
    value: usize,
    /// The API's delay when none of our requests queue there.
    base: Duration,
}

impl Default for Limit {
    fn default() -> Self {
        Self { value: FIRST, base: LONGEST_BASE }
    }
}

impl Limit {
    pub fn get(&self) -> usize {
        self.value
    }

    /// `in_flight` is how many there were when this request was sent, itself included.
    pub fn observe(&mut self, in_flight: usize, took: Duration) {
        self.base = took.min(if in_flight == 1 { LONGEST_BASE } else { self.base });
        // In a queue, the delay grows in step with the requests in flight.
        let fitting = in_flight as f64 * (self.base + QUEUE_DELAY).div_duration_f64(took);
        self.value = (fitting.ceil() as usize).min(self.value + 1).clamp(1, GREATEST);
    }

    pub fn observe_idle(&mut self, idle: Duration) {
        if idle >= IDLE_AFTER {
            self.value = self.value.min(GREATEST_AFTER_IDLE);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The delay that an API with this many workers ends on, and how many of them are busy.
    fn under_a_crowd(workers: usize, work_ms: u32) -> (Duration, usize) {
        let (mut limit, work) = (Limit::default(), Duration::from_millis(work_ms.into()));
        let delay = |in_flight: usize| work.mul_f64((in_flight as f64 / workers as f64).max(1.0));
        for _ in 0..500 {
            limit.observe(limit.get(), delay(limit.get()));
        }
        (delay(limit.get()), limit.get().min(workers))
    }

    #[test]
    fn a_crowd_keeps_every_worker_busy_and_the_queue_short() {
        for (workers, work_ms) in [(1, 5), (2, 40), (2, 400), (16, 40), (100, 300)] {
            let (delay, busy) = under_a_crowd(workers, work_ms);
            assert_eq!(busy, workers);
            assert!(delay < Duration::from_millis(700), "{workers} workers: {delay:?}");
        }
    }

    #[test]
    fn one_slow_answer_or_a_quiet_second_brings_a_high_limit_down() {
        let high = || Limit { value: 100, base: Duration::from_millis(50) };
        let (mut slow, mut quiet) = (high(), high());
        slow.observe(100, Duration::from_secs(10));
        quiet.observe_idle(IDLE_AFTER);
        assert_eq!((slow.get(), quiet.get()), (2, 4));
    }
}
