//! When to ask the flag API.

use std::time::Duration;

use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

use crate::{
    change::{Stored, Time},
    hub::Version,
};

/// The hub tells a new client of the latest change. A fetch before that would be made twice.
const FIRST_VERSION_TIMEOUT: Duration = Duration::from_millis(250);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(4);
/// How long a cache before the flag API is given to catch up with a change.
const CATCHING_UP: Duration = Duration::from_mins(2);

/// What an environment's clients need.
#[derive(Clone, Default)]
pub struct Demand {
    pub clients: usize,
    pub version: Version,
    pub latest: Option<Stored>,
}

pub struct Schedule {
    refresh: Duration,
    due: Instant,
    /// What the last wait ended with.
    wanted: Demand,
    failures: u32,
    /// No fetch has worked since the last change.
    is_behind: bool,
    /// The time in the last document.
    updated_at: Option<Time>,
    /// While the document is older than the change: until when to go on, and the next pause.
    catching_up: Option<(Instant, Duration)>,
}

pub fn pause_after(failures: u32) -> Duration {
    (FIRST_PAUSE * 2_u32.pow(failures.clamp(1, 8) - 1)).min(LONGEST_PAUSE_AFTER_FAILURE)
}

impl Schedule {
    pub fn new(refresh: Duration) -> Self {
        Self {
            refresh,
            due: Instant::now(),
            wanted: Demand::default(),
            failures: 0,
            is_behind: true,
            updated_at: None,
            catching_up: None,
        }
    }

    /// Returns the version to publish, and whether that takes a fetch. The version also grows when
    /// an environment's first client comes, with no change.
    pub async fn wait(&mut self, demand: &mut watch::Receiver<Demand>) -> (Version, bool) {
        let mut not_before = Instant::now();
        if self.wanted.clients == 0 {
            not_before += FIRST_VERSION_TIMEOUT;
        }
        loop {
            let (wanted, due) = (demand.borrow_and_update().clone(), self.due.max(not_before));
            if wanted.clients == 0 {
                demand.changed().await.ok();
                not_before = Instant::now() + FIRST_VERSION_TIMEOUT;
            } else if wanted.version > self.wanted.version || Instant::now() >= due {
                let has_changed = wanted.latest != self.wanted.latest;
                self.is_behind |= has_changed;
                self.wanted = wanted;
                return (self.wanted.version, has_changed || Instant::now() >= self.due);
            } else {
                timeout_at(due, demand.changed()).await.ok();
            }
        }
    }

    pub fn failed(&mut self) {
        self.failures += 1;
        self.due = Instant::now() + pause_after(self.failures);
    }

    pub fn fetched(&mut self, updated_at: Option<Time>) {
        let now = Instant::now();
        // A document that went back in time came from a cache, too.
        if std::mem::take(&mut self.is_behind) || updated_at < self.updated_at {
            self.catching_up = Some((now + CATCHING_UP, FIRST_PAUSE));
        }
        self.updated_at = updated_at;
        let greatest = self.wanted.latest.as_ref().map(|latest| latest.greatest);
        let is_stale = updated_at.is_some() && updated_at < greatest;
        let catching_up = self.catching_up.filter(|(until, _)| is_stale && now < *until);
        let pause = catching_up.map(|(until, pause)| pause.min(until - now));
        self.catching_up = catching_up.map(|(until, pause)| (until, (pause * 2).min(CATCHING_UP)));
        self.failures = 0;
        self.due = now + pause.unwrap_or(self.refresh).min(self.refresh);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_stale_document_is_fetched_again_at_doubling_pauses_for_two_minutes() {
        let latest = Some(Stored::example(1, 2));
        let (_demand, mut wanted) = watch::channel(Demand { clients: 1, version: 1, latest });
        let (mut schedule, start) = (Schedule::new(Duration::from_secs(1000)), Instant::now());
        let mut seconds = Vec::new();
        for _ in 0..10 {
            assert_eq!(schedule.wait(&mut wanted).await, (1, true));
            seconds.push(start.elapsed().as_secs());
            schedule.fetched(Some(Time::from_micros(1)));
        }
        assert_eq!(seconds, [0, 1, 3, 7, 15, 31, 63, 120, 1120, 2120]);
    }
}
