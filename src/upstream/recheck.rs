//! When to ask a flag API again after an announcement, since the API may not show the change yet.
//! No I/O.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

use crate::change::{Change, Time};

/// Every announcement is worth these. The last repeats while the API's time is behind.
const PAUSES: [Duration; 3] =
    [Duration::from_secs(1), Duration::from_secs(2), Duration::from_secs(3)];
const GIVE_UP_AFTER: Duration = Duration::from_mins(2);
const MAX_REMEMBERED: usize = 16;

#[derive(Clone, Copy, Default)]
pub struct Announcement {
    /// The `updated_at` that the flag API should come to show, if the publisher gave one.
    pub time: Option<Time>,
}

impl From<&Change> for Announcement {
    fn from(change: &Change) -> Self {
        Self { time: Some(change.updated_at).filter(|time| *time != change.accepted_at) }
    }
}

#[derive(Default)]
pub struct Recheck {
    pending: Option<Pending>,
    announced: VecDeque<Time>,
    /// Whether the API has ever shown an announced time. If not, the publisher has its own clock.
    times_match: bool,
    /// Of the last document.
    fingerprint: Option<u64>,
    updated_at: Option<Time>,
}

struct Pending {
    since: Instant,
    time: Option<Time>,
    /// Of this announcement, and of those that it followed closely.
    greatest: Option<Time>,
    fingerprint_before: Option<u64>,
    fetches: usize,
}

impl Recheck {
    pub fn announce(&mut self, Announcement { time }: Announcement, now: Instant) {
        self.announced.truncate(MAX_REMEMBERED);
        time.inspect(|time| self.announced.push_front(*time));
        self.pending = Some(Pending {
            since: now,
            time,
            greatest: time.max(self.open(now).and_then(|pending| pending.greatest)),
            fingerprint_before: self.fingerprint,
            fetches: 0,
        });
    }

    /// An API without documents, such as OFREP, gives neither.
    pub fn fetched(&mut self, fingerprint: Option<u64>, updated_at: Option<Time>) {
        (self.fingerprint, self.updated_at) = (fingerprint, updated_at);
        self.times_match |= updated_at.is_some_and(|time| self.announced.contains(&time));
        let Some(pending) = &mut self.pending else { return };
        pending.fetches += 1;
        let has_arrived = fingerprint != pending.fingerprint_before
            && updated_at.is_some()
            && [pending.time, pending.greatest] == [updated_at; 2];
        if has_arrived {
            self.pending = None;
        }
    }

    /// `None` if there is no reason to ask again.
    pub fn pause(&self, now: Instant) -> Option<Duration> {
        let pending = self.open(now)?;
        let while_behind = PAUSES.last().filter(|_| self.is_before(pending.greatest));
        PAUSES.get(pending.fetches.saturating_sub(1)).or(while_behind).copied()
    }

    /// Whether the last document is known to lack the last announced change.
    pub fn is_behind(&self, now: Instant) -> bool {
        self.open(now).is_some_and(|pending| {
            self.is_before(pending.time)
                && (self.times_match || self.fingerprint == pending.fingerprint_before)
        })
    }

    fn open(&self, now: Instant) -> Option<&Pending> {
        self.pending.as_ref().filter(|pending| now - pending.since < GIVE_UP_AFTER)
    }

    fn is_before(&self, time: Option<Time>) -> bool {
        self.updated_at.is_some() && self.updated_at < time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When each fetch is made after an announcement of time 5, and whether the API is then behind.
    fn fetches(content: u64, updated_at: u64) -> Vec<(u64, bool)> {
        let (mut recheck, start) = (Recheck::default(), Instant::now());
        let mut now = start;
        recheck.fetched(Some(1), Some(Time::from_micros(1)));
        recheck.announce(Announcement { time: Some(Time::from_micros(5)) }, now);
        let mut fetches = Vec::new();
        loop {
            recheck.fetched(Some(content), Some(Time::from_micros(updated_at)));
            fetches.push(((now - start).as_secs(), recheck.is_behind(now)));
            let Some(pause) = recheck.pause(now) else { return fetches };
            now += pause;
        }
    }

    #[test]
    fn an_api_that_is_behind_is_asked_every_three_seconds_for_two_minutes() {
        let fetches = fetches(1, 1);
        assert!(fetches.windows(2).all(|pair| pair[1].0 - pair[0].0 <= 3));
        assert_eq!(fetches[fetches.len() - 2..], [(117, true), (120, false)]);
    }

    #[test]
    fn one_fetch_is_enough_only_if_both_the_content_and_the_time_show_the_change() {
        assert_eq!(fetches(2, 5), [(0, false)]);
        for (content, updated_at) in [(1, 5), (2, 6)] {
            assert_eq!(fetches(content, updated_at), [0, 1, 3, 6].map(|second| (second, false)));
        }
    }

    #[test]
    fn new_content_is_not_behind_a_publisher_that_has_its_own_clock() {
        assert!(fetches(2, 4).iter().all(|(_, is_behind)| !is_behind));
    }
}
