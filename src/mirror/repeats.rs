//! When to announce a copy again, because some client may have got a wrong answer. No I/O.

use std::time::Duration;

use tokio::time::Instant;

use crate::support::backoff::Backoff;

/// For this long after an edit, the flag API may answer from a cache that lacks it.
pub const CACHES_LAST: Duration = Duration::from_secs(65);
/// For the nodes' clocks, which tell when the caches have expired.
const CACHE_MARGIN: Duration = Duration::from_secs(5);
const PAUSE: Backoff = Backoff::new(Duration::from_secs(10), Duration::from_hours(1));

#[derive(Default)]
pub struct Repeats {
    announced_at: Option<Instant>,
    /// Each doubles the pause, so that no caller can keep all clients refetching.
    since_edit: u32,
    pub has_wrong_answer: bool,
    caches_expire_at: Option<Instant>,
}

impl Repeats {
    /// Any announcement, from any node, has every client refetch.
    pub fn hear(&mut self, now: Instant, is_repeat: bool) {
        self.since_edit = if is_repeat { self.since_edit.saturating_add(1) } else { 0 };
        self.settle(now);
    }

    pub fn note_wrong_answer(&mut self) {
        self.has_wrong_answer = true;
    }

    pub fn note_unchecked_answer(&mut self, caches_expire_at: Instant) {
        self.caches_expire_at = self.caches_expire_at.max(Some(caches_expire_at));
    }

    pub fn is_wanted(&self) -> bool {
        self.has_wrong_answer || self.caches_expire_at.is_some()
    }

    /// If it returns true, the caller owes the announcement.
    pub fn take_due(&mut self, now: Instant) -> bool {
        let pause = PAUSE.after(self.since_edit.saturating_add(1));
        let is_due = (self.has_wrong_answer
            && self.announced_at.is_none_or(|at| now >= at + pause))
            || self.caches_expire_at.is_some_and(|at| now >= at + CACHE_MARGIN);
        if is_due {
            self.settle(now);
        }
        is_due
    }

    fn settle(&mut self, now: Instant) {
        (self.announced_at, self.has_wrong_answer) = (Some(now), false);
        self.caches_expire_at = self.caches_expire_at.filter(|at| now < *at);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which it announces again, after an edit at second 0.
    fn repeats(mut each_second: impl FnMut(&mut Repeats, u64, Instant)) -> Vec<u64> {
        let (mut repeats, start) = (Repeats::default(), Instant::now());
        repeats.hear(start, false);
        let mut is_repeated = |second: &u64| {
            let now = start + Duration::from_secs(*second);
            each_second(&mut repeats, *second, now);
            let is_due = repeats.take_due(now);
            if is_due {
                repeats.hear(now, true);
            }
            is_due
        };
        (0..200).filter(&mut is_repeated).collect()
    }

    #[test]
    fn endless_wrong_answers_double_the_pause_until_the_next_edit() {
        let seconds = repeats(|repeats, second, now| {
            if second == 100 {
                repeats.hear(now, false);
            }
            repeats.note_wrong_answer();
        });
        assert_eq!(seconds, [10, 30, 70, 110, 130, 170]);
    }

    #[test]
    fn an_unchecked_answer_is_repeated_once_after_the_caches_though_a_correction_came_before() {
        let seconds = repeats(|repeats, second, now| {
            if second == 0 {
                repeats.note_unchecked_answer(now + CACHES_LAST);
                repeats.note_wrong_answer();
            }
        });
        assert_eq!(seconds, [10, 70]);
    }
}
